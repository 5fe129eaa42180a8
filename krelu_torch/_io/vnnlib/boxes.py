"""Sorts a formula's alternatives by the box of inputs that they ask for."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from krelu_torch._base.resources import Budget

from .formulas import Algebra, Case, Ends, Formula, Polytope, Row
from .polytopes import UnboundedError, implied_ends

# A file with more polytopes than this gets linear programs only where a bound is missing.
_MOST_TIGHTENED = 32

_Rows = tuple[Row, ...]


def cases_of(
    formula: Formula, inputs: int, algebra: Algebra, budget: Budget, *, exact: bool = False
) -> list[Case]:
    """The formula's cases, without those that are seen to be empty.

    With ``exact``, a plain box has its ``polytope`` too.
    """
    shared_bounds, shared_joins, shared_rows = _sorted_out(formula.shared)
    algebra.check_size(None, 0, (len(shared_joins) + len(shared_rows)) * len(formula.alternatives))
    shared_ends, shared_box = _tightest(shared_bounds, {}), None
    if _is_empty(shared_ends, {}):
        return []
    cases: dict[tuple[_Rows, _Rows], Case | None] = {}

    def case_of(bounds: _Rows, joins: _Rows) -> Case | None:
        nonlocal shared_box
        # A box takes memory for every input, however few of them it names, and a polytope more.
        algebra.check_size(None, 0, (len(cases) + 1) * inputs * (16 if joins else 1) // 4)
        ends = _tightest(bounds, shared_ends)
        if _is_empty(ends, shared_ends):
            return None
        polytope = Polytope(shared_ends | ends, joins) if joins or exact else None
        if polytope is not None and joins:
            implied = implied_ends(polytope, budget, tighten=len(cases) < _MOST_TIGHTENED)
            if implied is None or _is_empty(implied, {}):
                return None
            ends = implied
        _check_bounded(ends, shared_ends, inputs)
        shared_box = shared_box or _bounded(_unbounded(inputs), shared_ends)
        case = _bounded(shared_box, ends)
        if polytope is not None:
            case.polytope, case.ends = polytope, shared_ends | ends
        return case

    for alternative in formula.alternatives:
        bounds, joins, rows = _sorted_out(alternative)
        if (key := (bounds, joins)) not in cases:
            cases[key] = case_of(bounds, shared_joins + joins)
        if (case := cases[key]) is not None:
            case.alternatives.append(shared_joins + joins + shared_rows + rows)
        algebra.tick()
    return [case for case in cases.values() if case is not None]


def _sorted_out(rows: Sequence[Row]) -> tuple[_Rows, _Rows, _Rows]:
    """The rows that bound one input, those that join inputs, and those with an output."""
    bounds: list[Row] = []
    joins: list[Row] = []
    others: list[Row] = []
    for row in rows:
        (bounds if row.bound else joins if row.joins_inputs else others).append(row)
    return tuple(bounds), tuple(joins), tuple(others)


def _tightest(bounds: _Rows, shared: Ends) -> Ends:
    """Those of the ``bounds`` that are tighter than each other, and than the ``shared`` ones."""
    ends: Ends = {}
    for row in bounds:
        assert row.bound is not None
        side, end = row.bound
        if (known := ends.get(side) or shared.get(side)) is None or end < known:
            ends[side] = end
    return ends


def _is_empty(ends: Ends, shared: Ends) -> bool:
    """Whether, in exact arithmetic, one of the ``ends`` has passed the one opposite it."""
    for (index, is_upper), end in ends.items():
        other = ends.get((index, not is_upper)) or shared.get((index, not is_upper))
        if other is not None and end.inner + other.inner < 0:
            width = end.exact + other.exact
            if width < 0 or not (width or (end.closed and other.closed)):
                return True
    return False


def _check_bounded(ends: Ends, shared: Ends, inputs: int) -> None:
    """It comes before any box is made, as a short file can declare very many inputs."""
    if len(shared) + sum(side not in shared for side in ends) < 2 * inputs:
        sides = ((index, upper) for index in itertools.count() for upper in (False, True))
        raise UnboundedError(next(s for s in sides if s not in ends and s not in shared))


def _unbounded(inputs: int) -> Case:
    far = np.full(inputs, np.inf)
    return Case(-far, far, -far, far)


def _bounded(box: Case, ends: Ends) -> Case:
    case = Case(box.lower.copy(), box.upper.copy(), box.least.copy(), box.most.copy())
    for (index, is_upper), end in ends.items():
        if is_upper:
            case.upper[index], case.most[index] = end.outer, end.inner
        else:
            case.lower[index], case.least[index] = 0 - end.outer, 0 - end.inner
    return case
