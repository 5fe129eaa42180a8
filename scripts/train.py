"""Trains a certifiable network on MNIST, Fashion-MNIST or CIFAR-10. Run it again to resume."""

from __future__ import annotations

import argparse
import math
import sys
import time
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

import krelu_torch as kr
from krelu_torch._cli import values
from krelu_torch._formats.datasets import read_images
from krelu_torch._formats.pixels import likely_shapes, scaled, shaped

CHECKPOINT_VERSION = 1
SETTINGS = ("data", "eps", "epochs", "batch", "rate", "width", "method", "seed")


def network(shape: torch.Size, width: int) -> nn.Module:
    channels, side = shape[0], shape[1] // 4
    layers = [
        (nn.Conv2d(channels, width, 4, 2, 1), nn.BatchNorm2d(width), nn.ReLU()),
        (nn.Conv2d(width, 2 * width, 4, 2, 1), nn.BatchNorm2d(2 * width), nn.ReLU()),
        (
            nn.Flatten(),
            nn.Linear(2 * width * side**2, 16 * width),
            nn.BatchNorm1d(16 * width),
            nn.ReLU(),
        ),
    ]
    return nn.Sequential(*(layer for stage in layers for layer in stage), nn.Linear(16 * width, 10))


def read(name: str, folder: str | None, train: bool) -> tuple[Tensor, Tensor]:
    pixels, labels = read_images(name, folder, train=train)
    pixels = scaled(shaped(pixels, likely_shapes(pixels.shape[1:])[0], name), name, None, 1)
    return torch.from_numpy(pixels).float(), torch.from_numpy(labels).long()


def fit(
    options: argparse.Namespace, train: tuple[Tensor, Tensor], test: tuple[Tensor, Tensor]
) -> kr.BoundedModule:
    torch.manual_seed(options.seed)
    images, labels = train
    model = kr.ibp_init(network(images.shape[1:], options.width))
    net = kr.wrap(model, images[:1], domain=(0, 1)).to(options.device)
    optimiser = torch.optim.Adam(net.parameters(), options.rate)
    batches = max(1, len(images) // options.batch)
    steps = options.epochs * batches
    schedule = kr.EpsSchedule(options.eps, warmup=steps // 50, ramp=steps // 3)
    settings, path = (
        {name: getattr(options, name) for name in SETTINGS},
        options.out / "checkpoint.pt",
    )
    history = resume(path, settings, net, optimiser)
    for epoch in range(len(history), options.epochs):
        began = time.perf_counter()
        order = torch.randperm(
            len(images), generator=torch.Generator().manual_seed(options.seed + epoch)
        )
        bar = tqdm(order.tensor_split(batches), f"epoch {epoch + 1}", leave=False, disable=None)
        for step, batch in enumerate(bar, epoch * batches):
            # The rate holds until eps has arrived, and then falls along a cosine.
            decay = max(0.0, (step / steps - 0.4) / 0.6)
            optimiser.param_groups[0]["lr"] = options.rate * (1 + math.cos(math.pi * decay)) / 2
            x, eps = images[batch].to(options.device), schedule(step)
            loss = kr.certified_loss(
                net,
                x,
                labels[batch],
                eps=eps,
                method=options.method,
                ibp_weight=eps / (options.eps or 1),
            )
            optimiser.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(net.parameters(), 10.0)
            optimiser.step()
        report = kr.certify(net, *test, eps=options.eps, method="ibp", attack=False, progress=False)
        history.append(
            {
                "clean": report.clean_accuracy,
                "certified": report.certified_accuracy,
                "seconds": time.perf_counter() - began,
            }
        )
        state = {"version": CHECKPOINT_VERSION, "settings": settings, "history": history}
        save(path, {**state, "model": net.state_dict(), "optimiser": optimiser.state_dict()})
        print(
            f"epoch {epoch + 1}: clean {report.clean_accuracy:.1%}, "
            f"certified {report.certified_accuracy:.1%}",
            flush=True,
        )
    draw(history, options.eps, options.out / "accuracy.png")
    print(
        f"trained in {sum(entry['seconds'] for entry in history):.0f} s; "
        f"the checkpoint and the curve are in {options.out}"
    )
    return net


def resume(
    path: Path, settings: dict[str, Any], net: nn.Module, optimiser: torch.optim.Optimizer
) -> list[dict[str, float]]:
    if not path.exists():
        return []
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        same = state["version"] == CHECKPOINT_VERSION and state["settings"] == settings
    except Exception as error:
        raise ValueError(
            f"{path} is not a checkpoint of this script; choose another --out"
        ) from error
    if not same:
        raise ValueError(f"{path} was made with {state['settings']}; use those, or another --out")
    net.load_state_dict(state["model"])
    optimiser.load_state_dict(state["optimiser"])
    print(f"resuming after epoch {len(state['history'])}")
    return state["history"]


def save(path: Path, state: dict[str, Any]) -> None:
    """A kill at any moment leaves either the old checkpoint or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    torch.save(state, path.with_suffix(".partial"))
    path.with_suffix(".partial").replace(path)


def draw(history: list[dict[str, float]], eps: float, path: Path) -> None:
    figure = Figure(layout="constrained")
    ax = figure.subplots()
    for key, label in (("clean", "clean"), ("certified", f"certified by IBP at eps {eps:.3g}")):
        ax.plot(range(1, len(history) + 1), [entry[key] for entry in history], ".-", label=label)
    ax.set(xlabel="epoch", ylabel="test accuracy", ylim=(0, 1))
    ax.legend()
    figure.savefig(path)


def parser() -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=__doc__)
    add = arguments.add_argument
    add("data", choices=["mnist", "fashion-mnist", "cifar10"])
    add("--data-folder", help="a folder that has the data, or takes the download")
    add("--eps", type=values.number, default=0.1)
    add("--epochs", type=int, default=20)
    add("--batch", type=int, default=128)
    add("--rate", type=float, default=2e-3)
    add("--width", type=int, default=16, help="channels of the first layer")
    add("--method", default="ibp", help="the bound to start from; it gives way to IBP as eps grows")
    add("--seed", type=int, default=0)
    add("--device", type=values.device, default="cpu")
    add(
        "--out",
        type=Path,
        default=Path("training"),
        help="the folder for the checkpoint and the curve",
    )
    return arguments


def main() -> int:
    options = parser().parse_args()
    try:
        fit(options, *(read(options.data, options.data_folder, train) for train in (True, False)))
    except ValueError as error:
        print(error, file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
