"""The attack's counterexamples and its time, beside APGD's (Croce and Hein, 2020).

APGD is torchattacks', if that can be imported: first on the cross-entropy, and then aimed at each
of nine classes. It runs with ever more steps, until it has taken as long as this package's attack.
"""

from __future__ import annotations

import importlib
import importlib.util
import time

import torch
from torch import Tensor, nn

from .common.cases import Case
from .common.command import header, parser, row

CASES = ["mnist_6x100", "mnist_cnn_a_adv", "cifar_cnn_a_mix", "cifar_resnet2b", "cifar_resnet6a"]


def by_apgd(model: nn.Module, images: Tensor, labels: Tensor, eps: float, steps: int) -> int:
    """How many of these images, which the model labels rightly, it breaks."""
    attacks, left = importlib.import_module("torchattacks"), torch.arange(len(images))
    options = {"eps": eps, "steps": steps}
    for attack in (attacks.APGD(model, **options), attacks.APGDT(model, n_classes=10, **options)):
        if len(left):
            found = attack(images[left], labels[left])
            left = left[model(found).argmax(1) == labels[left]]
    return len(images) - len(left)


def compare(case: Case) -> None:
    case = case.take(case.model(case.images).argmax(1) == case.labels)
    case.take([0]).certify(method="ibp", progress=False)
    began = time.perf_counter()
    broken = case.certify(method="ibp", progress=False).status.count("falsified")
    seconds, theirs = time.perf_counter() - began, (0, 0, 0.0)
    while importlib.util.find_spec("torchattacks") and theirs[2] < seconds:
        steps, began = max(5, 2 * theirs[1]), time.perf_counter()
        count = by_apgd(case.model, case.images, case.labels, case.eps, steps)
        theirs = count, steps, time.perf_counter() - began
    row(case.name, len(case.images), broken, seconds, *theirs)


def main() -> None:
    options = parser(__doc__, CASES).parse_args()
    torch.set_num_threads(1)
    header("case", "images", "broken", "s", "APGD breaks", "its steps", "its s")
    for name in options.cases:
        compare(Case.load(name))
