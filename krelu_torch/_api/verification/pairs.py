"""Rows that compare a network with itself at two inputs, as monotonicity does.

Such a row limits ``h(q) - h(p)``, where ``h`` is a sum of the network's inputs and outputs. If the
row can come arbitrarily near to holding, as at ``p = q``, then no bound on the two outputs rules it
out. But the change is a mean of ``g (q - p)`` over the slopes ``g`` on the way from ``p`` to ``q``.
So the row is never met if the slopes in each part of a box around both rule it out.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from krelu_torch._base.bounds import Bounds
from krelu_torch._base.resources import Budget
from krelu_torch._io.vnnlib.formulas import Case, End, Number, Row, size_of
from krelu_torch._io.vnnlib.substitution import Twins
from krelu_torch._model.inputs import InputSet
from krelu_torch._proof.crown.passes import Effort, Propagation

from .slopes import SIDES, NoSlopesError, Slopes, least_sum, product, total
from .witnesses import Replay, Witness

_BOXES_AT_ONCE = 256
# A search ends when it has halved each side of a box so often.
_MOST_HALVINGS = 14
# The parts of a step down a slope at which a witness is looked for.
_STEPS = tuple(4.0**-power for power in range(10))


class _Change(NamedTuple):
    """The ``row`` limits how a sum of variables changes from the first twin to the second."""

    row: Row
    twins: Twins
    #: The coefficients, by the first twin's variables.
    on_inputs: dict[int, Number]
    on_outputs: dict[int, Number]


class Pairs:
    """Rules out alternatives by slopes. It may come upon a ``witness`` instead."""

    def __init__(self, replay: Replay, budget: Budget) -> None:
        self._replay, self._network = replay, replay.network
        self._budget = budget
        #: Whether more work could have ruled out more.
        self.was_cut_short = False
        self.witness: Witness | None = None

    @cached_property
    def _slopes(self) -> Slopes | None:
        try:
            return Slopes(self._network.graph(precise=True))
        except NoSlopesError:
            return None

    def left_of(self, case: Case) -> Case:
        """The case without the alternatives that are proved not to be met."""
        if case.polytope is None or not (twins := self._replay.networks.twins):
            return case
        never_met: dict[Row, bool] = {}

        def fails(row: Row) -> bool:
            if row not in never_met:
                never_met[row] = any(self._is_never_met(case, c) for c in _changes(row, twins))
            return never_met[row]

        return replace(case, alternatives=[a for a in case.alternatives if not any(map(fails, a))])

    def _is_never_met(self, case: Case, change: _Change) -> bool:
        if self.witness is not None or self._slopes is None:
            return False
        like, (first, second) = self._network.like(precise=True), change.twins.inputs
        try:
            steps = _Steps.of(case, change.twins, like)
        except OverflowError:
            return False
        # The other networks' inputs do not matter, and stay at one point.
        lower, upper, own = case.lower.copy(), case.lower.copy(), slice(first.start, first.stop)
        lower[own] = np.minimum(case.lower[first], case.lower[second])
        upper[own] = np.maximum(case.upper[first], case.upper[second])
        waiting = like.new_tensor(np.array([[lower, upper]]))
        widths = waiting[0, 1] - waiting[0, 0]
        # An input that is fixed between two floats is not worth halving.
        widths = widths.masked_fill(widths <= 1e-9 * waiting[0].abs().amax(0), math.inf)
        graph = self._network.graph(precise=True)
        size = min(_BOXES_AT_ONCE, self._budget.fit(2 * SIDES * graph.total, like, caches=math.inf))
        while len(waiting):
            if self._budget.is_spent:
                self.was_cut_short = True
                return False
            waiting, boxes = waiting[:-size], waiting[-size:]
            boxes = self._open(change, steps, boxes)
            if not len(boxes):
                continue
            sides, axes = ((boxes[:, 1] - boxes[:, 0]) / widths).max(1)
            if self._is_met_nearby(case, change, steps, boxes):
                return False
            if not float(sides.min()) > 2**-_MOST_HALVINGS:
                return False
            waiting = torch.cat([waiting, _halves(boxes, axes)])
        return True

    def _open(self, change: _Change, steps: _Steps, boxes: Tensor) -> Tensor:
        """The boxes whose slopes do not rule the row out."""
        assert self._slopes is not None
        limit = End.at(change.row.limit, strict=False)

        def is_closed(own: Tensor, intermediate: dict[int, Bounds]) -> Tensor:
            least, is_above = steps.least(self._bounds(change, own, intermediate))
            return (least > limit.inner) | ((is_above | change.row.strict) & (least >= limit.outer))

        sides = (side.reshape(len(boxes), *self._network.input_shape) for side in boxes.unbind(1))
        passed = Propagation(self._network.graph(precise=True), InputSet.box(*sides), self._budget)
        intermediate = passed.run(Effort.UNSTABLE).intermediate
        left = ~is_closed(boxes, intermediate)
        boxes = boxes[left]
        few, copied = self._slopes.by_sides(
            {
                index: Bounds(lower[left], upper[left])
                for index, (lower, upper) in intermediate.items()
            }
        )
        if not len(few):
            return boxes
        closed = is_closed(boxes[few].repeat_interleave(SIDES, 0), copied).reshape(-1, SIDES).all(1)
        return boxes[left.new_ones(len(boxes)).index_put((few,), ~closed)]

    def _bounds(self, change: _Change, boxes: Tensor, intermediate: dict[int, Bounds]) -> Bounds:
        """The slopes of the row's sum along the first twin's inputs."""
        assert self._slopes is not None
        graph, own = self._network.graph(precise=True), change.twins.inputs[0]
        self._budget.spend(graph.pass_work(boxes, 8 * len(boxes), effort=20))
        on_inputs, on_outputs = (
            _enclosed(factors, boxes.new_zeros(len(boxes), graph.nodes[index].size))
            for factors, index in ((change.on_inputs, 0), (change.on_outputs, -1))
        )
        slopes = total(self._slopes.bounds(on_outputs, intermediate), on_inputs)
        return Bounds(*(side[:, own.start : own.stop] for side in slopes))

    def _is_met_nearby(self, case: Case, change: _Change, steps: _Steps, boxes: Tensor) -> bool:
        """Whether the slope at a point of one of the ``boxes`` would meet the row.

        A step along that slope is tried as a witness.
        """
        graph = self._network.graph(precise=True)
        # A centre often lies on a kink, where there is no one slope.
        uneven = boxes.new_tensor(np.random.default_rng(0).uniform(0.3, 0.7, boxes.shape[2]))
        points = torch.lerp(boxes[:, 0], boxes[:, 1], uneven)
        values = graph.values(points)
        inputs = {index: values[graph.source(index)] for index in graph.activations}
        slopes = self._bounds(change, points, {i: Bounds(x, x) for i, x in inputs.items()})
        middle = (slopes.lower + slopes.upper) / 2
        downhill = torch.where(middle > 0, *steps.bounds)
        excess = (middle * downhill).sum(1) - change.row.nearest[1]
        is_strict = steps.least(slopes)[1] | change.row.strict
        least, best = excess.masked_fill(is_strict & (excess == 0), math.inf).min(0)
        if not float(least) <= 0:
            return False
        step, (first, second) = downhill[best].cpu().numpy(), change.twins.inputs
        centre, point = points[best].cpu().numpy()[first], (case.lower + case.upper) / 2
        for part in _STEPS:
            ends = centre - part * step / 2, centre + part * step / 2
            point[first], point[second] = ends
            self.witness = self._replay(case, torch.from_numpy(point))
            if self.witness is not None:
                break
            self._budget.check()
        return True


class _Steps(NamedTuple):
    """``bounds`` on the second twin's inputs less the first's, and where those are never zero."""

    bounds: Bounds
    positive: Tensor
    negative: Tensor

    @staticmethod
    def of(case: Case, twins: Twins, like: Tensor) -> _Steps:
        assert case.polytope is not None and case.ends is not None
        # The upper limits on differences, each with whether it is closed.
        limits: dict[tuple[int, int], tuple[Number, bool]] = {}
        for pair in zip(*twins.inputs, strict=True):
            for i, j in (pair, pair[::-1]):
                limits[i, j] = case.ends[i, True].exact + case.ends[j, False].exact, True
        for row in case.polytope.rows:
            if len(row.terms) == 2 and row.terms[0][1] == -row.terms[1][1]:
                ((_, j), _), ((_, i), factor) = sorted(row.terms, key=lambda term: term[1])
                if (i, j) in limits:
                    own = Fraction(row.limit, size_of(factor)), not row.strict
                    limits[i, j] = min(limits[i, j], own)
        pairs = list(zip(*twins.inputs, strict=True))
        back, ahead = [limits[i, j] for i, j in pairs], [limits[j, i] for i, j in pairs]
        lower, upper = (
            like.new_tensor([End.at(limit, False).outer for limit, _ in own])
            for own in (back, ahead)
        )
        positive, negative = (
            like.new_tensor([limit == (0, False) for limit in own]).bool() for own in (back, ahead)
        )
        return _Steps(Bounds(-lower, upper), positive, negative)

    def least(self, slopes: Bounds) -> tuple[Tensor, Tensor]:
        """A lower bound on the change for each box, and whether the change is always above it."""
        is_above = (self.positive & (slopes.lower > 0)) | (self.negative & (slopes.upper < 0))
        return least_sum(product(slopes, self.bounds).lower), is_above.any(1)


def _changes(row: Row, every: Sequence[Twins]) -> Iterator[_Change]:
    if row.joins_inputs:
        return
    for twins in every:
        factors = dict(row.terms)
        own: dict[str, dict[int, Number]] = {"X": {}, "Y": {}}
        for kind, index in list(factors):
            first, second = twins.inputs if kind == "X" else twins.outputs
            if index in second:
                partner = first[second.index(index)]
                if factors.get((kind, partner)) == -factors[kind, index]:
                    own[kind][partner] = factors.pop((kind, index))
                    del factors[kind, partner]
        if not factors:
            yield _Change(row, twins, own["X"], own["Y"])


def _enclosed(factors: dict[int, Number], zeros: Tensor) -> Bounds:
    lower, upper = zeros.clone(), zeros.clone()
    for index, factor in factors.items():
        end = End.at(factor, False)
        lower[:, index], upper[:, index] = end.inner, end.outer
    return Bounds(lower, upper)


def _halves(boxes: Tensor, axes: Tensor) -> Tensor:
    """Each of ``[boxes, 2, inputs]`` in two that cover it."""
    along = axes[:, None] == torch.arange(boxes.shape[2], device=boxes.device)
    lower, upper = boxes.unbind(1)
    middle = torch.lerp(lower, upper, 0.5).clamp(lower, upper)
    below = torch.stack([lower, torch.where(along, middle, upper)], 1)
    above = torch.stack([torch.where(along, middle, lower), upper], 1)
    return torch.stack([below, above], 1).flatten(0, 1)
