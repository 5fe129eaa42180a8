"""CROWN's rows through a whole chain of envelopes and tiles, for one image, in one kernel.

At each stage, coefficients ``c`` on its neurons lose ``|c| . gap``, become ``c slope - |c| spread``
and go on through the transposes of its links.
"""

from __future__ import annotations

import itertools
import math
import threading
from array import array
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .checking import compare
from .library import vector_bytes
from .tiles import LARGEST_TILE, Lines, Tiles, add_tiles
from .written import Written

# Without the kernel, the rows go in runs that put at most this many numbers on a stage.
_MOST_NUMBERS = 1 << 21


class Stage(NamedTuple):
    #: ``[neurons, 4]``: each one's slope and spread, and its gaps on the two sides.
    table: Tensor
    #: From each of some earlier stages, by its place in the list, to these neurons.
    links: Mapping[int, Tiles]


class Entering(NamedTuple):
    """Coefficients ``[tiles, rows, width]`` on the neurons ``lines`` ``[tiles, width]``, or -1."""

    values: Tensor
    lines: Tensor


def through_stages(
    stages: Sequence[Stage], entering: Mapping[int, Entering], keep: bool
) -> tuple[Tensor, Tensor]:
    """The losses ``[2, rows]`` of rows that enter at some stages, for all tiles in turn.

    With ``keep``, the coefficients ``[rows, neurons]`` behind the first stage come with them.
    """
    like = next(iter(entering.values())).values
    is_used = torch.stack([own.values.abs().amax(2) != 0 for own in entering.values()]).any(0)
    rows = is_used.flatten().nonzero()[:, 0]
    losses = like.new_zeros(2, len(rows))
    kept = like.new_zeros(len(rows), len(stages[0].table) * keep)
    task = stages, entering, rows, kept
    _Stages.or_else(partial(_in_runs, losses, *task), losses, *task[:3], [kept])
    count = is_used.numel()
    return (
        like.new_zeros(2, count).index_copy_(1, rows, losses),
        like.new_zeros(count, kept.shape[1]).index_copy_(0, rows, kept),
    )


def _in_runs(
    losses: Tensor,
    stages: Sequence[Stage],
    entering: Mapping[int, Entering],
    rows: Tensor,
    kept: Tensor,
) -> Tensor:
    run = max(1, _MOST_NUMBERS // max(1, *(len(stage.table) for stage in stages)))
    for some in (slice(start, start + run) for start in range(0, len(rows), run)):
        losses[:, some], first = _dense(stages, entering, rows[some])
        kept[some] = first[0, : kept.shape[1]].T
    return losses


def _dense(
    stages: Sequence[Stage], entering: Mapping[int, Entering], rows: Tensor
) -> tuple[Tensor, Tensor]:
    like, pending = stages[0].table, dict[int, Tensor]()
    losses = like.new_zeros(2, len(rows))

    def on(place: int) -> Tensor:
        if place not in pending:
            pending[place] = like.new_zeros(1, len(stages[place].table), len(rows))
        return pending[place]

    for place, (table, links) in reversed([*enumerate(stages)]):
        if place in entering and len(table):
            values, lines = entering[place]
            lines = lines[rows.div(values.shape[1], rounding_mode="floor")].T
            values = values.flatten(0, 1)[rows].T.masked_fill(lines < 0, 0)
            on(place)[0].scatter_add_(0, lines.clamp(min=0), values)
        if place in pending:
            weight = pending.pop(place) if place else pending[place]
            size = weight.abs()
            losses += table[:, 2:].T @ size[0]
            weight.mul_(table[:, :1]).addcmul_(size, table[:, 1:2], value=-1)
            for source, tiles in links.items():
                add_tiles(tiles.transposed(), weight, on(source))
    return losses, on(0)


class _Stages(Written):
    file = "stages.c"

    def __init__(self, dtype: torch.dtype, wait: bool) -> None:
        self._vector = (vector_bytes() or 16) // dtype.itemsize
        self._scratch = threading.local()
        super().__init__(dtype, wait, f"-ffp-contract=fast -DV={self._vector}")

    def __call__(
        self,
        losses: Tensor,
        stages: Sequence[Stage],
        entering: Mapping[int, Entering],
        rows: Tensor,
        kept: list[Tensor],
    ) -> Tensor:
        *starts, lines = itertools.accumulate((len(own.table) for own in stages), initial=0)
        sizes = [len(rows), len(stages), lines + 1, kept[0].numel()]
        tensors = [rows.contiguous(), losses, kept[0], *self._zeros(lines + 1)]
        for place, (table, links) in reversed([*enumerate(stages)]):
            values, numbers = entering.get(place, (losses.new_empty(0, 0, 0), rows[:0]))
            assert (table.dtype, values.dtype, numbers.dtype) == (*[self.dtype] * 2, torch.int64)
            sizes += [starts[place], len(table), len(links), values.shape[2], values.shape[1]]
            tensors += [table.contiguous(), values.contiguous(), numbers.contiguous()]
            for source, (entries, _, outputs, inputs) in links.items():
                assert source < place and entries.shape[1] <= LARGEST_TILE
                assert entries.dtype == self.dtype and entries.is_contiguous()
                sizes += [starts[source], *entries.shape]
                tensors += [entries, *outputs, *inputs]
        self.library.call(array("q", sizes), True, tensors, ())
        return losses

    def _zeros(self, lines: int) -> tuple[Tensor, ...]:
        """The kernel leaves them as it finds them, so each of Python's threads keeps its own."""
        count, held = lines * torch.get_num_threads(), getattr(self._scratch, "zeros", None)
        if held is None or len(held[0]) < count:
            kinds = (3 * self._vector, self.dtype), (1, torch.uint8), (1, torch.int32)
            held = tuple(torch.zeros(2 * count, n, dtype=own, device="cpu") for n, own in kinds)
            self._scratch.zeros = held
        return held

    def check(self) -> None:
        def link(outputs: int, inputs: int) -> Tiles:
            def lines(places: Tensor) -> Lines:
                return Lines(places.int(), torch.full_like(places[:, 0], places.shape[1]).int())

            written = lines(self.random(outputs).argsort().reshape(-1, 3))
            read = lines(self.random(outputs // 3, inputs).argsort(1)[:, :6].contiguous())
            return Tiles(self.random(outputs // 3, 3, 6), 0 * read.used, written, read)

        stages = [
            Stage(self.random(7, 4), {}),
            Stage(self.random(21, 4), {0: link(21, 7)}),
            Stage(self.random(12, 4), {0: link(12, 7), 1: link(12, 21)}),
        ]
        tiles = self._vector + 1
        entering = {
            place: Entering(self.random(tiles, 4, 2), self.random(tiles, 9).argsort(1)[:, :2] - 1)
            for place in (1, 2)
        }
        entering[2].values[0, 1] = math.nan
        rows = torch.arange(1, 4 * tiles, device="cpu")
        found = [0 * self.random(2, len(rows)), 0 * self.random(len(rows), 7)]
        expected = [own.clone() for own in found]
        self(found[0], stages, entering, rows, found[1:])
        _in_runs(expected[0], stages, entering, rows, expected[1])
        compare([found[0], found[1][1:]], [expected[0], expected[1][1:]], self.file)
