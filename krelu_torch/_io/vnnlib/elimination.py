"""Gaussian elimination on sparse linear terms, in exact arithmetic."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction

from krelu_torch._base.resources import Budget

from .formulas import Number, size_of

#: Coefficients by the number of an unknown, with the constant under ``None``. Zeros are left out.
Linear = dict[int | None, Number]


def substituted(linear: Linear, definitions: Mapping[int, Linear]) -> Linear:
    total: Linear = {}
    for name, factor in linear.items():
        own = definitions.get(name) if name is not None else None
        for inner, value in ({name: 1} if own is None else own).items():
            total[inner] = total.get(inner, 0) + factor * value
    return {name: value for name, value in total.items() if value}


def solved(equations: Iterable[Linear], budget: Budget, fewest: int = 1) -> dict[int, Linear]:
    """Some unknowns in terms of the others, wherever all the ``equations`` are zero.

    An equation that comes down to less than the ``fewest`` unknowns is left out. Each other one
    defines the unknown with its largest coefficient, or the last of those. Unknowns with negative
    numbers are never defined.
    """
    definitions: dict[int, Linear] = {}
    readers: dict[int | None, set[int]] = defaultdict(set)
    for equation in equations:
        budget.check()
        rest = substituted(equation, definitions)
        names = [name for name in rest if name is not None]
        if len(names) < fewest or max(names) < 0:
            continue
        _, pivot = max((size_of(rest[name]), name) for name in names if name >= 0)
        divisor = -rest.pop(pivot)
        definitions[pivot] = {name: Fraction(value, divisor) for name, value in rest.items()}
        changed = readers.pop(pivot, set())
        for other in changed:
            definitions[other] = substituted(definitions[other], {pivot: definitions[pivot]})
        for name in rest:
            readers[name] |= {pivot, *changed}
    return definitions
