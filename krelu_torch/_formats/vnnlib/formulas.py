"""Formulas of linear constraints, multiplied out into boxes that each have alternatives."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..files import FormatError, PathLike

MOST_ALTERNATIVES = 500_000
#: Constraints in all alternatives together, not counting bounds that they all share.
MOST_CONSTRAINTS = 20_000_000

#: ``("X", 3)`` or ``("Y", 0)``.
Variable = tuple[str, int]


class Row(NamedTuple):
    """The sum of ``coefficient * variable`` is at most ``limit``."""

    terms: tuple[tuple[Variable, float], ...]
    limit: float


@dataclass
class Case:
    """A box of inputs. A point of it is unsafe if it meets all rows of any one alternative."""

    lower: np.ndarray
    upper: np.ndarray
    alternatives: list[tuple[Row, ...]] = field(default_factory=list)


class Formula(NamedTuple):
    """All of ``shared``, and all rows of one of the ``alternatives``."""

    shared: Sequence[Row]
    alternatives: Sequence[tuple[Row, ...]] = ((),)


TRUE, FALSE = Formula(()), Formula((), ())


class Algebra:
    """Joins one file's formulas, within the limits. ``tick`` is called as the work goes on."""

    def __init__(self, path: PathLike, tick: Callable[[], None]) -> None:
        self._path, self._tick = path, tick
        # Counted over the whole file, so that many large products are refused as quickly as one.
        self._multiplied = 0

    def all_of(self, parts: list[Formula], line: int | None) -> Formula:
        shared = [row for part in parts for row in part.shared]
        choices = [part.alternatives for part in parts if part.alternatives != TRUE.alternatives]
        if len(choices) < 2:
            return Formula(shared, *choices)
        count = math.prod(map(len, choices))
        self._multiplied += count and sum(sum(map(len, c)) * (count // len(c)) for c in choices)
        self._check_size(line, count, self._multiplied)
        products = []
        for chosen in itertools.product(*choices):
            products.append(tuple(itertools.chain(*chosen)))
            self._tick()
        return Formula(shared, products)

    def any_of(self, parts: list[Formula], line: int | None) -> Formula:
        self._check_size(
            line,
            sum(len(part.alternatives) for part in parts),
            sum(len(part.shared) + len(rows) for part in parts for rows in part.alternatives),
        )
        return Formula((), [(*part.shared, *rows) for part in parts for rows in part.alternatives])

    def cases(self, formula: Formula, inputs: int) -> list[Case]:
        """The formula's boxes that are not empty."""
        shared_bounds, shared_rows = _sorted_out(formula.shared)
        self._check_size(None, 0, len(shared_rows) * len(formula.alternatives))
        everywhere = Case(np.full(inputs, -np.inf), np.full(inputs, np.inf))
        shared_box = _bounded(everywhere, shared_bounds)
        cases: dict[tuple[Row, ...], Case] = {}
        for alternative in formula.alternatives:
            bounds, rows = _sorted_out(alternative)
            if (case := cases.get(bounds)) is None:
                # A box takes memory for every input, however few of them it names.
                self._check_size(None, 0, (len(cases) + 1) * inputs // 4)
                case = cases[bounds] = _bounded(shared_box, bounds)
            case.alternatives.append(shared_rows + rows)
            self._tick()
        widths = np.array([case.upper - case.lower for case in cases.values()]).reshape(-1, inputs)
        kept = np.asarray((widths >= 0).all(1))
        for index in np.flatnonzero(np.isinf(widths[kept]).any(0)):
            cause = f"X_{index} needs a lower and an upper bound; is the file truncated?"
            raise FormatError(self._path, cause)
        return list(itertools.compress(cases.values(), kept))

    def _check_size(self, line: int | None, alternatives: int, constraints: int) -> None:
        if alternatives > MOST_ALTERNATIVES or constraints > MOST_CONSTRAINTS:
            cause = (
                f"the property multiplies out to more than {MOST_ALTERNATIVES:,} alternatives or "
                f"{MOST_CONSTRAINTS:,} constraints; split it into several files"
            )
            raise FormatError(self._path, cause, line)


def _sorted_out(rows: Sequence[Row]) -> tuple[tuple[Row, ...], tuple[Row, ...]]:
    """The rows that bound one input, and the others."""
    bounds: list[Row] = []
    others: list[Row] = []
    for row in rows:
        (bounds if len(row.terms) == 1 and row.terms[0][0][0] == "X" else others).append(row)
    return tuple(bounds), tuple(others)


def _bounded(box: Case, bounds: tuple[Row, ...]) -> Case:
    case = Case(box.lower.copy(), box.upper.copy())
    for (((_, index), coefficient),), limit in bounds:
        if coefficient > 0:
            case.upper[index] = min(case.upper[index], limit / coefficient)
        else:
            case.lower[index] = max(case.lower[index], limit / coefficient)
    return case
