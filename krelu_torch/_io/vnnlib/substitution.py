"""Changes a case's variables, so that what ties its inputs together is no longer a row.

Bounds can do little with the two rows of an equality, which leave no volume. So each equality
removes an input, and networks on equal inputs come to share their variables. The difference of two
inputs that stay close becomes a variable, whose limits are then sides of the box.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from krelu_torch._base.resources import Budget

from .boxes import cases_of
from .elimination import Linear, solved, substituted
from .formulas import Algebra, Case, Ends, Formula, Number, Row, Side, Variable, comparison, size_of


class Twins(NamedTuple):
    """The numbers of two networks' variables, where both are the same function."""

    inputs: tuple[range, range]
    outputs: tuple[range, range]


class Substitution(NamedTuple):
    """Each input as a linear term in so many ``free`` variables."""

    terms: tuple[Linear, ...]
    free: int

    def inputs(self, point: Sequence[Number]) -> list[Number]:
        return [
            sum(factor * (1 if name is None else point[name]) for name, factor in linear.items())
            for linear in self.terms
        ]


def reduced(
    case: Case, twins: Sequence[Twins], budget: Budget
) -> tuple[Substitution, list[Case]] | None:
    """Cases in new variables, whose unsafe points give just the unsafe points of this one.

    It is ``None`` if nothing is gained, or if the new numbers would be beyond float64.
    """
    if case.polytope is None or case.ends is None:
        return None
    limits = _limits(case.polytope.rows)
    # A difference has a negative number, so that it is an input that gets eliminated.
    differences = {-1 - n: pair for n, pair in enumerate(_close_pairs(limits, case.ends))}
    equations = list(_equalities(limits))
    equations += [{d: -1, i: 1, j: -1} for d, (i, j) in differences.items()]
    if not (definitions := solved(equations, budget, fewest=2)):
        return None
    terms = [definitions.get(index, {index: 1}) for index in range(len(case.lower))]
    names = dict.fromkeys(name for linear in terms for name in linear if name is not None)
    renamed: dict[int, Linear] = {name: {number: 1} for number, name in enumerate(names)}
    substitution = Substitution(tuple(substituted(own, renamed) for own in terms), len(names))
    rewriter, algebra = _Rewriter(substitution, twins), Algebra("the property", budget.check)
    try:
        for factor in (factor for linear in substitution.terms for factor in linear.values()):
            float(factor)
        bounds = [
            rewriter.bound(side, end.exact, not end.closed)
            for side, end in case.ends.items()
            if side[0] in names or side in case.polytope.ends
        ]
        for name in names.keys() & differences.keys():
            i, j = differences[name]
            for first, second in ((i, j), (j, i)):
                width = case.ends[first, True].exact + case.ends[second, False].exact
                pair = ((("X", first), 1), (("X", second), -1))
                bounds.append(rewriter.comparison(pair, width, False))
        shared = algebra.all_of([*bounds, *map(rewriter.row, case.polytope.rows)], None)
        alternatives = [
            algebra.all_of([rewriter.row(row) for row in rows if not row.joins_inputs], None)
            for rows in case.alternatives
        ]
    except OverflowError:
        return None
    formula = algebra.all_of([shared, algebra.any_of(alternatives, None)], None)
    return substitution, cases_of(formula, substitution.free, algebra, budget, exact=True)


#: A sum of inputs, in their order, whose first coefficient is 1 or -1.
_Direction = tuple[tuple[int, Number], ...]


def _limits(rows: Sequence[Row]) -> dict[_Direction, Number]:
    """The least upper limit on each sum."""
    limits: dict[_Direction, Number] = {}
    for row in rows:
        terms = sorted(row.terms)
        scale = size_of(terms[0][1])
        direction = tuple((index, Fraction(factor, scale)) for (_, index), factor in terms)
        limit = Fraction(row.limit, scale)
        limits[direction] = min(limit, limits.get(direction, limit))
    return limits


def _opposite(direction: _Direction) -> _Direction:
    return tuple((index, -factor) for index, factor in direction)


def _equalities(limits: dict[_Direction, Number]) -> Iterator[Linear]:
    for direction, limit in limits.items():
        if direction[0][1] > 0 and limits.get(_opposite(direction)) == -limit:
            yield {**dict(direction), None: -limit}


def _close_pairs(limits: dict[_Direction, Number], ends: Ends) -> Iterator[tuple[int, int]]:
    """The pairs of inputs whose difference is held to a narrower range than either of them."""
    for direction, limit in limits.items():
        other = limits.get(_opposite(direction))
        if other is not None and [factor for _, factor in direction] == [1, -1]:
            (i, _), (j, _) = direction
            if 0 < limit + other < min(ends[k, True].exact + ends[k, False].exact for k in (i, j)):
                yield j, i


class _Rewriter:
    """Writes rows in the new variables. Twins on the same inputs get the same outputs."""

    def __init__(self, substitution: Substitution, twins: Sequence[Twins]) -> None:
        self._terms, self._rows = substitution.terms, dict[Row, Formula]()
        self._outputs: dict[int, int] = {}
        for inputs, (first, second) in twins:
            if all(self._terms[i] == self._terms[j] for i, j in zip(*inputs, strict=True)):
                pairs = zip(first, second, strict=True)
                self._outputs |= {j: self._outputs.get(i, i) for i, j in pairs}

    def row(self, row: Row) -> Formula:
        if row not in self._rows:
            self._rows[row] = self.comparison(row.terms, row.limit, row.strict)
        return self._rows[row]

    def bound(self, side: Side, limit: Number, strict: bool) -> Formula:
        return self.comparison(((("X", side[0]), 1 if side[1] else -1),), limit, strict)

    def comparison(
        self, terms: Sequence[tuple[Variable, Number]], limit: Number, strict: bool
    ) -> Formula:
        total: dict[Variable, Number] = {}
        for (kind, index), factor in terms:
            own: Linear = (
                self._terms[index] if kind == "X" else {self._outputs.get(index, index): 1}
            )
            for name, value in own.items():
                if name is None:
                    limit -= factor * value
                else:
                    total[kind, name] = total.get((kind, name), 0) + factor * value
        return comparison(tuple(term for term in total.items() if term[1]), limit, strict)
