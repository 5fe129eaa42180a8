"""VNN-COMP's instances, from the prepared folder or from checkouts of the competitions."""

from __future__ import annotations

import ast
import csv
import itertools
import sys
from pathlib import Path
from typing import NamedTuple

import krelu_torch as kr

from . import checkouts

FOLDERS = {"2021": "vnncomp2021", "recent": "vnncomp_recent"}


class Instance(NamedTuple):
    #: The two files as their list names them. It starts with the benchmark's folder.
    name: str
    network: str | dict[str, str]
    property: str
    #: What the competition's tools agreed on.
    verdict: str = "open"
    #: alpha-beta-CROWN's, where it solved the instance.
    seconds: float | None = None

    def verify(self, timeout: float) -> kr.Verification:
        return kr.verify(self.network, self.property, timeout=timeout)


def matching(texts: list[str], *sets: str) -> list[Instance]:
    """Those whose names contain one of the ``texts``. Checkouts take the place of the ``sets``."""
    every = _in_checkouts() if checkouts.named() else itertools.chain(*map(_prepared, sets))
    found = [instance for instance in every if any(text in instance.name for text in texts)]
    if not found:
        sys.exit("No instance matches. A checkout lists them in benchmarks/*/*instances.csv.")
    return found


def _prepared(name: str) -> list[Instance]:
    folder = checkouts.prepared().DATA / FOLDERS[name]
    return [
        Instance(
            f"{line['onnx']} {line['vnnlib']}",
            str(folder / line["onnx"]),
            str(folder / line["vnnlib"]),
            line["verdict"],
            float(line["alpha_beta_crown_s"]) if line["alpha_beta_crown_s"] else None,
        )
        for line in csv.DictReader((folder / "instances.csv").read_text().splitlines())
    ]


def _after_benchmarks(path: Path) -> list[str]:
    """The benchmark's folder, and within it that of a version of VNN-LIB, if it has such."""
    inner = itertools.takewhile(lambda folder: folder.name != "benchmarks", path.parents)
    return [folder.name for folder in inner][::-1]


def _in_checkouts() -> list[Instance]:
    """A competition's own lists, which have no verdicts. Its larger files are stored gzipped."""

    def stored(path: Path) -> str:
        return str(path) if path.exists() else f"{path}.gz"

    def networks(folder: Path, field: str) -> str | dict[str, str]:
        """One file, or a list of pairs of a name and a file."""
        if not field.startswith("["):
            return stored(folder / field)
        return {name: stored(folder / file) for name, file in ast.literal_eval(field)}

    lists = (folder.rglob("benchmarks/*/**/*instances.csv") for folder in checkouts.named())
    return [
        Instance(
            f"{'/'.join(_after_benchmarks(path))}/{onnx} {vnnlib}",
            networks(path.parent, onnx),
            stored(path.parent / vnnlib),
        )
        for path in sorted(itertools.chain(*lists))
        for onnx, vnnlib, *_ in filter(None, csv.reader(path.read_text().splitlines()))
    ]
