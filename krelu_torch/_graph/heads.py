"""From a model's outputs to the logits between which margins are taken."""

from __future__ import annotations

from torch import Tensor

from .._layers.affine import BoundedLinear
from .._layers.coupled import BoundedSoftmax
from .._layers.smooth import BoundedSigmoid
from .graph import Graph


def logits_of(graph: Graph, like: Tensor) -> Graph:
    """The graph without a softmax head. One output ``y`` becomes the two logits ``(0, y)``."""
    while True:
        last = graph.before_reshapes(graph.output)
        node = graph.nodes[last]
        over_classes = isinstance(node.layer, BoundedSoftmax) and (
            node.shape[node.layer.dim] == node.size > 1
        )
        if not (over_classes or (isinstance(node.layer, BoundedSigmoid) and node.size == 1)):
            break
        graph = graph.ending_at(graph.source(last))
    if graph.nodes[-1].size > 1:
        return graph
    return (
        graph.resume(like).reshape(1).then(BoundedLinear(like.new_tensor([[0.0], [1.0]]))).graph()
    )


def cuts_at_one_half(graph: Graph) -> bool:
    """Whether the one output is a probability, so that class 1 begins at 0.5 and not at 0."""
    node = graph.nodes[graph.before_reshapes(graph.output)]
    return isinstance(node.layer, BoundedSigmoid) and node.size == 1
