"""One pass over the network that bounds the input of every activation, and then the objective.

With intervals alone it is IBP (Gowal et al., 2018). With back-substitution for the objective it is
CROWN-IBP (Zhang et al., 2020), and with that for the unstable neurons too it is CROWN.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import Enum, IntEnum

import torch
from torch import Tensor

from krelu_torch._base.bounds import Bounds, LinearBounds, finite_or_vacuous, without_overflow
from krelu_torch._base.resources import Budget
from krelu_torch._base.tensors import halves
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.inputs import InputSet
from krelu_torch._model.layers.base import Activation, AffineLayer

from ..intervals import enclose, spoilt_outputs
from ..l2.balls import Balls
from ..objectives import Objective
from .anchors import Anchors
from .backsubstitution import BackSubstitution, lower_on_ball, lower_on_box
from .centred import centred_step
from .neurons import neuron_deviations
from .relevance import LARGEST_IGNORED, relevant_inputs


class Effort(Enum):
    """Which intermediate neurons get a back-substitution. The others keep their intervals."""

    NONE = 0
    UNSTABLE = 1
    ALL = 2


class _Shape(IntEnum):
    """What is known of the set of values that a node takes, from the most to the least."""

    BOX = 0  # exactly its intervals
    TIGHT = 1  # affine in the input, and it touches its intervals
    AFFINE = 2
    ANY = 3


@dataclass
class Propagation:
    """Bounds for a batch of regions. ``intermediate`` holds those on each activation's input.

    Bounds that are in ``intermediate`` beforehand are kept where they are the tighter ones. So are
    the ``limits`` on any node.
    """

    graph: Graph
    region: InputSet
    budget: Budget
    intermediate: dict[int, Bounds] = field(default_factory=dict)
    limits: dict[int, Bounds] = field(default_factory=dict)

    def run(
        self, effort: Effort, *, lines: bool = True, parallel: bool = False, reserve: float = 0.0
    ) -> Propagation:
        """Without ``lines``, only ``interval_lower`` may follow. ``parallel`` ones are Fast-Lin's.

        Neurons get no more rows once only ``reserve`` seconds are left, so that the pass can end.
        """
        self._for_rows = replace(self.budget, deadline=self.budget.deadline - reserve)
        graph, region = self.graph, self.region
        self.linear = BackSubstitution(graph, region, self.budget)
        self._intervals = {0: Bounds(region.lower[:, None], region.upper[:, None])}
        shapes = [_Shape.BOX if region.is_box else _Shape.AFFINE]
        readers = graph.readers.copy()
        undefined: dict[int, Tensor] = {}
        self._last = self._last_mixing_input()
        # References are placed in order, so IBP on a ball needs lines as far as it takes rows back.
        relaxed = (
            graph.output if lines else 0 if region.is_box else _last_first_activation(graph) - 1
        )
        self._relevant = relevant_inputs(graph, region.center) if effort is Effort.UNSTABLE else {}
        # Only a large network has these masks, and only there could anchors pay.
        self._anchors = Anchors(graph) if self._relevant else None
        for index, node in enumerate(graph.nodes[1:], 1):
            self.budget.check()
            known = max(shapes[source] for source in node.inputs)
            if isinstance(node.layer, Activation):
                # On a ball even IBP takes the first layer's bounds from the dual norm.
                ball = known is _Shape.AFFINE and not region.is_box
                wanted = Effort.ALL if ball else Effort.NONE if known <= _Shape.TIGHT else effort
                bounds = self._bound_input(index, node.layer, wanted)
                known = _Shape.ANY
                if (mask := node.layer.undefined(self.intermediate[index])) is not None:
                    undefined[index] = mask
            elif known <= _Shape.TIGHT and not (node.layer.entrywise and len(node.inputs) == 1):
                alone = known is _Shape.BOX and len(node.inputs) == 1
                known = _Shape.TIGHT if alone else _Shape.AFFINE
            shapes.append(known)
            if lines and known <= _Shape.TIGHT and not node.layer.free_of_rounding:
                # The same box as the intervals', with less rounding.
                self._intervals[index] = self.linear.references.box(index)
            else:
                inputs = [self._intervals[source] for source in node.inputs]
                self._intervals[index] = (
                    enclose(graph, index, inputs)
                    if graph.proved or relaxed
                    else centred_step(node.layer, inputs)
                )
            if index in self.limits:
                own = without_overflow(self._intervals[index])
                self._intervals[index] = _intersection(own, self.limits[index])
            if graph.deployed is not None:
                # What overflows may turn into NaN, which a later ReLU would seem to get rid of.
                ends = self._intervals[index]
                undefined[index] = undefined.get(index, False) | ~(
                    ends.upper - ends.lower < math.inf
                )
            if index <= relaxed and isinstance(node.layer, Activation):
                self.linear.relax(index, bounds, self._intervals[index], parallel)
            readers.subtract(node.inputs)
            for source in set(node.inputs):
                if not readers[source] and source != self._last:
                    del self._intervals[source]
        work = graph.pass_work(region.center, 2 * len(region), effort=40 if lines else 15)
        self.budget.spend(work)
        self._spoilt = spoilt_outputs(graph, undefined, region.center)
        return self

    def _bound_input(self, index: int, layer: Activation, effort: Effort) -> Bounds:
        """Records the tightest bounds on an activation's input, and returns those for its lines.

        CROWN's choice of slope does not improve steadily with the bounds. So that the result is
        never worse than CROWN as published, a hinge's lines leave out what only the intervals know.
        """
        source = self.graph.source(index)
        bounds = self._intervals[source]
        bounds = without_overflow(bounds) if self.graph.proved else bounds
        if index in self.intermediate:
            bounds = _intersection(bounds, self.intermediate[index])
        drawn = None
        if effort is not Effort.NONE:
            bounds, found = self._by_rows(index, layer, bounds, effort)
            if layer.flips_slopes and index not in self.intermediate:
                usable = found.upper - found.lower < math.inf
                drawn = Bounds(
                    *(torch.where(usable, *pair) for pair in zip(found, bounds, strict=True))
                )
        self.intermediate[index] = self._intervals[source] = bounds
        return drawn or bounds

    def _by_rows(
        self, index: int, layer: Activation, bounds: Bounds, effort: Effort
    ) -> tuple[Bounds, Bounds]:
        """The ``bounds`` after back-substitution, and what its whole rows have found alone."""
        linear, source = self.linear, self.graph.source(index)
        reference = linear.references.value(source)
        wanted = layer.unstable(bounds) | (effort is Effort.ALL)
        if effort is Effort.UNSTABLE and index in self._relevant:
            is_huge = ~(bounds.upper - bounds.lower < LARGEST_IGNORED)
            wanted = wanted & (self._relevant[index] | is_huge)
        # The reference is within the bounds to come, so it shows which side could prove a
        # neuron stable. The other side is needed only if that fails.
        down = ~layer.unstable(Bounds(reference, torch.maximum(reference, bounds.upper)))
        sides = torch.stack([down, ~down], 1)
        # A rough bound on a stable neuron's far side comes with the same row. It tightens the
        # next intervals, which then leave fewer rows, and the error terms.
        both_sides = effort is Effort.UNSTABLE and self.graph.proved and self.region.is_box

        def rows(chosen: Tensor, both_sides: bool, anchor: int = 0) -> Tensor:
            return neuron_deviations(linear, source, chosen, self._for_rows, both_sides, anchor)

        def within(deviations: Tensor) -> Bounds:
            return _intersection(bounds, linear.neuron_bounds(source, deviations))

        first_rows, anchors = wanted, self._anchors if both_sides else None
        if anchors is not None:
            live = layer.is_live(reference) & self._relevant.get(index, False)
            doubtful, further = _mean_counts(wanted, live & ~wanted)
            whole = live & anchors.is_due(index, doubtful, further)
            if anchor := anchors.stop_for(index):
                near, far = rows(sides & (wanted & ~whole)[:, None], True, anchor)
                bounds = within(torch.minimum(near, far.flip(1)))
                wanted = wanted & layer.unstable(bounds)
            first_rows = wanted | whole
        first, left = rows(sides & first_rows[:, None], both_sides), wanted
        if effort is not Effort.ALL:
            wanted = wanted & layer.unstable(linear.neuron_bounds(source, first[0]))
        deviations = torch.minimum(first[0], rows(~sides & wanted[:, None], False)[0])
        if both_sides:
            bounds = within(first[1].flip(1))
        if anchors is not None:
            anchors.note(index, (doubtful, *_mean_counts(left & ~whole, wanted)), bool(whole.any()))
        found = linear.neuron_bounds(source, deviations)
        return _intersection(bounds, found), found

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
        lower = self._interval_lower(objective)
        if self._spoilt is None:
            return lower
        reads = Objective(objective.weight.detach().abs().sign(), objective.index)
        return lower.masked_fill(reads.at(self._spoilt.to(lower.dtype)) > 0, -math.inf)

    def _interval_lower(self, objective: Objective) -> Tensor:
        graph, last = self.graph, self._last
        if not graph.activations:
            return self.linear.lower(graph.output, objective)
        lower = lower_on_box(graph, last, self._intervals[last], objective, self.budget)
        if objective.index is None or objective.index.shape[2] > 1:
            return lower
        # An output's own interval keeps what is exact, such as that a ReLU is not negative.
        low, high = (
            s.flatten(1).gather(1, objective.index[..., 0]) for s in self._intervals[graph.output]
        )
        weight = objective.weight[..., 0]
        own = torch.where(weight == 1, low, torch.where(weight == -1, -high, -math.inf))
        return torch.where(finite_or_vacuous(own) > lower, own, lower)

    def output_interval(self) -> Bounds:
        lower, upper = without_overflow(self._intervals[self.graph.output])
        if self._spoilt is None:
            return Bounds(lower, upper)
        return Bounds(
            lower.masked_fill(self._spoilt, -math.inf), upper.masked_fill(self._spoilt, math.inf)
        )

    def ball_lower(self, balls: Balls, objective: Objective) -> Tensor:
        """``[batch, rows]`` by the ball before the last layer, or by intervals if better."""
        lower, last = self.interval_lower(objective), self._last
        if last not in balls.radius:
            return lower
        ball = balls.center[last], balls.radius[last]
        return lower.maximum(lower_on_ball(self.graph, last, *ball, objective, self.budget))

    def lower(self, objective: Objective) -> Tensor:
        """``[batch, rows]`` by back-substitution, or by intervals where they do better."""
        substituted = self.linear.lower(self.graph.output, objective)
        return torch.maximum(substituted, self.interval_lower(objective))

    def outputs(self) -> Bounds:
        """``[batch, outputs]``."""
        every = Objective.entries(len(self.region), self.graph.nodes[-1].size, self.region.center)
        lower, negated = halves(self.lower(every.both_signs()), 1)
        return Bounds(lower, -negated)

    def enclosure(self) -> LinearBounds:
        outputs = self.graph.nodes[-1].size
        every = Objective.entries(len(self.region), outputs, self.region.center)
        weight, bias = self.linear.affine_lower(every.both_signs())
        weight = weight.reshape(*weight.shape[:2], *self.region.center.shape[1:])
        return LinearBounds(
            weight[:, :outputs], bias[:, :outputs], -weight[:, outputs:], -bias[:, outputs:]
        )


def _last_first_activation(graph: Graph) -> int:
    """The last of the activations whose input is an affine function of the network's input."""
    affine, last = {0}, 0
    for index, node in enumerate(graph.nodes[1:], 1):
        if affine.issuperset(node.inputs):
            if isinstance(node.layer, Activation):
                last = index
            else:
                affine.add(index)
    return last


def _mean_counts(one: Tensor, other: Tensor) -> tuple[float, float]:
    counts = torch.stack([one.sum(), other.sum()]).tolist()
    return counts[0] / len(one), counts[1] / len(one)


def _intersection(one: Bounds, other: Bounds) -> Bounds:
    """If ``other`` has overflowed, it gives way."""
    other = without_overflow(other)
    return Bounds(torch.maximum(one.lower, other.lower), torch.minimum(one.upper, other.upper))
