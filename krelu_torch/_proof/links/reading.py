"""Reads links off the graph, by taking unit rows back to the activations that they read.

The rows are patches under convolutions, so time and memory go with the entries that are not zero.
Rounding on the way is what ``References`` allows any rows, so a link holds within those errors.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from krelu_torch._base.fusion import LARGEST_TILE, Lines, Tiles
from krelu_torch._base.resources import Budget
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.layers.rows import Rows

from ..crown.units import Units, image_of
from ..crown.walking import counting, pull_back, seed
from ..objectives import Objective
from .products import Dense, Matrix, Tiled, packed

# Rows with no more numbers than this in all are not worth sorting into tiles.
_LEAST_FOR_TILES = 1 << 17


@dataclass(frozen=True, eq=False)
class Source:
    """Variables that add ``factor`` times themselves to the flat ``entries`` of a node.

    Both are ``[batch, variables]``, and no entry occurs twice. ``key`` names the variables.
    """

    key: int
    entries: Tensor
    factor: Tensor
    shape: tuple[int, ...]

    @cached_property
    def numbers(self) -> Tensor:
        """``[batch, *shape]``: the variable of each entry, or -1 if it adds nothing."""
        own = torch.arange(self.entries.shape[1], device=self.entries.device)
        own = own.expand_as(self.entries).masked_fill(self.factor == 0, -1)
        table = own.new_full((len(own), math.prod(self.shape)), -1)
        return table.scatter_(1, self.entries, own).reshape(-1, *self.shape)


class Passage(NamedTuple):
    """What an activation's output, or the input, is made of.

    That is its ``sources``, and ``slope`` times the activation's input, give or take ``error``.
    """

    sources: Sequence[Source]
    slope: Tensor | None = None
    error: Tensor | None = None


def read_links(
    graph: Graph, node: int, entries: Tensor, passages: Mapping[int, Passage], budget: Budget
) -> tuple[dict[int, Matrix], Tensor]:
    """The matrices from each source to the ``entries`` ``[batch, count]`` of a node.

    With them comes the sum of each row's errors in the ``passages``, ``[batch, count]``.
    """
    reader = _Reader(graph, passages, budget)
    if not entries.numel():
        return {}, reader.like.new_zeros(entries.shape)
    if _is_small(graph, node, entries, budget.fit(1, reader.like)):
        return reader.at_once(node, entries)
    return reader.in_tiles(node, entries)


def _is_small(graph: Graph, node: int, entries: Tensor, fitting: int) -> bool:
    """Whether the rows go back whole, in one piece of at most ``fitting`` numbers."""
    numbers = entries.numel() * max(graph.nodes[j].size for j in graph.ancestors([node]))
    has_patches = image_of(graph.nodes[node].shape) is not None
    return numbers <= (min(fitting, _LEAST_FOR_TILES) if has_patches else fitting)


class _Reader:
    def __init__(self, graph: Graph, passages: Mapping[int, Passage], budget: Budget) -> None:
        self._graph, self._passages, self._budget = graph, passages, budget
        self.like, self._width = passages[min(passages)].sources[0].factor, 1

    def _walk(self, pending: dict[int, Rows]) -> tuple[list[tuple[Source, Rows]], Tensor]:
        """The rows that reach each source, and their errors ``[tiles, rows]``."""
        found: list[tuple[Source, Rows]] = []
        losses = [self.like.new_zeros(next(iter(pending.values())).values.shape[:2])]

        def through(index: int, rows: Rows) -> Rows | None:
            sources, slope, error = self._passages[index]
            found.extend((source, rows) for source in sources if source.entries.numel())
            self._width = max(self._width, rows.width)
            if error is not None:
                losses.append(rows.size_at(error))
            return None if slope is None else rows.holding(rows.values * rows.align(slope))

        count, origin = counting(self._graph, self._budget), min(self._passages)
        ((node, first),) = pending.items()
        if node < origin:
            # The origin is a reshape, and the rows have been seeded before it.
            shape = self._graph.nodes[origin].shape
            pending = {origin: first.holding(first.values.reshape(*losses[0].shape, *shape))}
        if (rows := pull_back(self._graph, pending, through, origin, count)) is not None:
            through(origin, rows)
        return found, torch.stack(losses).sum(0)

    def at_once(self, node: int, entries: Tensor) -> tuple[dict[int, Matrix], Tensor]:
        units = Objective(self.like.new_ones(*entries.shape, 1), entries[..., None])
        found, losses = self._walk(seed(self._graph, node, units, slice(None)))
        matrices: dict[int, Matrix] = {}
        for source, rows in found:
            columns = source.entries[:, None].expand(-1, entries.shape[1], -1)
            picked = rows.values.flatten(2).gather(2, columns)
            matrices[source.key] = Dense(picked.mul_(source.factor[:, None]))
        return matrices, losses

    def in_tiles(self, node: int, entries: Tensor) -> tuple[dict[int, Matrix], Tensor]:
        (batch, count), flat = entries.shape, entries.flatten()
        every = torch.arange(len(flat), device=flat.device)
        rows = every.div(count, rounding_mode="floor"), flat, self.like.new_ones(len(flat))
        units = Units(self._graph, node, batch, rows, _tile_size)
        used = units.in_tiles(torch.ones_like(flat)).sum(1)
        outputs = Lines(units.in_tiles(every % count).int(), used.int())
        sources: dict[int, Source] = {}

        def work(tiles: slice) -> tuple[dict[int, tuple[Tensor, Lines]], Tensor]:
            found, losses = self._walk(units.pending(tiles))
            sources.update((source.key, source) for source, _ in found)
            return {source.key: self._packed(source, rows) for source, rows in found}, losses

        # A first tile shows how wide the patches get.
        work(slice(1))
        size = self._budget.fit(self._width * units.size, self.like)
        pieces, losses = zip(*self._budget.pieces(len(units), size, work), strict=True)
        matrices = {}
        for key, source in sources.items():
            values, inputs = _stacked([piece.pop(key) for piece in pieces])
            if values.numel():
                tiles = Tiles(values, units.owner.int(), outputs, inputs)
                matrices[key] = Tiled(tiles, (batch, count, source.entries.shape[1])).cheapest()
        return matrices, torch.cat(losses).flatten().index_select(0, units.slots).reshape(batch, -1)

    def _packed(self, source: Source, rows: Rows) -> tuple[Tensor, Lines]:
        """Each tile's entries on just those variables that it reads, and these variables."""
        assert isinstance(rows.owner, Tensor)
        values, numbers = rows.values.flatten(2), rows.align(source.numbers).flatten(1)
        # A patch is zero outside the image, where its numbers are arbitrary.
        read = (numbers >= 0) & (values.abs().amax(1) != 0)
        values, lines = packed(values, numbers, read)
        flat = (lines.places + source.factor.shape[1] * rows.owner[:, None]).flatten()
        values.mul_(
            source.factor.reshape(-1).index_select(0, flat).reshape(lines.places.shape)[:, None]
        )
        self._budget.spend_on(values, 25, 40 * numbers.numel() + 3 * rows.values.numel())
        return values, lines


def _tile_size(counts: Tensor) -> int:
    """That of the position at which a typical row lies, and a little more."""
    typical = float((counts * counts).sum()) / float(counts.sum())
    return min(LARGEST_TILE, math.ceil(1.15 * typical), int(counts.max()))


def _stacked(pieces: list[tuple[Tensor, Lines]]) -> tuple[Tensor, Lines]:
    most = max(values.shape[2] for values, _ in pieces)

    def padded(tensor: Tensor) -> Tensor:
        return F.pad(tensor, (0, most - tensor.shape[-1]))

    places = torch.cat([padded(lines.places) for _, lines in pieces])
    counts = torch.cat([lines.used for _, lines in pieces])
    return torch.cat([padded(values) for values, _ in pieces]), Lines(places, counts)
