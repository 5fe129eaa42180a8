"""Products with a sparse matrix that is stored as dense tiles, on any device and in a kernel."""

from __future__ import annotations

from array import array
from functools import partial
from itertools import product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .checking import compare
from .library import ENTRIES_FOR_THREADS, vector_bytes
from .written import Written

#: No tile has more outputs.
LARGEST_TILE = 32
# Without the kernel, the tiles go in runs that gather at most this many numbers.
_MOST_GATHERED = 1 << 22
# The kernel takes so many columns one by one. More are padded to a whole vector.
_FEW_COLUMNS = 3


class Lines(NamedTuple):
    """Each tile has the first ``used`` ``[tiles]`` of its ``places`` ``[tiles, most]``, in int32.

    The rest of its places are any that exist, and their entries are zero.
    """

    places: Tensor
    used: Tensor


class Tiles(NamedTuple):
    """``entries`` ``[tiles, outputs, inputs]`` of the matrix of the image ``owner``.

    All tensors are contiguous, or the entries are the transpose of one that is.
    """

    entries: Tensor
    owner: Tensor
    outputs: Lines
    inputs: Lines

    def transposed(self) -> Tiles:
        return Tiles(self.entries.mT, self.owner, self.inputs, self.outputs)


def add_tiles(tiles: Tiles, x: Tensor, y: Tensor) -> None:
    """Adds the product with ``x`` to ``y``. Both are ``[batch, lines, columns]``."""
    _Tiles.or_else(partial(_gathered, tiles, x, y), x, y, tiles.entries, tiles)


def _gathered(tiles: Tiles, x: Tensor, y: Tensor) -> Tensor:
    flat, total = x.flatten(0, 1), y.new_zeros(y.shape[0] * y.shape[1], y.shape[2])
    read = tiles.inputs.places + x.shape[1] * tiles.owner[:, None]
    written = tiles.outputs.places + y.shape[1] * tiles.owner[:, None]
    run = max(1, _MOST_GATHERED // max(1, max(tiles.entries.shape[1:]) * x.shape[2]))
    for start in range(0, len(read), run):
        some = slice(start, start + run)
        inputs = flat.index_select(0, read[some].flatten().long()).unflatten(0, read[some].shape)
        outputs = torch.bmm(tiles.entries[some], inputs)
        total.index_add_(0, written[some].flatten().long(), outputs.flatten(0, 1))
    return y.add_(total.reshape(y.shape))


def _are_rows(strides: list[int], columns: int) -> bool:
    """Whether an image's lines lie one after another in memory."""
    return strides[0] == columns and (strides[1] == 1 or columns == 1)


class _Tiles(Written):
    file = "tiles.c"

    def __init__(self, dtype: torch.dtype, wait: bool) -> None:
        self._vector = (vector_bytes() or 16) // dtype.itemsize
        super().__init__(dtype, wait, f"-ffp-contract=fast -DV={self._vector}")

    def __call__(self, x: Tensor, y: Tensor, entries: Tensor, tiles: Tiles) -> Tensor:
        (_, _, columns), (x_image, *x_lines), (y_image, *y_lines) = x.shape, x.stride(), y.stride()
        if _FEW_COLUMNS < columns < self._vector or not _are_rows(y_lines, columns):
            wide = F.pad(x, (0, max(0, self._vector - columns)))
            total = wide.new_zeros(*y.shape[:2], wide.shape[2])
            return y.add_(self(wide, total, entries, tiles)[..., :columns])
        if not _are_rows(x_lines, columns):
            return self(x.new_empty(x.shape).copy_(x), y, entries, tiles)
        assert x.dtype == y.dtype == entries.dtype and y.shape[::2] == x.shape[::2]
        shape = *entries.shape, *entries.stride()[1:], columns, x_image, y_image
        tensors = entries, tiles.owner, *tiles.outputs, *tiles.inputs, x, y
        self.library.call(array("q", shape), y.numel() >= ENTRIES_FOR_THREADS, tensors, ())
        return y

    def check(self) -> None:
        def lines(counts: list[int], most: int) -> Lines:
            count = torch.tensor(counts, dtype=torch.int32, device="cpu")
            return Lines(self.random(len(counts), 9).argsort(1)[:, :most].int(), count)

        outputs, inputs = lines([7, 1, 2, 0], 7), lines([3, 5, 4, 2], 5)
        rows, columns = (
            torch.arange(own.places.shape[1], device="cpu") < own.used[:, None]
            for own in (outputs, inputs)
        )
        entries = self.random(4, 7, 5) * rows[:, :, None] * columns[:, None]
        tiles = Tiles(entries, inputs.used % 2, outputs, inputs)
        for own, count in product((tiles, tiles.transposed()), (2, 5, 4 * self._vector + 3)):
            x, y = self.random(2, 9, count), self.random(2, 11, count)[:, 1:10]
            x[0, :, : count // 2] = 0
            expected = _gathered(own, x, y.clone())
            compare([self(x, y, own.entries, own)], [expected], self.file)
