"""Back-substitution: the lower bound of a linear function of a node, through all layers before it.

Everything is measured from an *anchor*: the region's centre, run through the network with each
activation replaced by the line midway between its two. Deviations from the anchor pass through
affine layers with no constant, and through an activation with an error of at most its gap.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._bounds import Bounds
from .._graph.graph import Graph
from .._layers.base import AffineLayer, Line
from .._layers.rows import Rows
from .._norms import steepest_descent
from .._regions import InputSet
from .._resources import Budget, recomputing
from .._tensors import slices
from .objectives import Objective


@dataclass(frozen=True)
class Band:
    """An activation's lines, as their middle and half their difference, around the anchor.

    ``|dz - slope dx| <= spread dx + gap`` for deviations ``dx`` and ``dz`` of input and output.
    """

    slope: Tensor
    spread: Tensor
    gap: Tensor


def pull_back(
    graph: Graph,
    pending: dict[int, Rows],
    through: Callable[[int, Rows], Rows | None],
    stop: int = 0,
    visit: Callable[[int, Rows], None] | None = None,
) -> Rows | None:
    """Carries rows on any nodes back to the node ``stop``, through which all their paths go.

    ``through(node, rows)`` gives the rows on an activation's input for those on its output.
    """
    while pending and (index := max(pending)) > stop:
        rows, node = pending.pop(index), graph.nodes[index]
        if visit is not None:
            visit(index, rows)
        if isinstance(node.layer, AffineLayer):
            pulled: Any = node.layer.pull(rows, graph.input_shapes(index))
        else:
            pulled = [through(index, rows)]
        for source, part in zip(node.inputs, pulled, strict=True):
            if part is not None:
                pending[source] = pending[source] + part if source in pending else part
    return pending.get(stop)


def seed(graph: Graph, node: int, objective: Objective, owner: Tensor | slice) -> dict[int, Rows]:
    """The objective as rows, already behind the last layer if that is a matter of looking up."""
    node = graph.before_reshapes(node)
    layer, shape = graph.nodes[node].layer, graph.nodes[node].shape
    if objective.index is not None and isinstance(layer, AffineLayer):
        source = graph.source(node)
        values = None
        for index, weight in zip(
            slices(objective.index, 2), slices(objective.weight, 2), strict=True
        ):
            units = layer.pull_units(index, graph.nodes[source].shape)
            if units is None:
                break
            weight = weight.reshape(*weight.shape, *[1] * (units.dim() - 2))
            values = units * weight if values is None else torch.addcmul(values, units, weight)
        if values is not None:
            return {source: Rows(values, owner)}
    values = objective.dense(graph.nodes[node].size)
    return {node: Rows(values.reshape(*values.shape[:2], *shape), owner)}


@dataclass
class Linearisation:
    """A network with its activations replaced by bands, as far as they are known."""

    graph: Graph
    region: InputSet
    budget: Budget
    anchors: dict[int, Tensor] = field(default_factory=dict)
    bands: dict[int, Band] = field(default_factory=dict)

    def anchor(self, index: int) -> Tensor:
        """A node's value at the anchor. The activations before it must have their bands."""
        if not self.anchors:
            self.anchors[0] = self.region.center[:, None]
        for missing in self.graph.ancestors([index]) if index not in self.anchors else ():
            if missing not in self.anchors:
                node = self.graph.nodes[missing]
                self.anchors[missing] = node.layer.forward(*(self.anchors[i] for i in node.inputs))
        return self.anchors[index]

    def relax(self, index: int, lower: Line, upper: Line) -> None:
        x = self.anchor(self.graph.source(index))
        below, above = lower.at(x), upper.at(x)
        self.anchors[index] = middle = below.lerp(above, 0.5)
        slope = lower.slope.lerp(upper.slope, 0.5)
        self.bands[index] = Band(slope, upper.slope - slope, above - middle)

    @cached_property
    def _radii(self) -> list[Tensor]:
        """Those of the input box, and of the boxes that the first layers only scale it to."""
        radii, nodes = [self.region.radius[:, None]], self.graph.nodes
        for index, node in enumerate(nodes[1:], 1):
            alone = all(min(later.inputs) >= index for later in nodes[index + 1 :])
            if not (isinstance(node.layer, AffineLayer) and node.layer.entrywise and alone):
                break
            radii.append(node.layer.magnitude(radii[-1]))
        return radii

    def substitute(
        self,
        pending: dict[int, Rows],
        visit: Callable[[int, Rows], None] | None = None,
        stop: int = 0,
    ) -> tuple[Rows, Tensor | float]:
        """Rows on the node ``stop``, and what the activations' gaps take off: ``[tiles, rows]``."""
        loss: Tensor | float = 0.0

        def through(index: int, rows: Rows) -> Rows:
            nonlocal loss
            band, size = self.bands[index], rows.values.abs()
            loss = loss + rows.holding(size).dot(band.gap)
            values = rows.values * rows.align(band.slope)
            return rows.holding(values.addcmul_(size, rows.align(band.spread), value=-1))

        rows = pull_back(self.graph, pending, through, stop, visit)
        assert rows is not None
        return rows, loss

    def fall(
        self, pending: dict[int, Rows], visit: Callable[[int, Rows], None] | None = None
    ) -> Tensor:
        """How far the rows can fall below their value at the anchor: ``[tiles, rows]``."""
        region = self.region
        stop = min(len(self._radii) - 1, *pending) if region.is_box else 0
        rows, loss = self.substitute(pending, visit, stop)
        if visit is not None:
            visit(stop, rows)
        if region.is_box:
            # Rows that have passed an activation are nobody else's, and are the widest of all.
            spent = isinstance(loss, Tensor) and not rows.values.requires_grad
            size = rows.values.abs_() if spent else rows.values.abs()
            return rows.holding(size).dot(self._radii[stop]) + loss
        room, weight = None, rows.values
        if region.cut:
            room = Bounds(*(rows.align(side[:, None]).flatten(2) for side in region.room))
        if region.unit is not None:
            weight = weight * rows.align(region.unit[:, None])
        eps = region.eps[rows.owner][:, None, None]
        return steepest_descent(weight.flatten(2), eps, region.norm, room)[0] + loss

    def lower(self, node: int, objective: Objective) -> Tensor:
        """``[batch, rows]``."""

        def fall(part: Objective, images: slice) -> Tensor:
            return self.fall(seed(self.graph, node, part, images))

        kept = (
            objective.weight.shape[:2].numel() * self.graph.total * objective.weight.element_size()
        )
        work = recomputing(fall, kept, self.budget.memory / 2)
        falls = in_pieces(objective, self.graph.widest, self.budget, work)
        return objective.at(self.anchor(node)) - falls


def in_pieces(
    objective: Objective, width: int, budget: Budget, work: Callable[[Objective, slice], Tensor]
) -> Tensor:
    """Joins ``work(rows, images)`` over pieces of an objective; a row takes ``width`` numbers."""
    batch, count = objective.weight.shape[:2]
    fit = budget.fit(width, objective.weight)

    def some_images(images: slice) -> Tensor:
        def some_rows(rows: slice) -> Tensor:
            return work(objective.map(lambda t: t[images, rows]), images)

        if images.stop - images.start > 1:
            return some_rows(slice(None))
        return torch.cat(budget.pieces(count, fit, some_rows), 1)

    if not count:
        return objective.weight.new_zeros(batch, 0)
    return torch.cat(budget.pieces(batch, max(1, fit // count), some_images))
