"""Shows in exact arithmetic that no point of a box meets some linear inequalities together.

For multipliers ``m >= 0``, a point that meets all rows ``a . v <= b`` also meets their sum

    (sum of m a) . v  <=  sum of m b,

and strictly so if a strict row has a part in it. So there is no such point if the least value of
the left side on the box is above the right, or equal to it for a strict sum (Farkas, Motzkin).
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from fractions import Fraction
from typing import Any, Protocol


class Inequality(Protocol):
    """The sum of ``coefficient * variable`` is at most ``limit``, or below it if ``strict``."""

    @property
    def terms(self) -> Sequence[tuple[Any, int | Fraction]]: ...
    @property
    def limit(self) -> int | Fraction: ...
    @property
    def strict(self) -> bool: ...


def contradict(
    mixture: Sequence[tuple[int | Fraction, Inequality]], box: Mapping[Any, tuple[float, float]]
) -> bool:
    """Whether these rows, with these multipliers, fail everywhere in the ``box``."""
    used = [(Fraction(multiplier), row) for multiplier, row in mixture if multiplier > 0]
    total = defaultdict[Hashable, Fraction](Fraction)
    for multiplier, row in used:
        for variable, coefficient in row.terms:
            total[variable] += multiplier * coefficient
    excess = -sum(multiplier * row.limit for multiplier, row in used)
    for variable, coefficient in total.items():
        if coefficient:
            if not math.isfinite(end := box[variable][coefficient < 0]):
                return False
            excess += coefficient * Fraction(end)
    return excess > 0 or (excess == 0 and any(row.strict for _, row in used))
