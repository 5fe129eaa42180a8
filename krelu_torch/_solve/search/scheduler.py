"""The scheduler of branch and bound: rounds of growing work, each divided among the steps.

Every step gets a ``Budget``. Its allowance is counted work, so the order and the size of the steps
are the same in every run, on any machine of a kind. Its deadline is the same part of the time that
is left. So a time limit changes nothing until the round in which it falls, and in that round each
step does less of its work. A round, a block's roots, cuts and a piece of nodes are begun only as
far as they can finish by the limit, and all that a step has proved stands when it is stopped.

Images share their rounds. They go on alone where they need the CPU's cuts and programs, or a search
on their inputs.
"""

from __future__ import annotations

import itertools
from functools import partial

from krelu_torch._base.resources import Budget
from krelu_torch._base.tensors import runs

from .. import tuning
from ..attacks import attack, attack_work
from ..few_inputs import has_few_inputs
from ..query import Query
from ..simplex.search import SimplexSearch
from .inputs import InputSearch
from .rounds import Rounds
from .unfinished import unfinished

# A search that begins at a later round draws other random starts than the rounds before it did.
_SEEDS_FOR_A_ROUND = 1000


def branch_and_bound(query: Query, k: int, first: int = 0) -> None:
    """From round ``first`` on, with cuts from groups of ``k``."""
    if unfinished(query).any():
        Scheduler(query, k, first).run()


class Scheduler:
    def __init__(self, query: Query, k: int, first: int) -> None:
        self._query, self._k, self._first, self._neurons = query, k, first, Rounds(query, k)
        self._few_inputs = has_few_inputs(query.graph, query.region)
        self._inputs = InputSearch(query) if self._few_inputs and len(query) == 1 else None
        self._inputs_fraction = tuning.INPUTS_FRACTION
        self._lps = SimplexSearch(query)
        self._seeds = itertools.count(1 + _SEEDS_FOR_A_ROUND * first)
        #: What the last round has taken beyond its allowance, and what the attacks have left.
        self._overrun = self._saved = 0.0
        #: Each image's least bound before the last round.
        self._before = query.lower.amin(1)

    def run(self) -> None:
        query, exhausted = self._query, False
        for number in itertools.count(self._first):
            work = tuning.FIRST_ROUND * tuning.GROWTH**number * len(query)
            if not query.budget.affords(tuning.LEAST_OF_A_ROUND * work):
                self._go_on_with_last()
            if self._is_over():
                return
            budget = query.budget.allowing(work)
            sparse_cuts = self._k > 1 and budget.affords(tuning.LEAST_FOR_SPARSE_CUTS * len(query))
            alone = exhausted or sparse_cuts or self._few_inputs
            if len(query) > 1 and (alone or not unfinished(query).any(1).all()):
                return self._go_on_apart(number, alone)
            if exhausted and (self._inputs is None or query.graph.piecewise_linear):
                return
            # On a large network, a round that is short against the last overrun is all set-up.
            if work >= 2 * self._overrun:
                exhausted, self._overrun = self._round(number, budget), -budget.work
                if self._neurons.latest and not (exhausted or self._inputs or self._is_over()):
                    self._neurons.latest.finish_if_near(query.budget.allowing(work))

    def _is_over(self) -> bool:
        """A search that stops early with no verdict starts again in float64."""
        query = self._query
        return not unfinished(query).any() or query.budget.seconds <= 0 or self._lps.needs_float64

    def _go_on_with_last(self) -> None:
        if self._inputs is not None:
            self._inputs.go_on(self._query.budget)
        elif self._neurons.latest is not None:
            self._neurons.latest.go_on(self._query.budget)

    def _go_on_apart(self, number: int, alone: bool) -> None:
        """The open images go on together or ``alone``, each with an equal part of the time."""
        # The batch's relaxation and its tree make room for theirs.
        del self._neurons
        query = self._query
        work = partial(branch_and_bound, k=self._k, first=number)
        rest = query.timed(query.budget.seconds / len(query), work)
        for images in runs(unfinished(query).any(1).nonzero()[:, 0], 1 if alone else len(query)):
            query.among(images, rest)

    def _round(self, number: int, budget: Budget) -> bool:
        """Says whether splitting neurons has nothing left to try."""
        query = self._query
        if number >= tuning.FIRST_ATTACKED:
            self._check_rounding()
            self._attack(budget.fraction(tuning.ATTACK_FRACTION))
        if number >= tuning.FIRST_WITH_LPS and not self._is_over():
            self._solve_lps(budget)
        self._before = query.lower.amin(1)
        if self._inputs is not None and not self._is_over():
            self._inputs.go_on(budget.fraction(self._inputs_fraction))
        if self._is_over():
            return False
        before = float(query.lower.min())
        exhausted, ahead = self._neurons.run(budget), float(query.lower.min()) > before
        self._inputs_fraction = (
            tuning.INPUTS_FRACTION_IF_BEHIND if ahead else tuning.INPUTS_FRACTION
        )
        return exhausted

    def _solve_lps(self, budget: Budget) -> None:
        query = self._query
        if query.goal is not None:
            gap, before = (query.goal - float(own.min()) for own in (query.lower, self._before))
            self._lps.go_on(self._neurons.relaxation, budget, gap > tuning.STALLED * before)

    def _check_rounding(self) -> None:
        """An image that only rounding keeps undecided counts as refuted, and goes on in float64.

        That starts anew, so it waits while a round still gains about as much as rounding costs.
        """
        query = self._query
        if query.goal is not None:
            query.measure_rounding(self._inputs.worst_node() if self._inputs else None)
            is_rising = query.lower.amin(1) - self._before > tuning.RISING * query.rounding
            query.rounding = query.rounding.masked_fill(~query.refuted | is_rising, 0)

    def _attack(self, budget: Budget) -> None:
        """On a large network, it saves up the parts of several rounds for one attack."""
        query, size = self._query, {"rows": tuning.ATTACK_ROWS, "starts": tuning.ATTACK_STARTS}
        self._saved += budget.work
        work = attack_work(query, **size, steps=tuning.ATTACK_STEPS)
        while self._saved > work / 2 and budget.work_in_time > work / 2 and not query.settled:
            began = budget.meter.work
            attack(query, **size, steps=tuning.ATTACK_STEPS, seed=next(self._seeds))
            self._saved -= max(budget.meter.work - began, work / 100)
