"""Whether a block's cuts add more to a bound than a search would in the work that they cost.

A search's bound rises by about the same amount each time that its size doubles. So cuts that make
a node ``2 ** n`` times as much work have to add as much as ``n`` doublings.
"""

from __future__ import annotations

import math

import torch

from krelu_torch._base.resources import Budget
from krelu_torch._proof.dual.targets import Targets

from ..ascent.ascent import Ascent, step_work
from ..ascent.cuts import Cuts
from ..ascent.multipliers import Triangles
from ..problem import Problem
from ..tuning import (
    DOUBLING,
    MAKING_FRACTION,
    SMALL_WORK,
    TRIAL_AVERAGE,
    TRIAL_FRACTION,
    TRIAL_WITH_CUTS,
    TRIAL_WITHOUT_CUTS,
)

# Work is compared on so many nodes at once, as a search takes them.
_NODES = 1000


def paying(ascent: Ascent, kind: type[Cuts], gain: float, doubling: float) -> set[int]:
    """The blocks whose cuts of this kind have a part in the measured ``gain`` that pays for them.

    The gain is divided by how far each block's cuts lie below its chords.
    """
    work = {
        i: cuts.step_work(_NODES)
        for i, kinds in ascent.cuts.items()
        for cuts in kinds
        if isinstance(cuts, kind)
    }
    average, removed = ascent.average(TRIAL_AVERAGE), {}
    for i in work:
        own = ascent.multipliers[i]
        assert isinstance(own, Triangles)
        below = torch.addcmul(own.intercept, own.chord, average.x[i]) - average.z[i]
        removed[i] = float(((-average.weight[i]).relu() * below.relu() * own.relaxed).sum())
    plain = step_work(ascent.dual.relaxation, ascent.dual.stop, _NODES, {}, {})
    return {
        i
        for i in work
        if gain * removed[i] > doubling * math.log2(1 + work[i] / plain) * sum(removed.values())
    }


class Trials:
    """Finds the blocks on which a kind of cuts pays in one kind of search, round after round.

    On a large network a trial is much work. Then its result stands until more blocks can be tried.
    """

    def __init__(self, problem: Problem, kind: type[Cuts]) -> None:
        self._problem, self._kind = problem, kind
        self._tried, self._paying, self._work = set[int](), set[int](), 0.0

    def blocks_that_pay(self, sample: Targets, budget: Budget) -> set[int]:
        """For bounds like the ``sample``, in a search with this budget."""
        problem, left, blocks = self._problem, MAKING_FRACTION * budget.usable, set[int]()
        small = SMALL_WORK * len(sample.relaxation.region)
        is_cheap = self._work <= max(small, TRIAL_FRACTION * budget.usable)
        candidates = problem.relaxation.before(sample.stop)
        if not is_cheap and self._tried and max(self._tried) not in self._paying:
            # Cuts gain less and cost more from block to block, so later ones would not pay either.
            candidates = [i for i in candidates if i <= max(self._tried)]
        for i in candidates:
            if (work := self._kind.work_to_make(problem, i)) <= max(left, small / 4):
                blocks, left = blocks | {i}, left - work
        if blocks - self._tried or is_cheap:
            made = {i: self._kind.make(problem, i) for i in sorted(blocks)}
            began = budget.meter.work
            self._paying = _trial(sample, self._kind, made)
            self._tried, self._work = blocks, budget.meter.work - began
        return self._paying & blocks


def _trial(sample: Targets, kind: type[Cuts], made: dict[int, Cuts | None]) -> set[int]:
    if not (cuts := {i: [own] for i, own in made.items() if own is not None}):
        return set()
    ascent = Ascent(sample.dual()).run(TRIAL_WITHOUT_CUTS)
    plain, doubling = ascent.lower, DOUBLING * float(ascent.best_split().sum())
    gain = ascent.use_cuts(cuts).run(TRIAL_WITH_CUTS).lower - plain
    return paying(ascent, kind, float(gain.sum()), doubling)
