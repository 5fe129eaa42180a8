"""Formulas of linear constraints, multiplied out into alternatives, and the cases made of those."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..files import FormatError, PathLike

MOST_ALTERNATIVES = 500_000
#: Constraints in all alternatives together, not counting bounds that they all share.
MOST_CONSTRAINTS = 20_000_000

#: ``("X", 3)`` or ``("Y", 0)``.
Variable = tuple[str, int]


Number = int | Fraction


def size_of(number: Number) -> Number:
    """``abs``, which loses the type."""
    return -number if number < 0 else number


class Row:
    """The sum of ``coefficient * variable`` is at most ``limit``, or below it if ``strict``.

    Its numbers are exactly those of the file. ``nearest`` has them as floats, and ``bound`` says
    what it comes to if it is about one input alone. It ``joins_inputs`` if it is about several, and
    no output. Rows are equal only if they are identical.
    """

    __slots__ = ("bound", "joins_inputs", "limit", "nearest", "strict", "terms")

    def __init__(self, terms: tuple[tuple[Variable, Number], ...], limit: Number, strict: bool):
        self.terms, self.limit, self.strict = terms, limit, strict
        self.nearest = tuple((name, float(factor)) for name, factor in terms), float(limit)
        (((letter, index), factor), *others) = terms
        self.bound = None
        self.joins_inputs = bool(others) and all(name[0] == "X" for name, _ in terms)
        if letter == "X" and not others:
            end = limit if abs(factor) == 1 else Fraction(limit) / size_of(factor)
            self.bound = (index, factor > 0), End.at(end, strict)

    def holds(self, total: Number) -> bool:
        return total < self.limit if self.strict else total <= self.limit


class End(NamedTuple):
    """An upper limit on an input, or on its negative. The tighter of two is the smaller.

    ``outer`` is the float at or above it, and ``inner`` the largest float that it allows.
    """

    outer: float
    inner: float
    exact: Number
    closed: bool

    @staticmethod
    def at(exact: Number, strict: bool) -> End:
        nearest = float(exact)
        top, bottom = nearest.as_integer_ratio()
        excess = top * exact.denominator - exact.numerator * bottom
        outer = math.nextafter(nearest, math.inf) if excess < 0 else nearest
        inner = (
            math.nextafter(nearest, -math.inf) if excess > 0 or (strict and not excess) else nearest
        )
        return End(outer, inner, exact, not strict)


#: An input's number, and whether its upper limit is meant.
Side = tuple[int, bool]
#: The tightest limits.
Ends = dict[Side, End]


class Polytope(NamedTuple):
    """All that a case says of the inputs alone, exactly as it is written."""

    ends: Ends
    rows: tuple[Row, ...]

    def holds(self, inputs: Sequence[Number]) -> bool:
        for (index, is_upper), end in self.ends.items():
            value = inputs[index] if is_upper else -inputs[index]
            if value > end.exact or (value == end.exact and not end.closed):
                return False
        return all(row.holds(sum(c * inputs[i] for (_, i), c in row.terms)) for row in self.rows)


@dataclass
class Case:
    """A box of inputs. A point of it is unsafe if it meets all rows of any one alternative.

    The box is not empty, and ``lower`` and ``upper`` are rounded outwards. The floats that really
    lie in it are from ``least`` to ``most``. For an input that is fixed at 0.1 there are none.

    If rows join inputs, every alternative has the same ones, and the box is one around the
    ``polytope`` that they make. That may be empty.
    """

    lower: np.ndarray
    upper: np.ndarray
    least: np.ndarray
    most: np.ndarray
    alternatives: list[tuple[Row, ...]] = field(default_factory=list)
    polytope: Polytope | None = None
    #: With a polytope, the exact ends of the box.
    ends: Ends | None = None


class Formula(NamedTuple):
    """All of ``shared``, and all rows of one of the ``alternatives``."""

    shared: Sequence[Row]
    alternatives: Sequence[tuple[Row, ...]] = ((),)


TRUE, FALSE = Formula(()), Formula((), ())


def comparison(terms: tuple[tuple[Variable, Number], ...], limit: Number, strict: bool) -> Formula:
    """The formula of one row. It raises ``OverflowError`` if float64 cannot hold its numbers."""
    if not terms:
        return TRUE if limit > 0 or not (limit or strict) else FALSE
    row = Row(terms, limit, strict)
    if any(abs(factor) < sys.float_info.min for _, factor in row.nearest[0]):
        raise OverflowError("a coefficient is too small for float64")
    return Formula((row,))


class Algebra:
    """Joins one file's formulas, within the limits. ``tick`` is called as the work goes on."""

    def __init__(self, path: PathLike, tick: Callable[[], None]) -> None:
        self.path, self.tick = path, tick
        # Counted over the whole file, so that many large products are refused as quickly as one.
        self._multiplied = 0

    def all_of(self, parts: list[Formula], line: int | None) -> Formula:
        shared = [row for part in parts for row in part.shared]
        choices = [part.alternatives for part in parts if part.alternatives != TRUE.alternatives]
        if len(choices) < 2:
            return Formula(shared, *choices)
        count = math.prod(map(len, choices))
        self._multiplied += count and sum(sum(map(len, c)) * (count // len(c)) for c in choices)
        self.check_size(line, count, self._multiplied)
        products = []
        for chosen in itertools.product(*choices):
            products.append(tuple(itertools.chain(*chosen)))
            self.tick()
        return Formula(shared, products)

    def any_of(self, parts: list[Formula], line: int | None) -> Formula:
        self.check_size(
            line,
            sum(len(part.alternatives) for part in parts),
            sum(len(part.shared) + len(rows) for part in parts for rows in part.alternatives),
        )
        return Formula((), [(*part.shared, *rows) for part in parts for rows in part.alternatives])

    def check_size(self, line: int | None, alternatives: int, constraints: int) -> None:
        if alternatives > MOST_ALTERNATIVES or constraints > MOST_CONSTRAINTS:
            cause = (
                f"the property multiplies out to more than {MOST_ALTERNATIVES:,} alternatives or "
                f"{MOST_CONSTRAINTS:,} constraints; split it into several files"
            )
            raise FormatError(self.path, cause, line)
