"""A box around a polytope of inputs, or a proof that it is empty, in exact arithmetic.

Each row bounds one of its inputs once the others are bounded. Where that does not suffice, a linear
program suggests multipliers ``y >= 0`` for the rows ``A x <= b``. For any such multipliers,

    x_j <= y b + (e_j - y A) x.

The last term is small, but it may name inputs with no bound yet. Let ``R`` be the largest size of
those at some point. If all their sides have bounds ``x_j <= B + c R`` with ``c < 1``, then
``R <= B / (1 - c)``.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from krelu_torch._base.resources import Budget

from .elimination import Linear, solved
from .formulas import End, Ends, Number, Polytope, Row, Side, size_of
from .programs import Programs

# Bounds can improve each other for ever, so a row is read again for that only so often.
_ROUNDS = 4
# Longer numbers are rounded outwards.
_MOST_BITS = 4096
# Up to so many inputs, linear programs also tighten the bounds that are known.
_FEW_INPUTS = 64
# What the solver cannot tell from zero.
_TOLERANCE = 1e-7


class UnboundedError(Exception):
    """No bound was found for this ``side`` of an input."""

    def __init__(self, side: Side) -> None:
        super().__init__(side)
        self.side = side


class _Sum(NamedTuple):
    """A row on inputs, by their numbers."""

    terms: dict[int, Number]
    limit: Number
    strict: bool

    @staticmethod
    def of(row: Row) -> _Sum:
        """The row with whole coefficients, which are much faster to add."""
        scale = math.lcm(*(factor.denominator for _, factor in row.terms))
        terms: dict[int, Number] = {i: int(factor * scale) for (_, i), factor in row.terms}
        return _Sum(terms, row.limit * scale, row.strict)

    @property
    def largest(self) -> Number:
        return max(map(size_of, self.terms.values()))

    def room(self, ends: Ends) -> tuple[Number, list[int], bool]:
        """The limit less each term's least value, and the inputs of the terms that have none.

        The last is whether the room that those have is a strict limit.
        """
        room, unbounded, strict = self.limit, [], self.strict
        for index, factor in self.terms.items():
            if (end := ends.get((index, factor < 0))) is None:
                unbounded.append(index)
            else:
                room, strict = room + size_of(factor) * end.exact, strict or not end.closed
        return room, unbounded, strict

    def is_never_met(self, ends: Ends) -> bool:
        room, unbounded, strict = self.room(ends)
        return not unbounded and (room < 0 or (strict and not room))


def implied_ends(polytope: Polytope, budget: Budget, *, tighten: bool) -> Ends | None:
    """Its ends, with both sides of every input in its rows, or ``None`` if it is proved empty."""
    ends, sums = dict(polytope.ends), list(map(_Sum.of, polytope.rows))
    if not _propagate(sums, ends, budget):
        return None
    if len(sums) == 1:
        return ends
    programs = Programs(polytope.rows, ends, budget)
    deepest = programs.deepest()
    if deepest and deepest.value < _TOLERANCE and _refutes(sums, deepest.multipliers, ends, budget):
        return None
    sides = [(index, is_upper) for index in programs.inputs for is_upper in (False, True)]
    _optimise([side for side in sides if side not in ends], sums, programs, ends)
    if tighten and len(programs.inputs) <= _FEW_INPUTS:
        _optimise(sides, sums, programs, ends)
    return ends


def _improve(ends: Ends, side: Side, limit: Number, strict: bool) -> bool:
    """Takes a bound if it is tighter, and within the range of float64."""
    known = ends.get(side)
    if known is not None and (limit, not strict) >= (known.exact, known.closed):
        return False
    try:
        end = End.at(limit, strict)
        if limit.denominator.bit_length() > _MOST_BITS:
            end = End.at(Fraction(end.outer), strict)
    except OverflowError:
        return False
    if not math.isfinite(end.outer) or (known is not None and end >= known):
        return False
    ends[side] = end
    return True


def _propagate(sums: list[_Sum], ends: Ends, budget: Budget) -> bool:
    """Adds to the ``ends`` what each row says alone. Returns false if one cannot be met."""
    readers = defaultdict(list)
    for number, row in enumerate(sums):
        for index, factor in row.terms.items():
            readers[index, factor < 0].append(number)
    waiting, visits = set(range(len(sums))), Counter[int]()
    while waiting:
        for number in sorted(waiting):
            budget.check()
            waiting.remove(number)
            visits[number] += 1
            if (row := sums[number]).is_never_met(ends):
                return False
            room, unbounded, strict = row.room(ends)
            for index in () if len(unbounded) > 1 else unbounded or row.terms:
                factor = row.terms[index]
                side, limit = (index, factor > 0), Fraction(room, size_of(factor))
                is_new, is_strict = side not in ends, strict
                if opposite := ends.get((index, factor < 0)):
                    # The input's own end went into the room, and may be what made that strict.
                    limit -= opposite.exact
                    is_strict = row.strict or (strict and opposite.closed)
                if _improve(ends, side, limit, is_strict):
                    waiting.update(n for n in readers[side] if is_new or visits[n] < _ROUNDS)
    return True


def _weights(sums: list[_Sum], multipliers: dict[int, float]) -> tuple[dict[int, Number], int]:
    """The multipliers as whole numbers for these rows, and the number that stands for one."""
    one = int(max((sums[number].largest for number in multipliers), default=1)) << 64
    return {n: Fraction(y) * one // sums[n].largest for n, y in multipliers.items()}, one


def _combined(sums: list[_Sum], weights: Mapping[int, Number]) -> _Sum:
    """A row that follows from the others. Only positive weights count."""
    terms: dict[int, Number] = defaultdict(int)
    used = [(sums[number], weight) for number, weight in weights.items() if weight > 0]
    for row, weight in used:
        for index, factor in row.terms.items():
            terms[index] += weight * factor
    limit, strict = sum(w * row.limit for row, w in used), any(row.strict for row, _ in used)
    return _Sum({index: factor for index, factor in terms.items() if factor}, limit, strict)


def _refutes(sums: list[_Sum], multipliers: dict[int, float], ends: Ends, budget: Budget) -> bool:
    """Whether these multipliers add the rows up to one that is never met (Farkas' lemma).

    If they do not, they are first moved so that the terms which nearly cancel do so exactly.
    """
    weights, one = _weights(sums, multipliers)
    if (total := _combined(sums, weights)).is_never_met(ends):
        return True
    columns: dict[int, Linear] = defaultdict(dict)
    for number in weights:
        for index, factor in sums[number].terms.items():
            if Fraction(size_of(total.terms.get(index, 0)), one) < _TOLERANCE:
                columns[index][number] = factor
    for number, linear in solved(columns.values(), budget).items():
        weights[number] = sum(x * weights[name] for name, x in linear.items() if name is not None)
    return _combined(sums, weights).is_never_met(ends)


def _optimise(sides: list[Side], sums: list[_Sum], programs: Programs, ends: Ends) -> None:
    """Bounds the ``sides``, which have to include all that are missing."""
    # Each side is at most its first number, plus its second one times R.
    found: dict[Side, tuple[Fraction, Fraction]] = {}
    for side in sides:
        if (solution := programs.furthest(side)) is not None:
            weights, one = _weights(sums, solution.multipliers)
            total = _combined(sums, weights)
            total.terms[side[0]] = total.terms.get(side[0], 0) - (one if side[1] else -one)
            room, unbounded, _ = total.room(ends)
            share = Fraction(sum(size_of(total.terms[index]) for index in unbounded), one)
            if share < 1:
                found[side] = Fraction(room, one), share
        if side not in found and side not in ends:
            raise UnboundedError(side)
    open_inputs = {index for index, is_upper in sides if (index, is_upper) not in ends}
    limits = (
        (ends[side].exact, Fraction(0)) if side in ends else found[side]
        for index in open_inputs
        for side in ((index, False), (index, True))
    )
    size = max([Fraction(0), *(limit / (1 - share) for limit, share in limits)])
    for side, (limit, share) in found.items():
        _improve(ends, side, limit + share * size, strict=False)
