"""Which neurons the outputs depend on. The others, as outside a receptive field, need no work."""

from __future__ import annotations

import torch
from torch import Tensor

from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.layers.planes import Coupled
from krelu_torch._model.layers.rows import Rows

from .walking import pull_back

# In a smaller network, finding them costs more than it can save.
_LEAST_NEURONS = 50_000
#: A neuron that is about to overflow would spoil even a coefficient of zero.
LARGEST_IGNORED = 1e12


@torch.no_grad()
def relevant_inputs(graph: Graph, like: Tensor) -> dict[int, Tensor]:
    """A mask ``[1, *shape]`` for each activation, or none at all. No proof rests on them."""
    if graph.total < _LEAST_NEURONS or not graph.proved:
        return {}
    masks: dict[int, Tensor] = {}

    def uneven(index: int) -> Tensor:
        """Coefficients that do not cancel."""
        node = graph.nodes[index]
        steps = torch.arange(node.size, device=like.device).to(like.dtype) + index
        return (2 + steps.sin()).reshape(1, 1, *node.shape)

    def through(index: int, rows: Rows) -> Rows:
        read = rows.values != 0
        if isinstance(graph.activations[index], Coupled):
            read = torch.ones_like(read)
        masks[index] = read[0]
        return rows.holding(uneven(index) * read)

    pull_back(graph, {graph.output: Rows(uneven(graph.output), slice(1))}, through)
    return masks
