"""Chooses how far the affine map is multiplied out. No proof rests on these estimates.

If stable neurons are multiplied into the links, a sweep touches only the unstable ones, but each of
those is linked to all that came before. If they are *kept* as variables, each layer is linked only
to the last, as sparsely as its convolution. The first layers are kept and the others multiplied
out, and the choice is where to change from one to the other.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from krelu_torch._base.work import tiled_products, work_on
from krelu_torch._model.graph.graph import Graph

from ..crown.units import image_of
from ..links.fields import READING, receptive_field

#: This stands among the numbers of the blocks.
INPUT = -1
# What keeping costs a sweep, in multiply-adds for each variable and for each layer.
_FOR_A_VARIABLE, _FOR_A_LAYER = 12, 4000
# More layers are kept only if that takes a sweep down to this fraction of its cost.
_CLEARLY_LESS = 0.85
# A link grows much if it grows by this factor.
_MUCH = 2
# In a deep network, only about so many places for the change are compared.
_CHOICES = 8
#: Tiles have gaps, and lists of their lines.
STORED_FOR_A_PRODUCT = 1.5


class Layout:
    """For each block and the outputs: which part of each earlier block a neuron depends on."""

    def __init__(self, graph: Graph, like: Tensor) -> None:
        self._graph, self._like = graph, like
        self._numbers = {0: INPUT} | {node: i for i, node in enumerate(graph.activations)}
        nodes = [*map(graph.source, graph.activations), graph.output]
        self._areas = [math.prod(image_of(graph.nodes[node].shape) or ()) for node in nodes]
        self._direct, self._all = (
            [self._by_block(receptive_field(graph, node, like, onward=onward)) for node in nodes]
            for onward in (False, True)
        )

    def _by_block(self, field: dict[int, float]) -> dict[int, float]:
        return {self._numbers[node]: part for node, part in field.items()}

    def _linked_parts(self, kept: int, stable: Sequence[int]) -> list[dict[int, float]]:
        """The part of each source that a neuron of each block is linked to."""
        fields: list[dict[int, float]] = []
        for direct, whole in zip(self._direct, self._all, strict=True):
            behind = [fields[j] for j in direct if j >= kept and stable[j]]
            fields.append({j: whole[j] for j in set(direct).union(*behind)} if behind else direct)
        return fields

    def products(self, kept: int, sizes: Sequence[int], stable: Sequence[int]) -> list[float]:
        """Of one image's links to each block, if so many layers are ``kept``.

        Each block has so many neurons, and so many ``stable`` ones that are not dead.
        """
        widths = [size + stable[j] * (j < kept) for j, size in enumerate(sizes)]
        widths.append(self._graph.nodes[0].size)
        found = []
        for i, field in enumerate(self._linked_parts(kept, stable)):
            rows, tiles, total = widths[i], min(widths[i], self._areas[i]), 0.0
            for j, part in field.items():
                inputs = part * widths[j]
                total += min(
                    rows * widths[j], tiled_products(self._like, rows * inputs, tiles * inputs)
                )
            found.append(total)
        return found

    def dear_blocks(self, kept: int, sizes: Sequence[int], stable: Sequence[int]) -> set[int]:
        """Those whose links grow much if the ``kept`` layers before them are multiplied out."""
        each = zip(self.products(0, sizes, stable), self.products(kept, sizes, stable), strict=True)
        rows = [size + stable[i] * (i < kept) for i, size in enumerate(sizes)]
        return {
            i for i, (whole, own) in enumerate(each) if whole * rows[i] > _MUCH * own * sizes[i]
        }

    def reading_work(self, i: int, kept: int, stable: Sequence[int]) -> float:
        """That of reading the link to one neuron of block i off the graph."""
        graph, nodes, elements, products = self._graph, [*self._graph.activations, 0], 0.0, 0.0
        for j, part in self._linked_parts(kept, stable)[i].items():
            elements += READING * part * graph.nodes[nodes[j]].size
            if j >= kept and stable[j]:
                products += part * (graph.products(nodes[j]) - graph.products(nodes[j - 1]))
        return work_on(self._like, 0, elements, products)

    def best(self, sizes: Sequence[int], stable: Sequence[int]) -> tuple[int, int]:
        """How many layers to keep, and about how many numbers one image's links then take."""
        blocks, costs = len(sizes) - 1, []
        for kept in sorted({min(1, blocks), blocks, *range(0, blocks, 1 + blocks // _CHOICES)}):
            products = sum(self.products(kept, sizes, stable))
            own = sum(_FOR_A_VARIABLE * count + _FOR_A_LAYER for count in stable[:kept] if count)
            costs.append((products + own, kept, int(STORED_FOR_A_PRODUCT * products)))
        least = min(costs)[0]
        return next((kept, stored) for cost, kept, stored in costs if _CLEARLY_LESS * cost <= least)
