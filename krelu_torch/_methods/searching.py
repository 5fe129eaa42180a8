"""The methods that are exact, given time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from .._arguments import check_positive
from .._attacks import attack
from .._branching.search import branch_and_bound
from .._dual.relaxation import Relaxation
from .._errors import OutOfTimeError
from .._query import Query
from .krelu import KReLUDual
from .relaxing import AlphaCrown, Refining
from .steps import check_solver, solver_stage, sweep


@dataclass(frozen=True)
class Searching(Refining):
    """A method that is exact on piecewise linear networks, given time."""

    timeout: float | None = None
    _batched = False
    #: The seconds for one image when neither the method nor ``certify`` sets a limit.
    _default_timeout: ClassVar[float] = 10.0

    def __post_init__(self) -> None:
        if self.timeout is not None:
            check_positive(self.timeout, "timeout")

    def _refine(self, query: Query) -> None:
        def solve(image: Query) -> None:
            if self.timeout is not None or image.goal is None:
                image.budget = image.budget.within(self.timeout or self._default_timeout)
            try:
                if not image.settled:
                    self._search(image)
            except OutOfTimeError:
                query.budget.check()

        query.in_parts(1, solve)

    def _search(self, image: Query) -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class Branch(Searching):
    """Branch and bound: complete on piecewise linear networks, given time.

    ``timeout`` is seconds for one image. With ``k`` above 1, the search also has cuts on the layers
    where they pay: facets of groups of ``k`` neurons, and of each neuron over its inputs.
    """

    k: int = 1
    _name = "branch"

    def __post_init__(self) -> None:
        super().__post_init__()
        KReLUDual(self.k)

    def _search(self, image: Query) -> None:
        if not image.objective.rows:
            return AlphaCrown()._refine(image)
        if not image.graph.piecewise_linear:
            # Splits do nothing for a curve's lines, so those get a full ascent first.
            AlphaCrown()._refine(image)
        if image.goal is None:
            # The least values seen are what the search has to reach.
            attack(image, rows=32, starts=2, steps=20)
        return branch_and_bound(image, self.k)


@dataclass(frozen=True)
class Auto(Searching):
    """The cheapest step that decides each image, from intervals to an ever deeper search."""

    _name = "auto"

    def _search(self, image: Query) -> None:
        Branch(k=2)._search(image)


@dataclass(frozen=True)
class Milp(Searching):
    """The exact mixed-integer program, through cvxpy. At ``timeout`` it gives the bound so far."""

    solver: str | None = None
    _name, _default_timeout, _precise = "milp", 60.0, True

    def _check(self, norm: float) -> None:
        check_solver(self.solver, norm, integer=True)

    def _search(self, image: Query) -> None:
        relaxation = Relaxation(image.graph, image.region, image.inner, image.budget)
        # Tighter inner bounds mean fewer binary variables.
        sweep(image, relaxation, AlphaCrown().steps)
        solver_stage(image, relaxation, self.solver, exact=True).bound_rows()
