"""The LP as the master of the cutting planes, with one program for each of a few targets."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from krelu_torch._base.tensors import array
from krelu_torch._proof.cuts.sparse import Inequalities, SparseConstraints, Variables
from krelu_torch._proof.dual.targets import Targets
from krelu_torch._proof.programs import solvers
from krelu_torch._proof.programs.formulation import Formulation
from krelu_torch._proof.programs.solving import solve_jobs

from ..ascent.adam import Schedule
from ..cuts.separation import Solution
from ..krelu.facets import LARGEST_HULL
from ..problem import Problem
from .suggestions import evaluate_duals

# A cut stays in the LP while its slack is less than this part of its neuron's range.
_SLACK = 0.02
# Cuts are sought this far on the way to each solution, as those from its corner are shallower.
_STRIDE = 0.6
# The ascent's solution is the mean over this part of its steps again, at this small step size.
_AVERAGED, _AVERAGING_RATE = 0.2, 0.05


@dataclass
class _Row:
    """One LP. For each block it has its cuts, and the solution at which to seek more."""

    cost: solvers.Cost
    cuts: dict[int, Inequalities] = field(default_factory=dict)
    solutions: dict[int, Solution] = field(default_factory=dict)

    def add(self, i: int, cuts: Inequalities) -> None:
        # A solver takes no infinite limit, and such a cut says nothing.
        cuts = cuts[np.flatnonzero(np.isfinite(cuts.limits + abs(cuts.matrix).sum(1)))]
        self.cuts[i] = self.cuts[i] + cuts if i in self.cuts else cuts


class Programs:
    """They begin with the cuts that an ascent of so many ``steps`` ends with.

    Groups that are small enough for cdd come in by their facets, and larger ones by their vertices.
    """

    def __init__(
        self,
        problem: Problem,
        targets: Targets,
        variables: dict[int, Variables],
        solver: str,
        steps: int,
        failures: Counter[str],
    ) -> None:
        self._problem, self._targets, self._solver = problem, targets, solver
        self._failures = failures
        large = {i: g for i, g in problem.groups.items() if g.members.shape[2] > LARGEST_HULL}
        self._formulation = Formulation(targets.relaxation, targets.stop, large)
        ascent = problem.ascent(targets).run(Schedule(steps))
        average = ascent.average(Schedule(1 + int(_AVERAGED * steps), _AVERAGING_RATE))
        self._rows = [_Row(self._formulation.cost(row)) for row in array(ascent.dual.objective).T]
        for i in variables.keys() & ascent.multipliers.keys():
            points, weights = average.point(variables[i]).T, array(average.weight[i]).T
            for number, row in enumerate(self._rows):
                row.solutions[i] = Solution(variables[i], points[number], weights[number])
                lead = np.flatnonzero(weights[number] < 0)
                for cuts in ascent.cuts.get(i, []) if len(lead) else ():
                    row.add(i, cuts.for_lp(variables[i], number, lead))
        #: The cuts with a multiplier in the first row's latest solution.
        self.active: dict[int, Inequalities] = {}

    def solutions(self) -> list[dict[int, Solution]]:
        return [row.solutions for row in self._rows]

    def solve_with(self, cuts: list[dict[int, list[Inequalities]]], number: int) -> None:
        for row, found in zip(self._rows, cuts, strict=True):
            for i, each in found.items():
                for own in each:
                    row.add(i, own)
        jobs = [(self._formulation.with_cuts(row.cuts), [row.cost]) for row in self._rows]
        for place, solved in enumerate(solve_jobs(jobs, self._solver, self._problem.budget)):
            self._failures.update([solved.failure] if solved.failure else [])
            self._take(place, solved)

    def _take(self, place: int, solved: solvers.Solution) -> None:
        """Proves the row's bound, and drops the cuts that are far from its solution."""
        if solved.duals is None or solved.point is None:
            return
        row, active = self._rows[place], {}
        duals = self._formulation.by_block(solved.duals, row.cuts)
        for i, (variables, last, weight) in row.solutions.items():
            point = self._formulation.values(solved.point, i)
            row.solutions[i] = Solution(variables, last + _STRIDE * (point - last), weight)
            if (multipliers := duals[i].cuts) is not None:
                cuts, used = row.cuts[i], np.flatnonzero(multipliers > 0)
                near = cuts.excess(point) > -_SLACK * variables.upper[variables.z + cuts.lead]
                row.cuts[i] = cuts[np.flatnonzero(near | (multipliers > 0))]
                if len(used):
                    active[i], duals[i] = cuts[used], duals[i]._replace(cuts=multipliers[used])
        if place == 0:
            self.active = active
        dual = self._targets.dual(slice(place, place + 1), self._problem.groups)
        evaluate_duals(dual, [duals], {i: SparseConstraints(own) for i, own in active.items()})
