"""The speed of the main calls, in turns with an earlier commit. It fails if one has slowed down.

Both sides do the same work on one core, through the public interface, and each keeps its best time.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch

import krelu_torch as kr

from .common.cases import Case
from .common.command import best_seconds, header, parser, row
from .common.served import THIS_CHECKOUT, checkout_of, served

# A smaller loss of speed cannot be told from the machine's noise.
_SLOWER = 1.15


class Call(NamedTuple):
    run: Callable[[Case], Any]
    #: The cases, each with the images that it takes.
    cases: dict[str, list[int]]
    turns: int


def _step(method: str) -> Callable[[Case], None]:
    def step(case: Case) -> None:
        loss = kr.certified_loss(case.net, case.images, case.labels, eps=case.eps, method=method)
        loss.backward()

    return step


def _proofs(method: str) -> Callable[[Case], None]:
    def prove(case: Case) -> None:
        report = case.certify(method=method, timeout=60, workers=1, progress=False)
        assert not report.reasons, f"{case.name} is undecided: {report.reasons}"

    return prove


_HUNDRED, _BATCH = list(range(100)), {"cifar_cnn_a_mix": list(range(128))}
CALLS = {
    "wrap": Call(
        lambda case: kr.wrap(case.model, case.images, domain=(0, 1)), {"cifar_resnet2b": [0]}, 30
    ),
    "crown": Call(
        lambda case: case.certify(method="crown", progress=False),
        {"mnist_6x100": _HUNDRED, "cifar_cnn_a_mix": _HUNDRED, "cifar_conv8": [0, 1]},
        3,
    ),
    "ibp-step": Call(_step("ibp"), _BATCH, 20),
    "crown-ibp-step": Call(_step("crown-ibp"), _BATCH, 8),
    "branch": Call(_proofs("branch"), {"mnist_convsmall": [0, 1, 2, 3]}, 2),
    "auto": Call(
        _proofs("auto"),
        {"mnist_6x100": [0, 1, 3, 4], "cifar_cnn_a_mix": [0, 1, 3, 4, 5], "cifar_conv8": [0]},
        2,
    ),
}
_loaded = cache(Case.load)


def seconds_for(call: str, name: str) -> float:
    torch.set_num_threads(1)
    case = _loaded(name).take(CALLS[call].cases[name])
    return best_seconds(lambda: CALLS[call].run(case), 1)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("against", help="a commit, such as HEAD~3, or the folder of a checkout")
    arguments.add_argument("--calls", nargs="+", choices=CALLS, default=list(CALLS))
    options, slower = arguments.parse_args(), []
    header("call", "case", "s", "s of the other", "times as fast")
    with (
        checkout_of(options.against) as folder,
        served(THIS_CHECKOUT, KRELU_KERNELS="wait") as ours,
        served(folder, KRELU_KERNELS="wait") as theirs,
    ):
        for call in options.calls:
            for name in CALLS[call].cases:
                turns = range(CALLS[call].turns)
                times = [[side(seconds_for, call, name) for side in (ours, theirs)] for _ in turns]
                own, other = map(min, zip(*times, strict=True))
                row(call, name, own, other, other / own)
                slower += [f"{call} on {name}"] * (own > _SLOWER * other)
    if slower:
        sys.exit(f"Slower than {options.against}: {', '.join(slower)}.")
