"""One pass over the network that bounds the input of every activation, and then the objective."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from enum import Enum

import torch
from torch import Tensor

from .._bounds import Bounds, LinearBounds, finite_or_vacuous, middle_and_radius
from .._graph.graph import Graph
from .._layers.base import Activation, AffineLayer
from .._layers.rows import Rows
from .._regions import InputSet
from .._resources import Budget
from .neurons import neuron_falls
from .objectives import Objective
from .substitution import Linearisation, in_pieces, pull_back, seed


class Effort(Enum):
    """Which inner neurons get a back-substitution. The others keep their intervals."""

    NONE = 0
    UNSTABLE = 1
    ALL = 2


class _Shape(Enum):
    """What is known of the set of values that a node takes."""

    BOX = 0  # exactly its intervals
    TIGHT = 1  # affine in the input, and it touches its intervals
    AFFINE = 2
    ANY = 3


@dataclass
class Propagation:
    """Bounds for a batch of regions. ``inner`` holds those on each activation's input.

    Bounds that are in ``inner`` beforehand are kept where they are the tighter ones.
    """

    graph: Graph
    region: InputSet
    budget: Budget
    inner: dict[int, Bounds] = field(default_factory=dict)

    def run(self, effort: Effort, *, lines: bool = True, parallel: bool = False) -> Propagation:
        """Without ``lines``, only ``interval_lower`` may follow."""
        graph, region = self.graph, self.region
        self.linear = Linearisation(graph, region, self.budget)
        self._intervals = {0: Bounds(region.lower[:, None], region.upper[:, None])}
        shapes = [_Shape.BOX if region.is_box else _Shape.AFFINE]
        readers = Counter(source for node in graph.nodes for source in node.inputs)
        self._last = self._last_mixing_input()
        for index, node in enumerate(graph.nodes[1:], 1):
            self.budget.check()
            known = max((shapes[source] for source in node.inputs), key=lambda shape: shape.value)
            if isinstance(node.layer, Activation):
                # On a ball even IBP takes the first layer's bounds from the dual norm.
                ball = known is _Shape.AFFINE and not region.is_box
                wanted = Effort.ALL if ball else Effort.NONE if known.value < 2 else effort
                bounds = self._bound_input(index, node.layer, wanted)
                if lines:
                    self.linear.relax(index, *node.layer.lines(bounds, parallel))
                known = _Shape.ANY
            elif known.value < 2 and not (node.layer.entrywise and len(node.inputs) == 1):
                alone = known is _Shape.BOX and len(node.inputs) == 1
                known = _Shape.TIGHT if alone else _Shape.AFFINE
            shapes.append(known)
            self._intervals[index] = node.layer.interval(*(self._intervals[i] for i in node.inputs))
            readers.subtract(node.inputs)
            for source in set(node.inputs):
                if not readers[source] and source != self._last:
                    del self._intervals[source]
        return self

    def _bound_input(self, index: int, layer: Activation, effort: Effort) -> Bounds:
        """Records the tightest bounds on an activation's input, and returns those for its lines.

        CROWN's choice of slope does not improve steadily with the bounds. So that the result is
        never worse than CROWN as published, the lines leave out what only the intervals know.
        """
        source = self.graph.source(index)
        bounds = drawn = self._intervals[source]
        if index in self.inner:
            bounds = drawn = _intersection(bounds, self.inner[index])
        if effort is not Effort.NONE:
            anchor = self.linear.anchor(source)
            wanted = layer.unstable(bounds) | (effort is Effort.ALL)
            # The anchor is within the bounds to come, so it shows which side could prove a neuron
            # stable. The other side is needed only if that fails.
            down = ~layer.unstable(Bounds(anchor, torch.maximum(anchor, bounds.upper)))
            sides = torch.stack([down, ~down], 1)
            falls = neuron_falls(self.linear, source, sides & wanted[:, None])
            if effort is not Effort.ALL:
                wanted = wanted & layer.unstable(Bounds(anchor - falls[:, 0], anchor + falls[:, 1]))
            falls = torch.minimum(
                falls, neuron_falls(self.linear, source, ~sides & wanted[:, None])
            )
            found = Bounds(anchor - falls[:, 0], anchor + falls[:, 1])
            bounds = _intersection(bounds, found)
            usable = (falls < math.inf).all(1)
            drawn = Bounds(
                *(torch.where(usable, *pair) for pair in zip(found, bounds, strict=True))
            )
        drawn = bounds if index in self.inner else drawn
        self.inner[index] = self._intervals[source] = bounds
        return drawn

    def _last_mixing_input(self) -> int:
        """The node from which the output is one affine layer away, scaling and indexing aside."""
        index = self.graph.output
        while isinstance(layer := self.graph.nodes[index].layer, AffineLayer):
            if len(self.graph.nodes[index].inputs) > 1:
                break
            index = self.graph.source(index)
            if not (layer.entrywise or layer.rearranges):
                break
        return index

    def interval_lower(self, objective: Objective) -> Tensor:
        """``[batch, rows]`` by intervals, with the objective folded into the last layer."""
        graph = self.graph
        if not graph.activations:
            return finite_or_vacuous(self.linear.lower(graph.output, objective))
        radius = middle_and_radius(self._intervals[self._last])[1]

        def fall(part: Objective, images: slice) -> Tensor:
            pending = seed(graph, graph.output, part, images)
            if min(pending) < self._last:
                dense = part.dense(graph.nodes[-1].size)
                pending = {graph.output: Rows(dense.unflatten(2, graph.nodes[-1].shape), images)}
            rows = pull_back(graph, pending, lambda index, rows: None, self._last)
            assert rows is not None
            return rows.holding(rows.values.abs()).dot(radius)

        width = max(node.size for node in graph.nodes[self._last :])
        falls = in_pieces(objective, width, self.budget, fall)
        outputs = middle_and_radius(self._intervals[graph.output])[0]
        return finite_or_vacuous(objective.at(outputs) - falls)

    def lower(self, objective: Objective) -> Tensor:
        """``[batch, rows]`` by back-substitution, or by intervals where they do better."""
        substituted = finite_or_vacuous(self.linear.lower(self.graph.output, objective))
        return torch.maximum(substituted, self.interval_lower(objective))

    def affine_lower(self, objective: Objective) -> tuple[Tensor, Tensor]:
        """Affine functions below the objective: ``[batch, rows, inputs]`` and ``[batch, rows]``."""

        def work(part: Objective, images: slice) -> Tensor:
            rows, loss = self.linear.substitute(seed(self.graph, self.graph.output, part, images))
            bias = -rows.dot(self.linear.anchor(0)) - loss
            return torch.cat([rows.values.flatten(2), bias[..., None]], 2)

        both = in_pieces(objective, self.graph.widest, self.budget, work)
        bias = both[..., -1] + objective.at(self.linear.anchor(self.graph.output))
        return both[..., :-1], finite_or_vacuous(bias)

    def enclosure(self) -> LinearBounds:
        outputs = self.graph.nodes[-1].size
        every = Objective.entries(len(self.region), outputs, self.region.center)
        weight, bias = self.affine_lower(every.both_signs())
        weight = weight.reshape(*weight.shape[:2], *self.region.center.shape[1:])
        return LinearBounds(
            weight[:, :outputs], bias[:, :outputs], -weight[:, outputs:], -bias[:, outputs:]
        )


def _intersection(one: Bounds, other: Bounds) -> Bounds:
    """A bound that overflowed gives way to the other. Ends that rounding crossed are swapped."""
    lower = torch.maximum(one.lower, finite_or_vacuous(other.lower))
    upper = torch.minimum(one.upper, other.upper.nan_to_num(math.inf, math.inf, math.inf))
    return Bounds(torch.minimum(lower, upper), torch.maximum(lower, upper))
