"""The methods that relax neurons in groups."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from krelu_torch._base.arguments import check_count
from krelu_torch._base.errors import TooLargeError
from krelu_torch._proof.dual.targets import OutputRows

from ..cuts.kinds import KINDS
from ..krelu import strategies
from ..krelu.grouping import GroupRecipe, add_groups, neuron_weights
from ..problem import Problem, in_problems
from ..query import Query
from ..search.planning import Plan
from .relaxing import Refining
from .steps import STEPS_FOR_ROWS, check_solver, solver_stage, sweep

# With no goal or no time limit there is one round, with this many LPs for each bound.
_LPS_WITH_NO_LIMIT = 3
# Another round follows if this many times the last sweep's work can still be done.
_ANOTHER = 4.5
# The rounds end when one's LPs converge, and it closes less than this part of the gap to the goal.
_LEAST_GAIN = 0.005
# The steps double from round to round, up to this many.
_MOST_STEPS = 160


@dataclass(frozen=True)
class _Grouping(Refining):
    k: int = 3
    steps: int = 20
    groups: str | strategies.Grouping = "auto"
    directions: str | strategies.DirectionRule = "all"

    def __post_init__(self) -> None:
        check_count(self.k, "k", 1)
        check_count(self.steps, "steps")
        if self.k > strategies.LARGEST_GROUP:
            raise TooLargeError(
                f"k is at most {strategies.LARGEST_GROUP}, not {self.k}; 3 is usual"
            )
        strategies.relational_directions(
            self._recipe.directions or strategies.all_directions, self.k
        )

    @property
    def _recipe(self) -> GroupRecipe:
        groups = _looked_up(self.groups, strategies.GROUPINGS, "groups")
        directions = _looked_up(self.directions, strategies.DIRECTIONS, "directions")
        return GroupRecipe(self.k, groups, directions, self.steps // 2)

    def _with_slopes(self, query: Query, problem: Problem) -> None:
        """A short sweep with no groups leaves fewer neurons, and a bound if time runs out."""

        def plain_cuts(i: int) -> None:
            for kind in KINDS:
                problem.add(None if kind.follows_bounds else kind.make(problem, i))

        if self.k > 1:
            sweep(query, problem, self.steps // 4, plain_cuts)

    def _strengthen(self, query: Query, problem: Problem, i: int) -> None:
        """Gives block i its cuts and its groups, once its own bounds are tight."""
        for kind in KINDS if self.k > 1 else ():
            cuts = kind.make(problem, i, self._recipe.steps)
            problem.add(cuts if cuts and cuts.is_promising(problem) else None)
        add_groups(problem, i, self._recipe, query.open_rows())


def _looked_up(choice: Any, table: dict[str, Any], option: str) -> Any:
    if callable(choice):
        return choice
    if not isinstance(choice, str) or choice not in table:
        raise ValueError(
            f"unknown {option} {choice!r}: pass a function, or one of {', '.join(table)}"
        )
    return table[choice]


@dataclass(frozen=True)
class KReLUDual(_Grouping):
    """k-ReLU solved by dual ascent on the device, with no LP.

    ``groups`` and ``directions`` name a strategy, or are a function of your own.
    """

    _name = "krelu-dual"

    def _refine(self, query: Query) -> None:
        def solve(part: Query, problem: Problem) -> None:
            self._with_slopes(part, problem)
            sweep(part, problem, self.steps, lambda i: self._strengthen(part, problem, i))

        in_problems(query, solve)


@dataclass(frozen=True)
class KReLU(_Grouping):
    """k-ReLU with hulls by cdd and LPs by cvxpy, in rounds with the dual ascent.

    The final bounds always get LPs, and intermediate ones do as time allows. ``lp_neurons``
    unstable neurons of each layer get one whatever it costs: those that weigh most on the final
    bounds, or ``"all"`` of them.
    """

    lp_neurons: int | Literal["all"] = 0
    solver: str | None = None
    _name, _together, _threads = "krelu", 1, 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lp_neurons != "all":
            check_count(self.lp_neurons, 'lp_neurons, unless it is "all",')

    def _check(self, norm: float) -> None:
        check_solver(self.solver, norm)

    def _refine(self, query: Query) -> None:
        in_problems(query, self._rounds, alone=True)

    def _rounds(self, image: Query, problem: Problem) -> None:
        """The device and the CPU take turns, with about as much work each."""
        from ..lp.hulls import HullStage

        budget, method = image.budget, self
        self._with_slopes(image, problem)
        while True:
            began, before = budget.meter.work, image.lower
            method._sweep(image, problem)
            work, relaxation = budget.meter.work - began, problem.relaxation
            if image.settled or not (image.objective.rows and relaxation.before(relaxation.output)):
                return
            if image.goal is not None and not relaxation.is_multiplied:
                return image.failures.update(["too large for an LP within memory_budget"])
            recipe = method._recipe if self.groups == "auto" else None
            stage = HullStage(image, problem, recipe, self.solver, STEPS_FOR_ROWS * self.steps)
            if image.goal is None or budget.seconds == math.inf:
                return stage.bound_rows(budget, _LPS_WITH_NO_LIMIT)
            turn = budget.allowing(work) if budget.affords(_ANOTHER * work) else budget
            stage.bound_rows(turn)
            old, new = float(before.min()), float(image.lower.min())
            gain, converged = (new - old) / (image.goal - old + 1e-30), not turn.is_spent
            if image.settled or (converged and not gain > _LEAST_GAIN):
                return
            if converged:
                stage.tighten(_priorities(image, problem), turn.fraction(0.5).allowing(work))
            method = replace(method, steps=min(2 * method.steps + 1, max(self.steps, _MOST_STEPS)))

    def _sweep(self, image: Query, problem: Problem) -> None:
        stage = solver_stage(image, problem, self.solver)

        def after_block(i: int) -> None:
            block = problem.relaxation.blocks[i]
            if self.lp_neurons and block.size:
                weight = neuron_weights(problem, i, image.open_rows()) * (block.upper - block.lower)
                order = weight[0].argsort(descending=True)
                order = order[block.unstable[0, order]]
                stage.tighten(i, order if self.lp_neurons == "all" else order[: self.lp_neurons])
            self._strengthen(image, problem, i)

        sweep(image, problem, self.steps, after_block)


def _priorities(image: Query, problem: Problem) -> dict[int, Tensor]:
    """What each intermediate bound could add to the worst row."""
    worst = OutputRows(problem.relaxation, image.open_rows()[:, :1])
    plan = Plan(problem.with_first_groups(0), worst, torch.ones_like(worst.lower))
    return {i: own[0] for i, own in plan.priority.items() if i != worst.stop}
