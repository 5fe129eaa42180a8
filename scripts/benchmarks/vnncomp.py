"""VNN-COMP's instances: verdicts against the agreed ones, with every witness replayed."""

from __future__ import annotations

import sys
import time
from collections import Counter, defaultdict
from contextlib import nullcontext
from unittest.mock import patch

import torch
from loky import get_reusable_executor

import krelu_torch as kr
from krelu_torch._api.verification.networks import read_networks
from krelu_torch._io.network_files import as_files
from krelu_torch._io.vnnlib.reading import read_vnnlib
from krelu_torch._solve.methods import Auto

from .common.command import header, parser, row
from .common.instances import FOLDERS, Instance, matching

COLUMNS = (
    "instances",
    "solved",
    "unsat",
    "sat",
    "timeout",
    "unknown",
    "refused",
    "wrong",
    "bad witness",
    "alpha-beta-CROWN",
)


def replays(instance: Instance, result: kr.Verification) -> bool:
    x, unsafe = result.inputs, read_vnnlib(instance.property)
    files = as_files(instance.network, instance.property)
    values = {"X": x, "Y": read_networks(files, unsafe, instance.property)(x)}
    return any(
        (case.lower <= x).all()
        and (x <= case.upper).all()
        and all(
            sum(c * float(values[letter][i]) for (letter, i), c in terms) <= limit
            for terms, limit in (row.nearest for row in rows)
        )
        for case in unsafe.cases
        for rows in case.alternatives
    )


def attempt(instance: Instance, timeout: float, threads: int, cuts: bool) -> Counter[str]:
    torch.set_num_threads(threads)
    began = time.perf_counter()
    # verify takes no method, so its search is replaced.
    plain = patch.object(Auto, "_search", lambda _, image: kr.Branch()._search(image))
    try:
        with nullcontext() if cuts else plain:
            result = instance.verify(timeout)
    except ValueError as error:
        result = kr.Verification("refused", reason=" ".join(str(error).split())[:200])
    seconds, solved = time.perf_counter() - began, result.verdict in ("sat", "unsat")
    outcome = result.verdict, f"{seconds:.1f}", result.reason or ""
    print(instance.name, instance.verdict, *outcome, file=sys.stderr)
    return Counter(
        {
            "instances": 1,
            "solved": solved,
            result.verdict: 1,
            "wrong": solved and instance.verdict not in ("open", result.verdict),
            "bad witness": result.verdict == "sat" and not replays(instance, result),
            "alpha-beta-CROWN": instance.seconds is not None,
        }
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("matching", nargs="*", default=[""], help="parts of the files' names")
    arguments.add_argument("--set", choices=FOLDERS, default="2021", help="recent: 2022 to 2025")
    arguments.add_argument("--timeout", type=float, default=30.0)
    arguments.add_argument("--jobs", type=int, default=1, help="instances at once, on shared cores")
    arguments.add_argument("--no-cuts", action="store_true", help="search without k-ReLU's cuts")
    options = arguments.parse_args()
    instances = matching(options.matching, options.set)
    pool = get_reusable_executor(options.jobs)
    threads = max(1, torch.get_num_threads() // options.jobs)
    futures = [
        pool.submit(attempt, instance, options.timeout, threads, not options.no_cuts)
        for instance in instances
    ]
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    for instance, future in zip(instances, futures, strict=True):
        totals[instance.name.partition("/")[0]] += future.result()
    header("benchmark", *COLUMNS)
    for name, counts in [*totals.items(), ("all", sum(totals.values(), Counter()))]:
        row(name, *(counts[column] for column in COLUMNS))
