"""How far above zero a computed margin has to be, so that rounding cannot explain it."""

from __future__ import annotations

import torch
from torch import Tensor

from .._bounds import Bounds
from .._graph.graph import Graph
from .._layers.base import AffineLayer
from .._layers.rows import Rows
from .._propagation.substitution import pull_back
from .._regions import InputSet

_SAFETY = 2.0


def rounding_allowance(graph: Graph, region: InputSet) -> Tensor:
    """``[batch]``: the machine epsilon times the size of all the terms that go into the outputs.

    This is the first-order bound in which every rounding error in every layer pushes the same way,
    taken at the region's centre and two corners. Real errors mostly cancel, and are far smaller.
    """
    batch, rounding = len(region), torch.finfo(region.center.dtype).eps
    values = graph.values(torch.cat([region.center, region.lower, region.upper]))
    values = [value.unflatten(0, (3, batch)) for value in values]
    sizes = [value.abs().amax(0) for value in values]
    terms = list(sizes)
    for index, node in enumerate(graph.nodes):
        if isinstance(node.layer, AffineLayer):
            terms[index] = sizes[index] + node.layer.magnitude(*(sizes[i] for i in node.inputs))
    total = region.center.new_zeros(batch, 2)

    def count(index: int, rows: Rows) -> None:
        total.add_(rows.holding(rows.values.abs()).dot(terms[index]))

    def through(index: int, rows: Rows) -> Rows:
        # A neuron that rounding alone could wake passes errors on.
        source = nearest = graph.source(index)
        while (layer := graph.nodes[nearest].layer) and getattr(layer, "entrywise", False):
            nearest = graph.source(nearest)
        blur = (
            16
            * rounding
            * torch.maximum(
                terms[source],
                terms[nearest].flatten(1).amax(1).reshape(-1, *[1] * (terms[source].dim() - 1)),
            )
        )
        lower, upper = graph.activations[index].lines(
            Bounds(values[source].amin(0) - blur, values[source].amax(0) + blur)
        )
        steeper = torch.where(lower.slope.abs() > upper.slope.abs(), lower.slope, upper.slope)
        return rows.holding(rows.values * rows.align(steeper))

    # Two mixtures of all outputs stand in for every margin.
    size, shape = graph.nodes[-1].size, graph.nodes[-1].shape
    generator = torch.Generator().manual_seed(0)
    mixtures = torch.rand(2, size, generator=generator, device="cpu") * 2 - 1
    mixtures = (mixtures + mixtures.sign()).to(total.dtype).to(total.device)
    first = Rows(mixtures.reshape(2, *shape).expand(batch, 2, *shape), slice(None))
    last = pull_back(graph, {graph.output: first}, through, visit=count)
    assert last is not None
    count(0, last)
    allowance = _SAFETY * rounding * total.amax(1) + torch.finfo(total.dtype).tiny
    return allowance.nan_to_num(torch.inf, torch.inf)
