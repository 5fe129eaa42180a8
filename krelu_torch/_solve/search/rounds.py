"""A round of splitting neurons: tighten the intermediate bounds in order, then search the rows."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from krelu_torch._base.resources import Budget
from krelu_torch._base.tensors import first_true, halves
from krelu_torch._proof.dual.targets import IntermediateBounds, OutputRows
from krelu_torch._proof.relaxation.blocks import Block

from .. import tuning
from ..ascent.adam import Schedule
from ..ascent.cuts import Cuts
from ..ascent.multipliers import TINY
from ..cuts.kinds import KINDS
from ..cuts.paying import Trials
from ..problem import Problem
from ..query import Query
from .neurons import NeuronSearch
from .planning import Plan, probes_for
from .rows import RowSearch
from .unfinished import levels, unfinished_rows


class Rounds:
    """Searches a query's images together. With ``k`` above 1 it may use cuts."""

    def __init__(self, query: Query, k: int) -> None:
        self._query, self._k = query, k
        #: The work that each block's roots last took.
        self._roots_work: dict[int, float] = {}
        #: The search on the rows with which the latest round ended.
        self.latest: RowSearch | None = None

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self._query)

    @cached_property
    def _trials(self) -> dict[type[Cuts], tuple[Trials, Trials]]:
        """For the intermediate bounds, and for the rows."""
        kinds = (kind for kind in KINDS if kind.on_trial)
        return {kind: (Trials(self._problem, kind), Trials(self._problem, kind)) for kind in kinds}

    def run(self, budget: Budget) -> bool:
        """One round. It says whether nothing is left to try."""
        query, problem, self.latest = self._query, self._problem, None
        rows, output = unfinished_rows(query), problem.relaxation.output
        if problem.relaxation.before(output):
            gap = (levels(query) - query.lower).gather(1, rows).nan_to_num(1, 1).clamp(min=TINY)
            if (probes := probes_for(problem, budget)) >= tuning.LEAST_PROBED:
                self._tighten_all(self._plan(rows, gap, probes, budget), budget)
        if not problem.relaxation.before(output):
            # The network is linear on the region, so one evaluation is exact.
            targets = OutputRows(problem.relaxation, rows)
            query.offer(problem.ascent(targets).minimiser())
            targets.record()
            return True
        if self._has_work_for_cuts(budget):
            worst = OutputRows(problem.relaxation, rows.gather(1, gap.argmax(1, keepdim=True)))
            for kind, (_, trials) in self._trials.items():
                problem.use(kind, trials.blocks_that_pay(worst, budget))
        self.latest = RowSearch(query, problem, rows)
        return self.latest.run(budget, self._k)

    def _has_work_for_cuts(self, budget: Budget) -> bool:
        return self._k > 1 and budget.affords(tuning.LEAST_FOR_CUTS * len(self._query))

    def _plan(self, rows: Tensor, gap: Tensor, probes: int, budget: Budget) -> Plan:
        """It is made without the cuts that are on trial, which are then chosen for its bounds."""
        problem, cutting = self._problem, self._has_work_for_cuts(budget)
        for_rows = {kind: problem.blocks_with(kind) for kind in self._trials}
        for kind in for_rows:
            problem.use(kind, ())
        # The rows furthest from their levels hold up the verdict.
        weight = (gap / gap.amax(1, keepdim=True)) ** 2
        targets = OutputRows(problem.relaxation, rows)
        plan = Plan(problem, targets, weight / weight.sum(1, keepdim=True), probes)
        targets.record()
        blocks = [i for i in plan.priority if i != targets.stop]
        for kind, chosen in for_rows.items() if cutting else ():
            if blocks:
                i = max(blocks, key=lambda i: float(plan.priority[i].sum()))
                sides = plan.priority[i].topk(min(tuning.TRIAL_BOUNDS, plan.priority[i].shape[1]))
                sample = IntermediateBounds(problem.relaxation, i, sides.indices)
                chosen |= self._trials[kind][0].blocks_that_pay(sample, budget)
            problem.use(kind, chosen)
        return plan

    def _tighten_all(self, plan: Plan, budget: Budget) -> None:
        """Each block gets a part of what is left of the budget, by its priority."""
        problem, cutting, shrunk = self._problem, self._has_work_for_cuts(budget), 0.0
        sums = torch.stack([own.sum(1) for own in plan.priority.values()])
        sums[0] *= tuning.ROW_PRIORITY
        # Each image has the same say, whatever the scale of its bounds.
        priority = dict(zip(plan.priority, (sums / sums.sum(0)).mean(1).tolist(), strict=True))
        for i in range(problem.relaxation.output):
            if i in priority and problem.relaxation.before(i):
                later = sum(own for j, own in priority.items() if j >= i)
                own = budget.fraction(priority[i] / (later + TINY))
                # With no more work than its roots, a block would only get its bounds once more.
                if own.affords(self._roots_work.get(i, 0.0)) or shrunk > tuning.STALE:
                    before = _looseness(problem.relaxation.blocks[i])
                    shrunk = 1 - _looseness(self._tighten(i, plan, own)) / before
            for kind in KINDS if cutting else ():
                if not kind.on_trial:
                    problem.add(kind.make(problem, i))

    def _tighten(self, i: int, plan: Plan, budget: Budget) -> Block:
        """Searches the bounds that the plan names, and returns the block that has them."""
        problem, began, planned = self._problem, budget.meter.work, plan.priority[i]
        sides = first_true(planned > 0)
        bounds = IntermediateBounds(problem.relaxation, i, sides)
        root, node = tuning.BOUND_ROOT, tuning.BOUND_NODE
        if any(own.on_trial for kinds in problem.cuts_for(bounds).values() for own in kinds):
            root, node = tuning.BOUND_ROOT_WITH_CUTS, tuning.BOUND_NODE_WITH_CUTS
        # The roots leave the splits their part. If need be, they get fewer steps, and then only
        # those with the highest priority are taken.
        small = min(tuning.SMALL_ROOTS * len(planned), problem.budget.work_in_time / 2)
        steps = max(small, tuning.MOST_FOR_ROOTS * budget.usable) / problem.step_work(bounds)
        if steps < root.steps + 1:
            root = Schedule(max(root.steps // 2, int(steps) - 1), tuning.SHORT_ROOT_RATE)
        if steps < root.steps + 1:
            sides = planned.topk(max(1, int(bounds.count * steps / (root.steps + 1)))).indices
            bounds = IntermediateBounds(problem.relaxation, i, sides := sides.sort().values)
        try:
            search = NeuronSearch(problem, bounds, root, node)
            self._roots_work[i] = budget.meter.work - began
            _search(
                search, sides, planned.gather(1, sides), plan.weight[i].gather(1, sides), budget
            )
        finally:
            problem.tighten(bounds)
        return problem.relaxation.blocks[i]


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
