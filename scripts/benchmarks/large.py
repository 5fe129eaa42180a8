"""The default method and CROWN on large networks: verdicts, time and memory, on one core.

Each row is measured in a process of its own, so that the peak memory is its own.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from unittest.mock import patch

import torch
import train
from networks import cnn7 as cnn7_of
from torch import nn

import krelu_torch as kr

from .common.cases import Case
from .common.command import best_seconds, header, parser, peak_gigabytes, row
from .common.peer import for_peer, margin_rows, peer
from .common.public_networks import LARGE_CASES
from .common.served import THIS_CHECKOUT, served

ONE_CORE = {"OMP_NUM_THREADS": "1", "KRELU_KERNELS": "wait"}


def _verdicts(case: Case, method: str, timeout: float) -> list[float]:
    report = case.certify(method=method, timeout=timeout, workers=1, progress=False)
    certified, seconds = int(report.certified.sum()), float(report.seconds.mean())
    return [len(report), certified, len(report.reasons), seconds, peak_gigabytes()]


def verdicts(name: str, method: str, timeout: float) -> list[float]:
    return _verdicts(Case.load(name, LARGE_CASES[name]), method, timeout)


def certified(options: argparse.Namespace) -> None:
    """``branch`` is the search without cuts."""
    header("case", "method", "images", "certified", "undecided", "mean s", "peak GB")
    for name in options.cases:
        for method in options.methods:
            with served(**ONE_CORE) as call:
                row(name, method, *call(verdicts, name, method, options.timeout or 10.0))


@torch.no_grad()
def crown_on(name: str, image: int) -> list[float]:
    case, began = Case.load(name).take([image]), time.perf_counter()
    margin = float(case.margins("crown").min())
    return [time.perf_counter() - began, margin]


def crown(options: argparse.Namespace) -> None:
    """CROWN on single images, in turns with another checkout."""
    header("case", "image", "s", "margin", "s of the other", "its margin", "ratio")
    with served(**ONE_CORE) as own, served(options.against or THIS_CHECKOUT, **ONE_CORE) as other:
        for call in (own, other):
            call(crown_on, "cifar_conv8", 0)
        for name in options.cases:
            for image in range(options.images or 2):
                mine, theirs = own(crown_on, name, image), other(crown_on, name, image)
                margins = f"{mine[1]:.4f}", f"{theirs[1]:.4f}"
                row(name, image, mine[0], margins[0], theirs[0], margins[1], theirs[0] / mine[0])


@torch.no_grad()
def on_mosaic(side: int) -> list[float]:
    """cifar_conv8 on ``side`` by ``side`` copies of an image, with the mean of their logits."""
    from krelu_torch._proof.dual.targets import OutputRows
    from krelu_torch._solve.ascent.adam import Schedule
    from krelu_torch._solve.cuts.fan_in import FanInCuts
    from krelu_torch._solve.problem import Problem

    case, found = Case.load("cifar_conv8", 1), []
    case.model[-2].stride = case.model[-2].kernel_size
    model = nn.Sequential(*case.model[:-1], nn.AvgPool2d(side), nn.Flatten())
    image = case.images.repeat(1, 1, side, side)
    net, ball = kr.wrap(model, image, domain=(0, 1)), kr.Ball(image, case.eps)

    def relaxed(self, query) -> None:
        found.append(time.perf_counter() - began)
        problem = Problem(query)
        relaxation, rows = problem.relaxation, OutputRows(problem.relaxation, query.open_rows())
        found.append(best_seconds(lambda: relaxation.map.prepare(relaxation.output), 1))
        problem.use(FanInCuts, range(relaxation.output // 2))
        found.append(best_seconds(lambda: problem.cuts_for(rows), 1))
        found.append(best_seconds(lambda: problem.ascent(rows).run(Schedule(20)), 1))
        neurons = sum(block.slope.numel() for block in relaxation.blocks)
        found[:0] = neurons, f"{sum(block.size for block in relaxation.blocks) / neurons:.1%}"

    with patch.object(kr.AlphaCrown, "_refine", relaxed):
        began = time.perf_counter()
        net.margins(ball, case.labels, "alpha-crown")
    return [*found, peak_gigabytes()]


def pixels(options: argparse.Namespace) -> None:
    """The seconds of each part of the work, as one network's input grows."""
    header("pixels", "ReLUs", "unstable", "CROWN", "links", "cuts", "20 steps", "peak GB")
    for side in (1, 2, 4):
        with served(**ONE_CORE) as call:
            row(f"{32 * side}x{32 * side}", *call(on_mosaic, side))


def _trained(checkpoint: str, folder: str | None, count: int) -> Case:
    state = torch.load(checkpoint, map_location="cpu", weights_only=True)
    images, labels = train.read(state["settings"]["data"], folder, train=False)
    model = cnn7_of(images.shape[1:], state["settings"]["width"])
    net = kr.wrap(model, images[:1], domain=(0, 1))
    net.load_state_dict(state["model"])
    return Case("cnn7", model, net.eval(), images[:count], labels[:count], state["settings"]["eps"])


def trained_verdicts(checkpoint: str, folder: str, count: int, method: str, timeout: float) -> list:
    return _verdicts(_trained(checkpoint, folder, count), method, timeout)


def by_peer(checkpoint: str, folder: str, image: int) -> list[float]:
    case = _trained(checkpoint, folder, image + 1).take([image])
    (model, box), began = for_peer(case), time.perf_counter()
    rows = margin_rows(case.labels, 10)
    lower = model.compute_bounds(
        (box(case.images),), C=rows, method="alpha-CROWN", bound_upper=False
    )
    return [float(lower[0].min()), time.perf_counter() - began, peak_gigabytes()]


def cnn7(options: argparse.Namespace) -> None:
    """A CNN7 from scripts/train.py, and auto_LiRPA on one ``--peer-image``."""
    trained = str(options.checkpoint.resolve()), options.data_folder
    header("method", "images", "certified", "undecided", "mean s", "peak GB")
    for method in options.methods:
        with served(**ONE_CORE) as call:
            limits = options.images or 200, method, options.timeout or 30.0
            row(method, *call(trained_verdicts, *trained, *limits))
    if options.peer_image is not None and peer() is not None:
        header("auto_LiRPA", "margin", "s", "peak GB")
        row("alpha-CROWN", *by_peer(*trained, options.peer_image))


def main() -> None:
    tables = {table.__name__: table for table in (certified, crown, pixels, cnn7)}
    arguments = parser(__doc__)
    arguments.add_argument("table", choices=tables)
    arguments.add_argument("cases", nargs="*", default=list(LARGE_CASES))
    arguments.add_argument("--methods", nargs="*", default=["auto", "branch"])
    arguments.add_argument("--timeout", type=float)
    arguments.add_argument("--images", type=int, help="for crown and cnn7")
    arguments.add_argument("--against", type=Path, help="for crown: a checkout of another commit")
    arguments.add_argument("--checkpoint", type=Path, default=Path("training/checkpoint.pt"))
    arguments.add_argument("--data-folder", help="for cnn7: as for scripts/train.py")
    arguments.add_argument("--peer-image", type=int, help="for cnn7")
    options = arguments.parse_args()
    tables[options.table](options)
