"""The time of `wrap`, and of `certify` by CROWN, beside another checkout's. The two take turns."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch
from cases import Case, header, parser, row

import krelu_torch as kr

CASES = ["mnist_1x20", "mnist_6x100", "mnist_9x200", "mnist_convsmall", "mnist_cnn_a_adv"]
CASES += ["cifar_convsmall", "cifar_cnn_a_mix", "cifar_resnet2b"]
_TURNS = {"wrap": 100, "certify": 4}


def serve(name: str) -> None:
    """Makes each call that it reads from standard input, and prints its seconds."""
    torch.set_num_threads(1)
    case = Case.load(name, 100)
    calls = {
        "wrap": lambda: kr.wrap(case.model, case.images[:1], domain=(0, 1)),
        "certify": lambda: kr.certify(
            case.net, case.images, case.labels, eps=case.eps, method="crown"
        ),
    }
    for line in sys.stdin:
        began = time.perf_counter()
        calls[line.strip()]()
        print(time.perf_counter() - began, flush=True)


@contextmanager
def served(checkout: Path, name: str) -> Iterator[Callable[[str], float]]:
    path = os.pathsep.join([str(checkout), str(Path(__file__).resolve().parent)])
    with subprocess.Popen(
        [sys.executable, "-c", f"import benchmark_calls as b; b.serve({name!r})"],
        cwd=checkout,
        env={**os.environ, "PYTHONPATH": path, "KRELU_KERNELS": "wait"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def seconds(call: str) -> float:
            print(call, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds


def main() -> None:
    arguments = parser(__doc__, CASES)
    arguments.add_argument("--against", type=Path, required=True, help="another commit's checkout")
    options = arguments.parse_args()
    header("case", *(title for call in _TURNS for title in (f"{call}, ms", "ratio")))
    for name in options.cases:
        with ExitStack() as stack:
            checkouts = Path(kr.__file__).parents[1], options.against.resolve()
            sides = [stack.enter_context(served(checkout, name)) for checkout in checkouts]
            cells = []
            for call, turns in _TURNS.items():
                times = [[side(call) for side in sides] for _ in range(turns)]
                own, other = map(min, zip(*times, strict=True))
                cells += [1000 * own, own / other]
        row(name, *cells)


if __name__ == "__main__":
    main()
