"""How far above zero a computed margin has to be, so that rounding cannot explain it."""

from __future__ import annotations

import torch
from torch import Tensor

from .._bounds import Bounds
from .._graph.graph import Graph
from .._layers.base import AffineLayer
from .._layers.rows import Rows
from .._regions import InputSet
from .._tensors import halves
from .substitution import pull_back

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
    # The terms that a node sums, and those since the last activation that it has inherited.
    terms, inherited = list(sizes), list(sizes)
    for index, node in enumerate(graph.nodes):
        if isinstance(node.layer, AffineLayer):
            both = node.layer.magnitude(*(torch.cat([sizes[i], inherited[i]]) for i in node.inputs))
            terms[index], inherited[index] = (sizes[index] + half for half in halves(both, 0))
    total = region.center.new_zeros(batch, 2)

    def count(index: int, rows: Rows) -> None:
        total.add_(rows.holding(rows.values.abs()).dot(terms[index]))

    def through(index: int, rows: Rows) -> Rows:
        # A neuron that rounding alone could wake passes errors on.
        source = graph.source(index)
        blur = 16 * rounding * inherited[source]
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
