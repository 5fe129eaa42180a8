"""Scores the inputs of a box for splitting, by their part in what CROWN's lines lose."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from krelu_torch._model.layers.rows import Rows
from krelu_torch._proof.crown.backsubstitution import BackSubstitution, Route
from krelu_torch._proof.crown.walking import seed
from krelu_torch._proof.objectives import Objective

# A gap also widens all bounds after it, so an activation counts this much less than the one before.
_LATER = 0.5


def input_scores(linear: BackSubstitution, objective: Objective, inputs: Tensor) -> Tensor:
    """``[batch, len(inputs)]``: the part that these flat ``inputs`` have in one row's loss.

    A neuron loses its gap times its coefficient. That is divided by how far each input moves it.
    """
    graph, radius = linear.graph, linear.region.radius.flatten(1)
    losses = {}

    def note(index: int, rows: Rows) -> None:
        if index in linear.envelopes:
            losses[index] = linear.envelopes[index].gaps(rows).flatten(1)

    linear.substitute(seed(graph, graph.output, objective, slice(None)), route=Route(visit=note))
    # The first step is zero. It picks up the layers' constants, so that they can be taken off.
    axes = inputs[:, None] == torch.arange(radius.shape[1], device=inputs.device)
    steps = F.pad(radius[:, None] * axes, (0, 0, 1, 0))
    values = [steps.reshape(-1, *graph.nodes[0].shape)]
    scores, weight = torch.zeros_like(steps[:, 1:, :1]), 1.0
    for index, node in enumerate(graph.nodes[1:], 1):
        if index not in linear.envelopes:
            values.append(node.layer.forward(*(values[source] for source in node.inputs)))
            continue
        moved = values[node.inputs[0]].unflatten(0, steps.shape[:2])
        moved = moved - moved[:, :1]
        values.append(linear.envelopes[index].moved(moved).flatten(0, 1))
        reach = moved[:, 1:].abs().flatten(2)
        each = losses[index] / reach.sum(1).clamp(min=1e-30)
        scores, weight = scores + weight * (reach @ each[..., None]), weight * _LATER
    linear.budget.spend(graph.pass_work(radius, steps.shape[:2].numel(), effort=5))
    return scores[..., 0].nan_to_num()
