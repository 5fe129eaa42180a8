"""Products with constant matrices, each in the form that is cheapest for it.

A matrix is ``[batch, outputs, inputs]``, and it multiplies ``[batch, inputs, rows]``.
"""

from __future__ import annotations

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from krelu_torch._base.fusion import LARGEST_TILE, Lines, Tiles, add_tiles, fused
from krelu_torch._base.tensors import array, first_true
from krelu_torch._base.work import tiled_products

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@fused
def most_lost(weight: Tensor, sizes: Tensor) -> Tensor:
    """``[batch, rows]``: the most that coefficients lose on variables of at most these sizes."""
    return weight.abs().mul_(sizes).sum(1)


class Matrix(ABC):
    shape: tuple[int, int, int]
    #: The entries that a product uses.
    entry_count: int
    #: What a product with one row of each image takes, in multiply-adds of a dense one.
    products: float
    #: The most roundings that a term passes in ``add_transposed``, and that it adds to a result.
    roundings: int
    #: The torch calls that take as long as the Python around a product.
    calls = 1

    @abstractmethod
    def add(self, x: Tensor, total: Tensor) -> None:
        """Adds its product with ``x`` to ``total``."""

    @abstractmethod
    def add_transposed(self, x: Tensor, total: Tensor) -> None: ...

    @abstractmethod
    def __abs__(self) -> Matrix: ...

    @abstractmethod
    def joins(self, other: Matrix) -> bool:
        """Whether the two can be one matrix, side by side."""

    @abstractmethod
    def followed_by(self, others: Sequence[Matrix]) -> Matrix:
        """With the inputs of these, which it ``joins``, after its own."""

    @abstractmethod
    def columns(self, start: int, count: int) -> Matrix: ...

    @abstractmethod
    def as_tiles(self) -> Tiles:
        """The one image's matrix. Its transpose rounds no more often in this form."""

    @abstractmethod
    def on_host(self) -> csr_array:
        """The one image's matrix, in float64."""


class Dense(Matrix):
    def __init__(self, entries: Tensor) -> None:
        self.entries, self.shape = entries, (len(entries), entries.shape[1], entries.shape[2])
        self.products = self.entry_count = entries.numel()
        self.roundings = entries.shape[1] + 1

    def add(self, x: Tensor, total: Tensor) -> None:
        total.baddbmm_(self.entries, x)

    def add_transposed(self, x: Tensor, total: Tensor) -> None:
        total.baddbmm_(self.entries.mT, x)

    def __abs__(self) -> Dense:
        return Dense(self.entries.abs())

    def joins(self, other: Matrix) -> bool:
        return isinstance(other, Dense)

    def followed_by(self, others: Sequence[Matrix]) -> Dense:
        return Dense(torch.cat([m.entries for m in (self, *others) if isinstance(m, Dense)], 2))

    def columns(self, start: int, count: int) -> Dense:
        return Dense(self.entries.narrow(2, start, count))

    def as_tiles(self) -> Tiles:
        (_, outputs, inputs), device = self.shape, self.entries.device
        size = min(outputs, LARGEST_TILE)
        entries = F.pad(self.entries[0], (0, 0, 0, -outputs % size)).reshape(-1, size, inputs)
        written = torch.arange(len(entries) * size, device=device).reshape(-1, size)
        read = torch.arange(inputs, device=device).repeat(len(entries), 1)
        lists = [
            Lines((places % count).int(), (places < count).sum(1).int())
            for places, count in ((written, outputs), (read, inputs))
        ]
        return Tiles(entries.contiguous(), torch.zeros_like(lists[0].used), *lists)

    def on_host(self) -> csr_array:
        from scipy.sparse import csr_array

        return csr_array(array(self.entries))


class Tiled(Matrix):
    """The neurons of one pixel read the same inputs, so under convolutions they make a dense tile.

    No two tiles have an output in common.
    """

    calls = 3

    def __init__(self, tiles: Tiles, shape: tuple[int, int, int]) -> None:
        lists = tiles.owner, *tiles.outputs, *tiles.inputs
        assert all(own.dtype == torch.int32 and own.is_contiguous() for own in lists)
        tiles = tiles._replace(entries=tiles.entries.contiguous())
        self._tiles, self._transposed, self.shape = tiles, tiles.transposed(), shape
        outputs, inputs = tiles.outputs.used.long(), tiles.inputs.used.long()
        used = _used(tiles.inputs)
        columns = (tiles.inputs.places + shape[2] * tiles.owner[:, None]).flatten().long()
        readers = inputs.new_zeros(shape[0] * shape[2]).index_add_(
            0, columns, used.flatten().long()
        )
        sums = torch.stack([(outputs * inputs).sum(), inputs.sum(), readers.max()]).tolist()
        self.entry_count, self.products = sums[0], tiled_products(tiles.entries, *sums[:2])
        # A tile sums its own terms first.
        self.roundings = tiles.entries.shape[1] + sums[2] + 2

    def add(self, x: Tensor, total: Tensor) -> None:
        # The kernel would read and write beyond tensors of any other size.
        assert (*total.shape[:2], x.shape[1]) == self.shape
        add_tiles(self._tiles, x, total)

    def add_transposed(self, x: Tensor, total: Tensor) -> None:
        assert (*x.shape[:2], total.shape[1]) == self.shape
        add_tiles(self._transposed, x, total)

    def __abs__(self) -> Tiled:
        sizes = copy.copy(self)
        sizes._tiles = self._tiles._replace(entries=self._tiles.entries.abs())
        sizes._transposed = sizes._tiles.transposed()
        return sizes

    def joins(self, other: Matrix) -> bool:
        return isinstance(other, Tiled) and other._tiles.outputs is self._tiles.outputs

    def followed_by(self, others: Sequence[Matrix]) -> Tiled:
        every = [self, *(other for other in others if isinstance(other, Tiled))]
        *starts, width = itertools.accumulate((own.shape[2] for own in every), initial=0)
        lists = [own._tiles.inputs for own in every]
        places = torch.cat([own.places + at for own, at in zip(lists, starts, strict=True)], 1)
        entries = torch.cat([own._tiles.entries for own in every], 2)
        return self._reading(entries, places, torch.cat([*map(_used, lists)], 1), width)

    def columns(self, start: int, count: int) -> Tiled:
        places = self._tiles.inputs.places - start
        used = _used(self._tiles.inputs) & (places >= 0) & (places < count)
        return self._reading(self._tiles.entries, places, used, count)

    def as_tiles(self) -> Tiles:
        return self._tiles

    def _reading(self, entries: Tensor, places: Tensor, used: Tensor, width: int) -> Tiled:
        entries, inputs = packed(entries, places, used)
        return Tiled(self._tiles._replace(entries=entries, inputs=inputs), (*self.shape[:2], width))

    def cheapest(self) -> Matrix:
        """Itself, or the same matrix in dense form."""
        (batch, outputs, inputs), tiles = self.shape, self._tiles
        if self.products < batch * outputs * inputs:
            return self
        lines = tiles.entries.new_zeros(*tiles.entries.shape[:2], inputs)
        columns = tiles.inputs.places[:, None].long().expand_as(tiles.entries)
        lines = lines.scatter_add_(2, columns, tiles.entries).flatten(0, 1)
        rows = (tiles.outputs.places + outputs * tiles.owner[:, None]).flatten().long()
        whole = lines.new_zeros(batch * outputs, inputs).index_add_(0, rows, lines)
        return Dense(whole.reshape(self.shape))

    def on_host(self) -> csr_array:
        from scipy.sparse import csr_array

        entries, (rows, columns) = self._tiles.entries.cpu(), self._tiles[2:]
        tile, row, column = entries.nonzero().T
        places = rows.places.cpu()[tile, row].numpy(), columns.places.cpu()[tile, column].numpy()
        return csr_array((entries[tile, row, column].double().numpy(), places), self.shape[1:])


def packed(entries: Tensor, places: Tensor, used: Tensor) -> tuple[Tensor, Lines]:
    """The tiles' ``entries`` on those of their inputs ``[tiles, places]`` that are ``used``."""
    order = first_true(used)
    places, unused = places.gather(1, order), ~used.gather(1, order)
    entries = entries.gather(2, order[:, None].expand(-1, entries.shape[1], -1))
    lines = Lines(places.masked_fill(unused, 0).int().contiguous(), used.sum(1).int())
    return entries.masked_fill_(unused[:, None], 0), lines


def _used(lines: Lines) -> Tensor:
    return torch.arange(lines.places.shape[1], device=lines.used.device) < lines.used[:, None]


def _joined(matrices: list[Matrix]) -> Matrix:
    return matrices[0].followed_by(matrices[1:]) if len(matrices) > 1 else matrices[0]


class Links:
    """The matrices from several sources to the same ``outputs``, side by side.

    They multiply one buffer, in which each source's variables begin at its place in ``starts``.
    Neighbours of one form make one product.
    """

    def __init__(
        self, matrices: Mapping[int, Matrix], starts: Mapping[int, int], outputs: int
    ) -> None:
        self.outputs, self._starts = outputs, starts
        #: For each source, in the order of the buffer.
        self.widths = {j: matrices[j].shape[2] for j in sorted(matrices, key=starts.__getitem__)}
        runs: list[list[int]] = []
        end = None
        for j, width in self.widths.items():
            if starts[j] != end or not matrices[runs[-1][0]].joins(matrices[j]):
                runs.append([])
            runs[-1].append(j)
            end = starts[j] + width
        self._parts = [(run, _joined([matrices[j] for j in run])) for run in runs]
        self.products = sum(matrix.products for _, matrix in self._parts)
        self.entry_count = sum(matrix.entry_count for _, matrix in self._parts)
        #: The torch calls that a product is worth.
        self.calls = sum(matrix.calls for _, matrix in self._parts)
        #: Those of a coefficient on each source.
        self.roundings = {j: matrix.roundings for run, matrix in self._parts for j in run}

    @staticmethod
    def in_order(matrices: Mapping[int, Matrix], outputs: int) -> Links:
        """For a buffer that has just these sources."""
        starts = itertools.accumulate((own.shape[2] for own in matrices.values()), initial=0)
        return Links(matrices, dict(zip(matrices, starts, strict=False)), outputs)

    @cached_property
    def matrices(self) -> dict[int, Matrix]:
        """Each source's own."""
        found = {}
        for run, matrix in self._parts:
            for j in run:
                start = self._starts[j] - self._starts[run[0]]
                found[j] = matrix.columns(start, self.widths[j]) if len(run) > 1 else matrix
        return found

    def __abs__(self) -> Links:
        sizes = copy.copy(self)
        sizes._parts = [(run, abs(matrix)) for run, matrix in self._parts]
        vars(sizes).pop("matrices", None)
        return sizes

    def times(self, buffer: Tensor, total: Tensor | None = None) -> Tensor:
        """The outputs, added in place to a ``total``."""
        if total is None:
            total = buffer.new_zeros(len(buffer), self.outputs, buffer.shape[2])
        for run, matrix in self._parts:
            matrix.add(buffer.narrow(1, self._starts[run[0]], matrix.shape[2]), total)
        return total

    def transposed_times(self, x: Tensor, buffer: Tensor | None = None) -> Tensor:
        """From coefficients on the outputs to those on the sources, added in place to a buffer."""
        if buffer is None:
            buffer = x.new_zeros(len(x), sum(self.widths.values()), x.shape[2])
        for run, matrix in self._parts:
            matrix.add_transposed(x, buffer.narrow(1, self._starts[run[0]], matrix.shape[2]))
        return buffer
