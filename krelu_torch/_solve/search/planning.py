"""Decides which intermediate bounds deserve a search, and how much of one.

A search's bound rises with the logarithm of its size. So the best plan gives each bound work in
proportion to its *priority*: what one split adds to it, times its *weight*, which is the
derivative of the final bound in it.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from krelu_torch._base.resources import Budget
from krelu_torch._base.tensors import first_true
from krelu_torch._proof.crown.units import image_of
from krelu_torch._proof.dual.targets import IntermediateBounds, Targets

from .. import tuning
from ..ascent.adam import Schedule
from ..ascent.ascent import step_work
from ..ascent.multipliers import TINY
from ..bounding import side_by_side
from ..cuts.fan_in import FanInCuts
from ..problem import Problem


def probes_for(problem: Problem, budget: Budget) -> int:
    """How many bounds of each block a plan can probe, in a round with this budget."""
    relaxation, most = problem.relaxation, tuning.MOST_PROBED
    blocks = [i for i in relaxation.before(relaxation.output) if relaxation.before(i)]
    steps = tuning.PROBE_OF_BOUNDS.steps + 0.5
    rows = {i: min(most, 2 * relaxation.blocks[i].size) for i in blocks}
    whole = steps * sum(step_work(relaxation, i, rows[i], {}, {}) for i in blocks)
    small = min(
        tuning.SMALL_WORK * len(relaxation.region), tuning.SMALL_PLAN_FRACTION * budget.usable
    )
    work = max(0.0, small, tuning.PLAN_FRACTION * budget.usable)
    return most if whole <= work else int(most * work / whole)


class Plan:
    """``weight[i]`` and ``priority[i]`` are ``[batch, sides]``, as ``IntermediateBounds`` has them.

    ``priority[output]`` is that of each of the ``rows``, whose own weights are given. In each block
    so many bounds are probed.
    """

    def __init__(
        self, problem: Problem, rows: Targets, weight: Tensor, probes: int = tuning.MOST_PROBED
    ) -> None:
        self._problem, self._probes, relaxation = problem, probes, problem.relaxation
        self.weight = [weight.new_zeros(len(weight), 2 * block.size) for block in relaxation.blocks]
        self.priority = {relaxation.output: self._probe(rows, weight, tuning.PROBE_OF_ROWS)}
        for i in reversed(range(relaxation.output)):
            own = self.weight[i].nan_to_num(0, 0)
            if relaxation.before(i) and bool((own > 0).any()):
                self.priority[i] = self._priority(i, own)

    def bounds(self, i: int, count: int | None = None) -> tuple[IntermediateBounds, Tensor]:
        """Those of block i that deserve work, or so many of highest priority, and their sides.

        Neighbours in the image come together, as a product skips what none of its rows reads.
        """
        relaxation, priority = self._problem.relaxation, self.priority[i]
        sides = first_true(priority > 0) if count is None else priority.topk(count).indices
        block = relaxation.blocks[i]
        places = block.index.gather(1, sides % block.size) % math.prod(image_of(block.shape) or ())
        sides = sides.gather(1, places.argsort(dim=1, stable=True))
        return IntermediateBounds(relaxation, i, sides), sides

    def _priority(self, i: int, weight: Tensor) -> Tensor:
        ordered, sides = weight.sort(dim=1, descending=True)
        matter = ordered.cumsum(1) - ordered < tuning.PLANNED_WEIGHT * weight.sum(1, keepdim=True)
        count = max(1, int(matter.sum(1).max()))
        ordered, sides, matter = (t[:, :count] for t in (ordered, sides, matter))
        # In a wide block, each bound that is probed stands for the next few as well.
        stride = -(-count // self._probes)
        sample, probed = torch.arange(count, device=weight.device) // stride, sides[:, ::stride]
        total = weight.new_zeros(probed.shape).index_add_(1, sample, ordered)
        bounds = IntermediateBounds(self._problem.relaxation, i, probed)
        by_split = self._probe(bounds, total, tuning.PROBE_OF_BOUNDS) / total
        priority = (by_split.index_select(1, sample) * ordered).nan_to_num(0, 0) + TINY
        return torch.zeros_like(weight).scatter(1, sides, priority * matter)

    def _probe(self, targets: Targets, weight: Tensor, schedule: Schedule) -> Tensor:
        """The targets' priority. Their weight passes on to the bounds that they rest on.

        Fan-in cuts would cost a probe more than they change it.
        """
        problem = self._problem.without(FanInCuts)

        def work(some: slice) -> tuple[Tensor, dict[int, Tensor]]:
            ascent = problem.ascent(targets, some).run(schedule)
            rates = ((i, torch.cat(own.sensitivity(), 1)) for i, own in ascent.multipliers.items())
            passed = {i: (own @ weight[:, some, None])[..., 0] for i, own in rates}
            return ascent.best_split() * weight[:, some], passed

        pieces = side_by_side(problem, targets, problem.rows_at_once(targets), work)
        for _, passed in pieces:
            for i, own in passed.items():
                self.weight[i] += own
        return torch.cat([priority for priority, _ in pieces], 1).nan_to_num(0, 0) + TINY
