"""A round of splitting neurons: tighten the intermediate bounds in order, then search the rows."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from krelu_torch._base.resources import Budget
from krelu_torch._base.tensors import halves
from krelu_torch._proof.dual.targets import OutputRows
from krelu_torch._proof.relaxation.blocks import Block
from krelu_torch._proof.relaxation.relaxation import Relaxation

from .. import tuning
from ..ascent.multipliers import TINY
from ..cuts.fan_in import FanInCuts
from ..cuts.kinds import KINDS
from ..problem import Problem
from ..query import Query
from .neurons import NeuronSearch
from .planning import Plan, probes_for
from .rows import RowSearch
from .unfinished import levels, unfinished_rows


class _Roots(NamedTuple):
    """What the roots of a block's bounds last had."""

    #: Their mean steps with fan-in cuts.
    steps: float = 0.0
    work: float = 0.0


class Rounds:
    """Searches a query's images together. With ``k`` above 1 it may use cuts."""

    def __init__(self, query: Query, k: int) -> None:
        self._query, self._k = query, k
        self._roots = defaultdict[int, _Roots](_Roots)
        #: The block before which fan-in cuts end. Keeping it spares making its cuts in each round.
        self._end_of_cuts = math.inf
        #: The search on the rows with which the latest round ended.
        self.latest: RowSearch | None = None

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self._query)

    @property
    def relaxation(self) -> Relaxation:
        """The tightest so far."""
        return self._problem.relaxation

    def run(self, budget: Budget) -> bool:
        """One round. It says whether nothing is left to try."""
        query, problem, began = self._query, self._problem, budget.meter.work
        rows, output = unfinished_rows(query), problem.relaxation.output
        cutting = self._k > 1 and budget.affords(tuning.LEAST_FOR_CUTS * len(query))
        self.latest, plan = None, None
        if problem.relaxation.before(output):
            if (probes := probes_for(problem, budget)) >= tuning.LEAST_PROBED:
                plan = self._plan(rows, probes)
            if cutting:
                self._choose_cuts(budget)
        if plan is not None:
            shares = _shares(plan)
            self._tighten_all(plan, shares, budget, cutting)
            # The roots can take more than their round, and the rows still get their part.
            least = min(shares[output], tuning.MOST_OVERRUN) * (budget.meter.work - began)
            budget = query.budget.allowing(max(budget.work, least))
        if not problem.relaxation.before(output):
            # The network is linear on the region, so one evaluation is exact.
            targets = OutputRows(problem.relaxation, rows)
            query.offer(problem.ascent(targets).minimiser())
            targets.record()
            return True
        self.latest = RowSearch(query, problem, rows)
        return self.latest.run(budget, self._k)

    def _plan(self, rows: Tensor, probes: int) -> Plan:
        query, problem = self._query, self._problem
        gap = (levels(query) - query.lower).gather(1, rows).nan_to_num(1, 1).clamp(min=TINY)
        # The rows furthest from their levels hold up the verdict.
        weight = (gap / gap.amax(1, keepdim=True)) ** 2
        targets = OutputRows(problem.relaxation, rows)
        plan = Plan(problem, targets, weight / weight.sum(1, True), probes)
        targets.record()
        return plan

    def _choose_cuts(self, budget: Budget) -> None:
        """Fan-in cuts go on the first blocks, as far as the round can afford to make them.

        They end before the first block whose bounds have become much tighter than its box.
        """
        problem, blocks = self._problem, self._problem.blocks_with(FanInCuts)
        left = max(tuning.SMALL_MAKING * len(self._query), tuning.MAKING_FRACTION * budget.usable)
        for i in problem.relaxation.before(problem.relaxation.output):
            is_new = i < self._end_of_cuts and i not in blocks and FanInCuts.suit(problem, i)
            if is_new and (work := problem.relaxation.fan_in_cost(i)[0]) <= left:
                blocks, left = blocks | {i}, left - work
        problem.use(FanInCuts, blocks)
        for i in sorted(blocks):
            cuts = problem.cuts_on(i, FanInCuts)
            if isinstance(cuts, FanInCuts) and cuts.fill(problem) < tuning.LEAST_FILL:
                self._end_of_cuts = i
                return problem.use(FanInCuts, [j for j in blocks if j < i])

    def _tighten_all(
        self, plan: Plan, shares: dict[int, float], budget: Budget, cutting: bool
    ) -> None:
        """Each block gets a part of what is left of the budget, by its share."""
        problem, shrunk = self._problem, 0.0
        steps = self._steps_for_all(plan, budget)
        for i in range(problem.relaxation.output):
            if i in shares and problem.relaxation.before(i):
                later = sum(own for j, own in shares.items() if j >= i)
                own, last = budget.fraction(shares[i] / (later + TINY)), self._roots[i]
                # With little more than its roots had, a block would only get the same bounds.
                is_due = own.affords(tuning.AGAIN * last.work) or shrunk > tuning.STALE
                if is_due or (self._has_cuts(i) and max(1, steps) > tuning.AGAIN * last.steps):
                    before = _looseness(problem.relaxation.blocks[i])
                    shrunk = 1 - _looseness(self._tighten(i, plan, own, steps)) / before
            for kind in KINDS if cutting else ():
                if not kind.follows_bounds:
                    problem.add(kind.make(problem, i))

    def _has_cuts(self, i: int) -> bool:
        problem = self._problem
        return not problem.blocks_with(FanInCuts).isdisjoint(problem.relaxation.before(i))

    def _steps_for_all(self, plan: Plan, budget: Budget) -> float:
        """The steps with cuts that the round affords the roots of all blocks alike.

        The plan knows only what splits gain. The first steps with cuts gain much more.
        """
        blocks = [i for i in plan.priority if i != self._problem.relaxation.output]
        step = sum(self._problem.step_work(plan.bounds(i)[0]) for i in blocks if self._has_cuts(i))
        return min(tuning.MOST_FOR_ALL, tuning.FOR_ROOTS * budget.usable / step - 1) if step else 0

    def _tighten(self, i: int, plan: Plan, budget: Budget, at_least: float) -> Block:
        """Searches the bounds that the plan names, and returns the block that has them."""
        problem, began, planned = self._problem, budget.meter.work, plan.priority[i]
        (bounds, sides), has_cuts = plan.bounds(i), self._has_cuts(i)
        root, node = tuning.BOUND_ROOT, tuning.BOUND_NODE
        step, in_time = problem.step_work(bounds), problem.budget.work_in_time / 2
        small = max(tuning.SMALL_ROOTS * len(planned), has_cuts * (at_least + 1) * step)
        # A root's first evaluation is worth about a step.
        steps = max(min(small, in_time), budget.usable) / step - 1
        if has_cuts:
            root, node = tuning.BOUND_ROOT_WITH_CUTS, tuning.BOUND_NODE_WITH_CUTS
            # A root's error falls as 1 / steps, and what the splits leave as the logarithm.
            enough = max(at_least, tuning.ROOT_STEPS * max(1, steps) ** 0.5)
            root = root._replace(steps=min(root.steps, round(enough)))
        root = root._replace(steps=max(tuning.LEAST_STEPS, min(root.steps, int(steps))))
        if (part := (steps + 1) / (root.steps + 1)) < 1:
            bounds, sides = plan.bounds(i, max(1, int(bounds.count * part)))
        try:
            search = NeuronSearch(problem, bounds, root, node)
            mean = has_cuts * root.steps * min(1, part)
            self._roots[i] = _Roots(mean, budget.meter.work - began)
            _search(
                search, sides, planned.gather(1, sides), plan.weight[i].gather(1, sides), budget
            )
        finally:
            problem.tighten(bounds)
        return problem.relaxation.blocks[i]


def _shares(plan: Plan) -> dict[int, float]:
    """Each block's part of a round, and first that of the rows."""
    sums = torch.stack([own.sum(1) for own in plan.priority.values()])
    sums[0] *= tuning.ROW_PRIORITY
    # Each image has the same say, whatever the scale of its bounds.
    return dict(zip(plan.priority, (sums / sums.sum(0)).mean(1).tolist(), strict=True))


def _looseness(block: Block) -> float:
    """The sum of the gaps between each neuron's lines, or of a curve's widths."""
    width = (block.upper - block.lower).clamp(min=TINY)
    gap = (-block.lower).relu() * block.upper.relu() / width if block.is_hinge else width
    return float(gap.sum()) + TINY


def _search(
    search: NeuronSearch, sides: Tensor, priority: Tensor, weight: Tensor, budget: Budget
) -> None:
    """Searches one block's bounds for as long as they rise about as fast as the plan expects."""
    tree, bounds = search.tree, search.tree.targets
    block, unplanned = bounds.relaxation.blocks[bounds.stop], priority == 0
    known = torch.cat([block.lower, -block.upper], 1)

    def finished() -> Tensor:
        tree.report()
        if not block.is_hinge:
            return unplanned.flatten()[tree.root]
        # Once either bound passes zero the neuron is stable, and neither matters any more.
        merged = known.scatter_reduce(1, sides, bounds.lower, "amax")
        stable = torch.maximum(*halves(merged, 1)).repeat(1, 2).gather(1, sides) >= 0
        return (stable | unplanned).flatten()[tree.root] | (tree.bound >= 0)

    looks = [part for part in tuning.LOOKS if budget.affords(tuning.LEAST_LOOK * len(sides) / part)]
    for part, until in [(part, budget.fraction(part)) for part in (*looks, 1.0)]:
        before = bounds.lower
        search.run(until, priority, finished)
        # Bounds that are nearly exact rise less than that, and give up the rest of their work.
        gain = (weight * (bounds.lower - before)).sum(1) / priority.sum(1).clamp(min=TINY)
        if gain.mean() < tuning.DOUBLING * part:
            return
