"""Rows that each pick one neuron, in tiles that each hold rows of one image and one position.

Such rows share their patch under convolutions, and all look-ups that go with it.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from krelu_torch._base.tensors import Pair, first_true
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.layers.rows import Rows, Shape, Window

from ..objectives import Objective
from .walking import seed


def image_of(shape: Shape) -> Pair | None:
    """The height and the width of a node on which rows can be patches."""
    return (shape[-2], shape[-1]) if len(shape) >= 3 and shape[-2] * shape[-1] > 1 else None


def by_position(mask: Tensor) -> Tensor:
    """``[batch, count]``: the true entries of ``[batch, *shape]``, filled up with others.

    Those of one position come together, so that what a tile reads lies together in memory.
    """
    area = math.prod(image_of(mask.shape[1:]) or ())
    planes = mask[0].numel() // area
    order = first_true(mask.reshape(len(mask), planes, area).mT.flatten(1))
    return order % planes * area + order.div(planes, rounding_mode="floor")


class Units:
    """The rows ``signs`` times the flat ``entries`` of a node, each for the image ``owner``.

    ``tile_size`` takes the count of rows at each position of each image. ``slots`` says where each
    row lies among the ``[tiles, size]``, and a tile's other rows are zero.
    """

    def __init__(
        self,
        graph: Graph,
        node: int,
        batch: int,
        rows: tuple[Tensor, Tensor, Tensor],
        tile_size: Callable[[Tensor], int],
    ) -> None:
        (owner, entries, signs), self._graph, self._node = rows, graph, node
        self.image = image_of(graph.nodes[node].shape)
        area = math.prod(self.image or ())
        group, order = (owner * area + entries % area).sort(stable=True)
        counts = group.new_zeros(batch * area).index_add_(0, group, torch.ones_like(group))
        self.size = size = tile_size(counts)
        tiles = (counts + size - 1).div(size, rounding_mode="floor")
        shift = (tiles.cumsum(0) - tiles) * size - (counts.cumsum(0) - counts)
        in_order = torch.arange(len(group), device=group.device) + shift.index_select(0, group)
        self.slots, self._tiles = in_order.scatter(0, order, in_order), int(tiles.sum())
        self.owner, self._place = self.in_tiles(owner)[:, 0], self.in_tiles(entries % area)[:, 0]
        planes = self.in_tiles(entries.div(area, rounding_mode="floor"))
        self._objective = Objective(self.in_tiles(signs)[..., None], planes[..., None])

    def __len__(self) -> int:
        return self._tiles

    def in_tiles(self, values: Tensor) -> Tensor:
        """``[tiles, size]`` from a value for each row, with zeros in the gaps."""
        flat = values.new_zeros(self._tiles * self.size).scatter(0, self.slots, values)
        return flat.reshape(self._tiles, self.size)

    def pending(self, tiles: slice) -> dict[int, Rows]:
        """Some tiles, as ``pull_back`` takes them."""
        part, owner = self._objective.map(lambda t: t[tiles]), self.owner[tiles]
        if self.image is None:
            return seed(self._graph, self._node, part, owner)
        planes, place = self._graph.nodes[self._node].shape[:-2], self._place[tiles]
        values = part.dense(math.prod(planes)).reshape(*part.weight.shape[:2], *planes, 1, 1)
        position = place.div(self.image[1], rounding_mode="floor"), place % self.image[1]
        return {self._node: Rows(values, owner, Window(torch.stack(position, 1), self.image))}
