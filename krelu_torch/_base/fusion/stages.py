"""CROWN's rows through a whole chain of envelopes and tiles, in one kernel.

At each stage, coefficients ``c`` on its neurons lose ``|c| . gap``, become ``c slope - |c| spread``
and go on through the transposes of its links. All images have the same links.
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
import torch.nn.functional as F
from torch import Tensor

from .checking import compare
from .library import vector_bytes
from .tiles import LARGEST_TILE, Lines, Tiles, add_tiles
from .written import Written

# Without the kernel, the rows go in runs that put at most this many numbers on a stage.
_MOST_NUMBERS = 1 << 21


class Stage(NamedTuple):
    #: ``[batch, neurons, 4]``: each one's slope and spread, and its gaps on the two sides.
    table: Tensor
    #: ``[batch, neurons]``. No link is multiplied with the other neurons, on either side.
    live: Tensor
    #: From each of some earlier stages, by its place in the list, to these neurons.
    links: Mapping[int, Tiles]


class Entering(NamedTuple):
    """Coefficients ``[tiles, rows, width]`` on the neurons ``lines`` ``[tiles, width]``, or -1."""

    values: Tensor
    lines: Tensor


class _Task(NamedTuple):
    """The ``rows`` to take, their ``images``, and zeros for the coefficients that are ``kept``."""

    stages: Sequence[Stage]
    entering: Mapping[int, Entering]
    rows: Tensor
    images: Tensor
    kept: Tensor


def through_stages(
    stages: Sequence[Stage], entering: Mapping[int, Entering], owner: Tensor, keep: bool
) -> tuple[Tensor, Tensor]:
    """The losses ``[2, rows]`` of rows that enter at some stages. ``owner`` is each tile's image.

    With ``keep``, the coefficients ``[rows, neurons]`` behind the first stage come with them.
    """
    like = next(iter(entering.values())).values
    ends = [end for own in entering.values() for end in (own.values.amin(2), own.values.amax(2))]
    is_used = (torch.stack(ends) != 0).any(0)
    rows, count = is_used.flatten().nonzero()[:, 0], is_used.numel()
    images = owner.index_select(0, rows.div(like.shape[1], rounding_mode="floor"))
    losses = like.new_zeros(2, len(rows))
    kept = like.new_zeros(len(rows), stages[0].live.shape[1] * keep)
    task = _Task(stages, entering, rows, images, kept)
    _Stages.or_else(partial(_in_runs, losses, task), losses, task)
    return (
        like.new_zeros(2, count).index_copy_(1, rows, losses),
        like.new_zeros(count, kept.shape[1]).index_copy_(0, rows, kept),
    )


def _in_runs(losses: Tensor, task: _Task) -> Tensor:
    run = max(1, _MOST_NUMBERS // max(1, *(stage.live.shape[1] for stage in task.stages)))
    for image in task.images.unique().tolist():
        for some in (task.images == image).nonzero()[:, 0].split(run):
            losses[:, some], first = _dense(task, image, task.rows[some])
            task.kept[some] = first[: task.kept.shape[1]].T
    return losses


def _dense(task: _Task, image: int, rows: Tensor) -> tuple[Tensor, Tensor]:
    like, pending = task.kept, dict[int, Tensor]()
    losses = like.new_zeros(2, len(rows))

    def on(place: int) -> Tensor:
        if place not in pending:
            pending[place] = like.new_zeros(1, task.stages[place].live.shape[1], len(rows))
        return pending[place]

    for place, (tables, live, links) in reversed([*enumerate(task.stages)]):
        if place and place not in pending and place not in task.entering:
            continue
        table, weight = tables[image], on(place)[0].masked_fill_(~live[image, :, None], 0)
        if place in task.entering and len(table):
            values, lines = task.entering[place]
            lines = lines[rows.div(values.shape[1], rounding_mode="floor")].T
            values = values.flatten(0, 1)[rows].T.masked_fill(lines < 0, 0)
            weight.scatter_add_(0, lines.clamp(min=0), values)
        size = weight.abs()
        losses += table[:, 2:].T @ size
        weight.mul_(table[:, :1]).addcmul_(size, table[:, 1:2], value=-1)
        onward = weight.masked_fill(~live[image, :, None], 0)[None]
        for source, tiles in links.items():
            add_tiles(tiles.transposed(), onward, on(source))
        del pending[place]
    return losses, weight


class _Stages(Written):
    file = "stages.c"

    def __init__(self, dtype: torch.dtype, wait: bool) -> None:
        self._vector = (vector_bytes() or 16) // dtype.itemsize
        self._scratch = threading.local()
        super().__init__(dtype, wait, f"-ffp-contract=fast -DV={self._vector}")

    def __call__(self, losses: Tensor, task: _Task) -> Tensor:
        stages, entering, rows, images, kept = task
        # A list is written one entry beyond its end, so one more line follows the last.
        live = F.pad(torch.cat([own.live for own in stages], 1), (0, 1))
        starts = [*itertools.accumulate((own.live.shape[1] for own in stages), initial=0)]
        sizes = [len(rows), len(stages), live.shape[1], kept.numel()]
        tensors = [rows.contiguous(), images, live, losses, kept, *self._zeros(live.shape[1])]
        assert (images.dtype, live.dtype) == (torch.int64, torch.bool)
        for place, (table, _, links) in reversed([*enumerate(stages)]):
            values, numbers = entering.get(place, (losses.new_empty(0, 0, 0), rows[:0]))
            assert (table.dtype, values.dtype, numbers.dtype) == (*[self.dtype] * 2, torch.int64)
            sizes += [starts[place], table.shape[1], len(links), values.shape[2], values.shape[1]]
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
            kinds = (3 * self._vector, self.dtype), (1, torch.uint8), (2, torch.int32)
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

        def stage(count: int, links: dict[int, Tiles]) -> Stage:
            return Stage(self.random(2, count, 4), self.random(2, count) > -0.5, links)

        last = stage(12, {0: link(12, 7), 1: link(12, 21)})
        stages, tiles = [stage(7, {}), stage(21, {0: link(21, 7)}), last], self._vector + 2
        entering = {
            place: Entering(self.random(tiles, 4, 2), self.random(tiles, 9).argsort(1)[:, :2] - 1)
            for place in (1, 2)
        }
        entering[2].values[0, 1] = math.nan
        rows, results = torch.arange(1, 4 * tiles, device="cpu"), []
        for run in (self, _in_runs):
            task = _Task(stages, entering, rows, (rows > 3).long(), 0 * self.random(len(rows), 7))
            results.append([run(0 * self.random(2, len(rows)), task), task.kept[1:]])
        compare(results[0], results[1], self.file)
