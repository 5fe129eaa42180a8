"""The search's speed on one core, beside another checkout's."""

from __future__ import annotations

import time
from pathlib import Path
from unittest import mock

import torch

from krelu_torch._proof.links.products import Dense, Tiled
from krelu_torch._solve.methods import searching

from .common.cases import Case
from .common.command import best_seconds, header, parser, row
from .common.counting import counted_nodes
from .common.served import THIS_CHECKOUT, served

CASES = ["mnist_6x100", "mnist_9x200", "mnist_cnn_a_adv", "cifar_cnn_a_mix", "cifar_resnet2b"]


def counted(name: str, method: str, images: int, seconds: float) -> dict[str, float]:
    """Nodes, floating-point operations in the map's products, and the whole search's seconds."""
    torch.set_num_threads(1)
    case, total = Case.load(name, 100), {"flop": 0.0, "seconds": 0.0}
    search = searching.branch_and_bound

    def counting(kind: type, name: str):
        product = getattr(kind, name)

        def counted_product(self, x, result):
            total["flop"] += 2 * self.entry_count * x.shape[2]
            product(self, x, result)

        return mock.patch.object(kind, name, counted_product)

    def timing(*args):
        began = time.perf_counter()
        try:
            return search(*args)
        finally:
            total["seconds"] += time.perf_counter() - began

    def certify(rows: torch.Tensor) -> None:
        case.take(rows).certify(method=method, timeout=seconds, attack=False, workers=1)

    certify(case.hardest(1))
    with (
        counted_nodes() as nodes,
        counting(Dense, "add"),
        counting(Dense, "add_transposed"),
        counting(Tiled, "add"),
        counting(Tiled, "add_transposed"),
        mock.patch.object(searching, "branch_and_bound", timing),
    ):
        certify(case.hardest(images))
    return {**total, "nodes": sum(nodes)}


def peak(size: int = 512) -> float:
    """The GFLOP/s of one core at its best, on a product of square matrices."""
    torch.set_num_threads(1)
    matrix = torch.rand(size, size)
    return 2 * size**3 / best_seconds(lambda: matrix @ matrix, repeats=200) / 1e9


def in_checkout(folder: Path, *arguments: object) -> dict[str, float]:
    with served(folder, KRELU_KERNELS="wait") as call:
        return call(counted, *arguments)


def main() -> None:
    arguments = parser(__doc__, CASES)
    arguments.add_argument("--against", type=Path, help="a checkout of another commit")
    arguments.add_argument("--method", default="branch")
    arguments.add_argument("--images", type=int, default=3)
    arguments.add_argument("--timeout", type=float, default=5.0)
    options = arguments.parse_args()
    rows, best = [], peak()
    for name in options.cases:
        task = name, options.method, options.images, options.timeout
        own = in_checkout(THIS_CHECKOUT, *task)
        other = in_checkout(options.against, *task) if options.against else own
        pace, theirs = (run["nodes"] / run["seconds"] for run in (own, other))
        rate = own["flop"] / own["seconds"] / 1e9
        rows.append((name, round(pace), round(theirs), pace / theirs, rate))
        # A machine's speed drifts, and a peak from a slow moment would flatter the search.
        best = max(best, peak())
    header("case", "nodes a second", "the other's", "ratio", "GFLOP/s", f"of {best:.0f}")
    for *cells, rate in rows:
        row(*cells, rate, f"{rate / best:.0%}")
