"""The coefficients that CROWN carries backwards: batches of linear functions of one tensor.

Each function is a *row*. Under convolutions a neuron's row is zero outside its receptive field, so
only that *patch* is stored. A *tile* holds rows of one image whose patches lie in the same place.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from krelu_torch._base.fusion import cut_to, differentiable, patches_of
from krelu_torch._base.tensors import Pair, slices

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Window:
    """Where each tile's patch lies in the last two dimensions of a tensor.

    The patch has ``size``, and its corner is ``position * stride - offset``, with ``position``
    ``[tiles, 2]``. Entries of a patch that fall outside the ``image`` are zero.
    """

    position: Tensor
    image: Pair
    size: Pair = (1, 1)
    stride: Pair = (1, 1)
    offset: Pair = (0, 0)
    #: By the count of planes: the owners that were last read for, and the flat entries for those.
    _entries: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def corners(self) -> Tensor:
        axes = zip(slices(self.position, 1), self.stride, self.offset, strict=True)
        return torch.stack([place * stride - offset for place, stride, offset in axes], 1)

    @cached_property
    def cells(self) -> tuple[Tensor, Tensor]:
        """Each entry's flat index in the image, and whether it is inside: ``[tiles, h * w]``."""
        y, x = (
            self.corners[:, axis, None] + torch.arange(self.size[axis], device=self.corners.device)
            for axis in (0, 1)
        )
        near_y, near_x = y.clamp(0, self.image[0] - 1), x.clamp(0, self.image[1] - 1)
        index = near_y[:, :, None] * self.image[1] + near_x[:, None, :]
        inside = (y == near_y)[:, :, None] & (x == near_x)[:, None, :]
        return index.flatten(1), inside.flatten(1)

    def read(self, images: Tensor, owner: Tensor) -> Tensor:
        """Reads each tile's patch from its ``owner``. Entries outside the image are arbitrary."""

        def by_index() -> Tensor:
            planes = math.prod(images.shape[1:-2])
            if planes not in self._entries or self._entries[planes][0] is not owner:
                starts = owner[:, None] * planes + torch.arange(planes, device=owner.device)
                entries = starts[:, :, None] * math.prod(self.image) + self.cells[0][:, None]
                self._entries[planes] = owner, entries.flatten()
            return images.reshape(-1).index_select(0, self._entries[planes][1])

        assert images.shape[-2:] == self.image
        return patches_of(by_index, images, owner, self.corners, self.size)

    def cut(self, patches: Tensor) -> Tensor:
        """Sets the patches to zero outside the image, perhaps in place."""

        def by_mask() -> Tensor:
            inside = self.cells[1].reshape(len(patches), *[1] * (patches.dim() - 3), *self.size)
            return patches.mul_(inside.to(patches.dtype))

        return cut_to(by_mask, patches, self.corners, self.image)


@dataclass(frozen=True)
class Rows:
    """Coefficients ``[tiles, rows, *shape]``.

    ``owner`` names the image of each tile, as indices or as a slice of the batch. With a
    ``window``, the last two dimensions hold only a patch, outside which the coefficients are zero.
    """

    values: Tensor
    owner: Tensor | slice
    window: Window | None = None

    @property
    def width(self) -> int:
        """The number of coefficients that one row stores."""
        return math.prod(self.values.shape[2:])

    def holding(self, values: Tensor) -> Rows:
        return Rows(values, self.owner, self.window)

    def align(self, tensor: Tensor) -> Tensor:
        """The entries of ``[batch, *shape]`` that the rows multiply: ``[tiles, 1, *shape]``."""
        if isinstance(self.owner, slice):
            return tensor[self.owner].unsqueeze(1)
        if self.window is None:
            return tensor.index_select(0, self.owner).unsqueeze(1)
        patches = self.window.read(tensor, self.owner)
        return patches.reshape(len(self.owner), 1, *self.values.shape[2:])

    def dot(self, tensor: Tensor) -> Tensor:
        """The rows' values at ``[batch, *shape]``: ``[tiles, rows]``."""
        return (self.align(tensor).flatten(2) @ self.values.flatten(2).mT).squeeze(1)

    def size_at(self, tensor: Tensor) -> Tensor:
        """Like ``dot``, with the absolute values of the coefficients."""
        return _size_at(self.values.flatten(2), self.align(tensor).flatten(2))

    def dense(self) -> Rows:
        if self.window is None:
            return self
        patches = self.values.reshape(len(self.values), -1, math.prod(self.window.size))
        index = self.window.cells[0][:, None].expand_as(patches)
        values = patches.new_zeros(*patches.shape[:2], math.prod(self.window.image))
        values = values.scatter_add_(2, index, patches)
        return Rows(values.reshape(*self.values.shape[:-2], *self.window.image), self.owner)

    def behind(self, values: Tensor, stride: Pair, padding: Pair, image: Pair) -> Rows:
        """Rows with the patches ``values``, on the input ``image`` of a sliding-window layer."""
        old = self.window
        assert old is not None
        window = Window(
            old.position,
            image,
            (values.shape[-2], values.shape[-1]),
            (old.stride[0] * stride[0], old.stride[1] * stride[1]),
            (old.offset[0] * stride[0] + padding[0], old.offset[1] * stride[1] + padding[1]),
        )
        rows = Rows(window.cut(values), self.owner, window)
        return rows.dense() if math.prod(window.size) >= math.prod(image) else rows

    def __add__(self, other: Rows) -> Rows:
        mine, theirs = self.window, other.window
        if mine is None or theirs is None or mine.stride != theirs.stride:
            return Rows(self.dense().values + other.dense().values, self.owner)
        before = [max(mine.offset[axis], theirs.offset[axis]) for axis in (0, 1)]
        after = [max(w.size[axis] - w.offset[axis] for w in (mine, theirs)) for axis in (0, 1)]

        def padded(values: Tensor, window: Window) -> Tensor:
            pads = []
            for axis in (1, 0):
                pads += [before[axis] - window.offset[axis]]
                pads += [after[axis] - window.size[axis] + window.offset[axis]]
            return F.pad(values, pads) if any(pads) else values

        size = (before[0] + after[0], before[1] + after[1])
        window = replace(mine, size=size, offset=(before[0], before[1]))
        return Rows(padded(self.values, mine) + padded(other.values, theirs), self.owner, window)


@differentiable
def _size_at(values: Tensor, sizes: Tensor) -> Tensor:
    return (values.abs() * sizes).sum(2)
