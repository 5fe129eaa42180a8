"""CROWN (Zhang et al., 2018), or DeepPoly (Singh et al., 2019a): bounds by back-substitution.

To bound ``c . z`` from below for a node ``z``, the rows ``c`` are carried back to rows ``a`` on the
input. An affine layer applies its transpose, and an activation its envelope, which adds to a
``loss``. On a box, and but for rounding,

    c . z  >=  c . reference(z)  -  |a| . radius  -  loss.

On an l_p ball, ``eps`` times the dual norm of ``a`` replaces ``|a| . radius``. The references are
the region's centre, run through the network with each activation replaced by the line midway
between its two. So no bias has to be carried along with the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from krelu_torch._base.bounds import Bounds, middle_and_radius, radius_around
from krelu_torch._base.norms import length, steepest_descent
from krelu_torch._base.resources import Budget, recomputing
from krelu_torch._base.rounding import gamma, grown, up
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.inputs import InputSet
from krelu_torch._model.layers.base import AffineLayer
from krelu_torch._model.layers.rows import Rows

from ..intervals import FEW, scaled
from ..objectives import Objective
from .chain import Chain, is_worth_chaining
from .envelopes import Envelope, envelope_of
from .reference import References
from .walking import counting, in_pieces, pull_back, seed


class Route(NamedTuple):
    """How rows go back."""

    #: Whether they also give a looser bound on their other side, which needs a box for a region.
    both_sides: bool = False
    #: They end at the activations up to this node, and lose all that they can reach on those boxes.
    anchor: int = 0
    #: They leave the graph for the chain at the activations up to this node.
    chained: int = 0
    #: It sees the rows on each node of the graph.
    visit: Callable[[int, Rows], None] = lambda index, rows: None


_TO_THE_INPUT = Route()


def references_for(graph: Graph, region: InputSet) -> References:
    references = References(graph, 0, region.center[:, None], region.radius[:, None])
    references.multiplies(
        region.radius if region.unit is None else region.radius / region.unit, FEW
    )
    return references


class BackSubstitution:
    """CROWN on one region. Activations are given their envelopes in order, by ``relax``."""

    def __init__(self, graph: Graph, region: InputSet, budget: Budget) -> None:
        self.graph, self.region, self.budget = graph, region, budget
        self.envelopes: dict[int, Envelope] = {}

    @cached_property
    def references(self) -> References:
        return references_for(self.graph, self.region)

    def relax(self, index: int, inputs: Bounds, outputs: Bounds, parallel: bool) -> None:
        """Replaces an activation by its envelope on the intermediate bounds ``inputs``."""
        self.envelopes[index] = envelope_of(self.references, index, inputs, parallel)
        self.references.place(index, self.envelopes[index].value, outputs)

    @cached_property
    def _last_box(self) -> int:
        """The last of the leading entrywise layers. Up to that node, a box stays a box."""
        nodes = self.graph.nodes
        for index, node in enumerate(nodes[1:], 1):
            alone = all(min(later.inputs) >= index for later in nodes[index + 1 :])
            entrywise = isinstance(node.layer, AffineLayer) and node.layer.entrywise
            if not (entrywise and alone and node.shape):
                return index - 1
        return self.graph.output

    @cached_property
    def chain(self) -> Chain | None:
        if not is_worth_chaining(self.graph, self.region.center, len(self.region)):
            return None
        origin = self._last_box if self.region.is_box else 0
        return Chain(self.references, self.envelopes, origin, self.region.is_box, self.budget)

    def substitute(
        self, pending: dict[int, Rows], stop: int = 0, route: Route = _TO_THE_INPUT
    ) -> tuple[Rows | None, Tensor | float]:
        """Carries the ``pending`` rows, given by node, back to the node ``stop``.

        Returns any rows that get there, and the sum of the losses on the way.
        """
        loss: Tensor | float = 0.0
        count, entering = counting(self.graph, self.budget), dict[int, Rows]()

        def through(index: int, rows: Rows) -> Rows | None:
            nonlocal loss
            if index <= route.chained:
                entering[index] = rows
                return None
            if index <= route.anchor:
                terms = rows.width + len(self.envelopes) + FEW
                loss = loss + grown(rows.size_at(self.references.reach(index)), terms)
                return None
            rows, lost = self.envelopes[index].through(rows, route.both_sides)
            loss = loss + lost
            return rows

        def visit(index: int, rows: Rows) -> None:
            count(index, rows)
            route.visit(index, rows)

        if (rows := pull_back(self.graph, pending, through, stop, visit)) is not None:
            route.visit(stop, rows)
        if not entering:
            return rows, loss
        assert self.chain is not None
        entering |= {} if rows is None else {stop: rows}
        rows, lost = self.chain.substitute(entering, route.both_sides, route.anchor)
        return rows, loss + lost

    def deviation(self, pending: dict[int, Rows], route: Route = _TO_THE_INPUT) -> Tensor:
        """``[1, tiles, rows]``: how far the rows can get below their value at the reference.

        The error of their own node is not included. With ``both_sides``, a second entry says how
        far they can get above it.
        """
        region, first, both_sides = (
            self.region,
            next(iter(pending.values())).values,
            route.both_sides,
        )
        assert region.is_box or not both_sides
        stop = min(self._last_box, *pending) if region.is_box else 0
        rows, loss = self.substitute(pending, stop, route)
        if rows is None:
            return first.new_zeros(1 + both_sides, *first.shape[:2]) + loss
        if region.is_box:
            on_box = rows.size_at(self.references.reach(stop)).expand(1 + both_sides, -1, -1)
            return (grown(on_box, rows.width + 1) if self.graph.proved else on_box) + loss
        room, weight = None, rows.values
        if region.cut:
            room = Bounds(*(rows.align(side[:, None]).flatten(2) for side in region.room))
        if region.unit is not None:
            weight = weight * rows.align(region.unit[:, None])
        eps = region.eps[rows.owner][:, None, None]
        return steepest_descent(weight.flatten(2), eps, region.norm, room)[0][None] + loss

    def neuron_bounds(self, node: int, deviations: Tensor) -> Bounds:
        """Intermediate bounds, from ``deviations`` down and up: ``[batch, 2, *shape]``."""
        if self.graph.proved:
            error = self.references.error(node)
            error = error + self.references.floor.reshape(-1, *[1] * (error.dim() - 1))
            deviations = up(deviations + error[:, None])
        return self.references.around(node, deviations[:, 0], deviations[:, 1])

    def lower(self, node: int, objective: Objective) -> Tensor:
        """``[batch, rows]``: CROWN's lower bounds on an objective of the ``node``."""

        def deviation(part: Objective, images: slice) -> Tensor:
            return self.deviation(seed(self.graph, node, part, images))[0]

        kept = (
            objective.weight.shape[:2].numel() * self.graph.total * objective.weight.element_size()
        )
        work = recomputing(deviation, kept, self.budget.memory / 2)
        self.references.value(node)
        deviations = in_pieces(objective, self.graph.widest, self.budget, work)
        return self.references.lower(node, objective, deviations)

    def affine_lower(self, objective: Objective) -> tuple[Tensor, Tensor]:
        """``a`` ``[batch, rows, inputs]`` and ``b`` ``[batch, rows]``: objective >= a . x + b."""
        graph, center = self.graph, self.references.value(0)
        error = scaled(center.detach().abs(), gamma(graph.nodes[0].size + FEW, center.dtype))

        def work(part: Objective, images: slice) -> Tensor:
            rows, loss = self.substitute(seed(graph, graph.output, part, images))
            assert rows is not None
            own = grown(rows.holding(rows.values.detach()).size_at(error), rows.width)
            taken_off = ((rows.dot(center) + own)[None] + loss)[0]
            return torch.cat([rows.values.flatten(2), taken_off[..., None]], 2)

        both = in_pieces(objective, graph.widest, self.budget, work)
        return both[..., :-1], self.references.lower(graph.output, objective, both[..., -1])


def lower_on_box(
    graph: Graph, node: int, box: Bounds, objective: Objective, budget: Budget
) -> Tensor:
    """``[batch, rows]``: lower bounds from a ``box`` at a node that only affine layers follow."""
    middle, radius = middle_and_radius(box)
    if graph.proved:
        radius = up(radius_around(box, middle))

    def on_node(rows: Rows) -> Tensor:
        return grown(rows.size_at(radius), rows.width)

    return _lower_from(References(graph, node, middle, radius), node, on_node, objective, budget)


def lower_on_ball(
    graph: Graph, node: int, center: Tensor, radius: Tensor, objective: Objective, budget: Budget
) -> Tensor:
    """Like ``lower_on_box``, from an l_2 ball whose ``radius`` is ``[batch]``."""

    def on_node(rows: Rows) -> Tensor:
        sizes = length(rows.values.flatten(0, 1)).reshape(rows.values.shape[:2])
        return grown(sizes * radius[rows.owner, None], 1)

    reach = radius.reshape(-1, *[1] * (center.dim() - 1)).expand_as(center)
    return _lower_from(References(graph, node, center, reach), node, on_node, objective, budget)


def _lower_from(
    references: References,
    node: int,
    on_node: Callable[[Rows], Tensor],
    objective: Objective,
    budget: Budget,
) -> Tensor:
    graph = references.graph

    def deviation(part: Objective, images: slice) -> Tensor:
        pending = seed(graph, graph.output, part, images)
        if min(pending) < node:
            dense = part.dense(graph.nodes[-1].size)
            pending = {graph.output: Rows(dense.unflatten(2, graph.nodes[-1].shape), images)}
        rows = pull_back(graph, pending, lambda index, rows: None, node)
        assert rows is not None
        return on_node(rows)

    width = max(later.size for later in graph.nodes[node:])
    return references.lower(graph.output, objective, in_pieces(objective, width, budget, deviation))
