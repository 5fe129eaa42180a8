"""The methods that relax neurons in groups."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from .._arguments import check_count
from .._dual.ascent import Schedule, minimise
from .._dual.relaxation import Relaxation, in_relaxations
from .._errors import TooLargeError
from .._krelu import strategies
from .._krelu.octahedra import HullRecipe, add_hulls, neuron_weights
from .._query import Query
from .relaxing import Refining
from .steps import check_solver, solver_stage, sweep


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
        strategies.relational_directions(self._recipe.directions, self.k)

    @property
    def _recipe(self) -> HullRecipe:
        groups = _looked_up(self.groups, strategies.GROUPINGS, "groups")
        directions = _looked_up(self.directions, strategies.DIRECTIONS, "directions")
        return HullRecipe(self.k, groups, directions, self.steps // 10)

    def _add_hulls(self, query: Query, relaxation: Relaxation, k: int) -> None:
        add_hulls(relaxation, k, self._recipe, query.objective.take(query.open_rows()))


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
        def solve(part: Query, relaxation: Relaxation) -> None:
            sweep(part, relaxation, self.steps, lambda k: self._add_hulls(part, relaxation, k))

        in_relaxations(query, solve)


@dataclass(frozen=True)
class KReLU(_Grouping):
    """k-ReLU with hulls by cdd and LPs by cvxpy, on top of the dual ascent.

    The final bounds always get an LP. So do ``lp_neurons`` unstable neurons of each layer, those
    that weigh most on the final bounds, or ``"all"`` of them.
    """

    lp_neurons: int | Literal["all"] = 0
    solver: str | None = None
    _name, _batched = "krelu", False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lp_neurons != "all":
            check_count(self.lp_neurons, 'lp_neurons, unless it is "all",')

    def _check(self, norm: float) -> None:
        check_solver(self.solver, norm)

    def _refine(self, query: Query) -> None:
        def solve(image: Query, relaxation: Relaxation) -> None:
            stage = solver_stage(image, relaxation, self.solver)

            def after_block(k: int) -> None:
                block = relaxation.blocks[k]
                if self.lp_neurons and block.size:
                    weight = neuron_weights(relaxation, k, image.objective) * (
                        block.upper - block.lower
                    )
                    order = weight[0].argsort(descending=True)
                    order = order[block.unstable[0, order]]
                    stage.tighten(
                        k, order if self.lp_neurons == "all" else order[: self.lp_neurons]
                    )
                self._add_hulls(image, relaxation, k)

            sweep(image, relaxation, self.steps, after_block)
            if _within_reach(image, relaxation):
                stage.bound_rows()

        in_relaxations(query, solve, alone=True)


def _within_reach(image: Query, relaxation: Relaxation) -> bool:
    """Whether the LP may meet the goal: the ascent has come most of the way to its optimum."""
    if image.goal is None or image.settled:
        return not image.settled
    start = minimise(relaxation, relaxation.output, image.objective, Schedule(0))
    return bool((image.lower + (image.lower - start).relu() > image.goal).all())
