"""Receptive fields, from which the size of a link is estimated. No proof rests on them."""

from __future__ import annotations

import torch
from torch import Tensor

from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.layers.base import Activation
from krelu_torch._model.layers.rows import Rows

from ..crown.units import Units, image_of
from ..crown.walking import pull_back

#: The elementwise operations in reading a link, for each entry of a row's patch.
READING = 16


@torch.no_grad()
def receptive_field(graph: Graph, node: int, like: Tensor, *, onward: bool) -> dict[int, float]:
    """The part of each earlier activation, and of the input, that one neuron's row takes up.

    The row ends at the first activations that it reaches, unless it goes ``onward``.
    """
    patches, reached = dict[int, float](), {node}

    def through(index: int, rows: Rows) -> Rows | None:
        patches[index] = rows.width / graph.nodes[index].size
        return rows if onward and rows.window is not None else None

    if image_of(graph.nodes[node].shape) is not None:
        first = torch.zeros(1, dtype=torch.long, device=like.device)
        unit = Units(graph, node, 1, (first, first, like.new_ones(1)), lambda counts: 1)
        if (rows := pull_back(graph, unit.pending(slice(1)), through)) is not None:
            through(0, rows)
    for index in range(node, 0, -1):
        if index in reached and (onward or not isinstance(graph.nodes[index].layer, Activation)):
            reached.update(graph.nodes[index].inputs)
    return {j: patches.get(j, 1.0) for j in reached & {0, *graph.activations}}
