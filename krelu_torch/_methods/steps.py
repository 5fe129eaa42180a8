"""The steps that several recipes share."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from .._dual.ascent import Schedule, ascend_rows, tighten_block
from .._dual.relaxation import Relaxation
from .._query import Query

if TYPE_CHECKING:
    from .._programs.stage import SolverStage


def sweep(
    query: Query,
    relaxation: Relaxation,
    steps: int,
    after_block: Callable[[int], None] | None = None,
) -> None:
    """Dual ascent for every block in turn, and then for the rows."""
    if query.goal is not None:
        # The rows alone are cheap, and often enough.
        ascend_rows(query, relaxation, steps)
    for k in range(relaxation.output):
        if query.settled:
            return
        tighten_block(relaxation, k, Schedule(steps))
        if after_block is not None:
            after_block(k)
    ascend_rows(query, relaxation, 3 * steps)


def solver_stage(
    query: Query, relaxation: Relaxation, solver: str | None, exact: bool = False
) -> SolverStage:
    from .._programs.stage import SolverStage

    return SolverStage(query, relaxation, solver, exact)


def check_solver(solver: str | None, norm: float, *, integer: bool = False) -> None:
    from .._programs.solvers import choose_solver

    choose_solver(solver, norm, integer=integer)
