"""A newcomer's tasks: a pretrained model, a loader that normalises, and the metric."""

from __future__ import annotations

import importlib

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import krelu_torch as kr

from .common.cases import Case
from .common.command import best_seconds, header, row, run_one_of
from .common.public_networks import load


def survives_pgd(model: nn.Module, pixels: Tensor, eps: float) -> Tensor:
    """Twenty steps on the cross-entropy. It shares no code with the package's attack."""
    labels, x = model(pixels).argmax(1), pixels
    survives = torch.ones(len(x), dtype=torch.bool)
    for _ in range(21):
        logits = model(x := x.detach().requires_grad_())
        survives &= logits.argmax(1) == labels
        gradient = torch.autograd.grad(nn.functional.cross_entropy(logits, labels), x)[0]
        x = (x + eps / 4 * gradient.sign()).clamp(pixels - eps, pixels + eps).clamp(0, 1)
    return survives


def pretrained() -> None:
    """timm's ResNet-18 on CIFAR-10 images enlarged to 224 x 224, with its own predictions."""
    from torchvision.transforms import Normalize

    model = importlib.import_module("timm").create_model("resnet18.a1_in1k", pretrained=True).eval()
    normalise = Normalize(model.pretrained_cfg["mean"], model.pretrained_cfg["std"])
    pixels = nn.functional.interpolate(load("cifar_convsmall")[1][:20], 224, mode="bilinear")
    net = kr.wrap(model, normalise(pixels[:1]), domain=(0, 1), normalized=normalise)
    header("eps", "images", "PGD breaks", "of those falsified", "their most s", "most s of all")
    # At the smaller radius some images survive, and use up the limit.
    for name, eps, count in (("2/255", 2 / 255, 20), ("0.02/255", 0.02 / 255, 4)):
        broken = ~survives_pgd(nn.Sequential(normalise, model), pixels[:count], eps)
        report = kr.certify(net, normalise(pixels[:count]), eps=eps)
        falsified = torch.tensor([status == "falsified" for status in report.status])
        slowest = float((report.seconds * broken).max())
        counts = int(broken.sum()), int((broken & falsified).sum())
        row(name, count, *counts, slowest, float(report.seconds.max()))


def loader() -> None:
    """cifar_convsmall with its normalisation inside the model, and in the loader."""
    case = Case.load("cifar_convsmall")
    first, images = case.model[0], case.model[0](case.images)
    net = kr.wrap(case.model[1:], images[:1], domain=(0, 1), normalized=(first.mean, first.std))
    batches = DataLoader(TensorDataset(images, case.labels), 32)
    header("method", "certified, inside", "certified, in the loader", "verdicts that differ")
    for method in ("crown", "auto"):
        inside = case.certify(method=method)
        outside = kr.certify(net, batches, eps=case.eps, method=method)
        differ = sum(a != b for a, b in zip(inside.status, outside.status, strict=True))
        row(method, int(inside.certified.sum()), int(outside.certified.sum()), differ)


def metric() -> None:
    """The metric on COLT's network, which takes normalised digits, in batches of 100."""
    case = Case.load("mnist_colt")
    header("method", "time_budget", "certified of 1,000", "left open", "seconds")
    case.take([0]).certify(timeout=1)
    runs = [(method, None) for method in ("ibp", "crown-ibp", "crown")]
    for method, budget in [*runs, ("auto", 5), ("auto", 30)]:
        accuracy = kr.CertifiedAccuracy(case.net, case.eps, method, time_budget=budget)

        def epoch(accuracy: kr.CertifiedAccuracy = accuracy) -> None:
            accuracy.reset()
            for batch in zip(case.images.split(100), case.labels.split(100), strict=True):
                accuracy.update(*batch)
            accuracy.compute()

        seconds = best_seconds(epoch, 1)
        row(method, budget, round(1000 * float(accuracy.compute())), accuracy.left_open, seconds)


def main() -> None:
    run_one_of(__doc__, pretrained, loader, metric)
