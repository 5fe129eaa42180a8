"""Finds the alternatives whose rows cannot hold together, though they miss by no margin at all.

No rounded bound shows that ``Y_0 > Y_1`` rules out ``Y_1 > Y_0``. So an LP suggests which rows
clash, elimination makes their multipliers exact, and ``_proof/farkas.py`` checks those.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from krelu_torch._base.resources import Budget
from krelu_torch._io.vnnlib.elimination import Linear, solved
from krelu_torch._io.vnnlib.formulas import Number, Row, Variable, size_of
from krelu_torch._proof.farkas import contradict

#: The least and the largest value of each variable.
Ranges = Mapping[Variable, tuple[float, float]]

# Of the LP's numbers, which are scaled to about one, those below this count as zero.
_ZERO = 1e-7
# Rational elimination takes too long on more rows than this.
_MOST_ROWS = 100


def is_contradictory(rows: Sequence[Row], ranges: Ranges, budget: Budget) -> bool:
    """Whether it is proved that no values within their ``ranges`` meet all ``rows``."""
    if any(contradict([(1, row)], ranges) for row in rows):
        return True
    signs = {(variable, factor > 0) for row in rows for variable, factor in row.terms}
    # If no terms can cancel, then one corner is the best for every row, and that has met them all.
    if not any(row.strict for row in rows) or len(signs) == len(dict(signs)):
        return False
    budget.check()
    rough = _clashing(rows, ranges, budget)
    return 0 < len(rough) <= _MOST_ROWS and contradict(_cancelling(rough, budget), ranges)


def _clashing(rows: Sequence[Row], ranges: Ranges, budget: Budget) -> list[tuple[float, Row]]:
    """The rows that keep the strict ones from holding by any depth, with their multipliers."""
    from scipy.optimize import linprog

    variables = sorted({variable for row in rows for variable, _ in row.terms})
    columns = {variable: column for column, variable in enumerate(variables)}
    matrix = np.zeros((len(rows), len(variables)))
    for line, row in zip(matrix, rows, strict=True):
        for variable, factor in row.nearest[0]:
            line[columns[variable]] = factor
    sizes = abs(matrix).max(1).clip(min=1e-300)
    with np.errstate(over="ignore"):
        limits = np.nan_to_num(np.array([row.nearest[1] for row in rows]) / sizes)
    # The last variable is the depth, which is to be as large as it can.
    found = linprog(
        np.append(np.zeros(len(variables)), -1),
        np.column_stack([matrix / sizes[:, None], [row.strict for row in rows]]),
        limits,
        bounds=[*(ranges[variable] for variable in variables), (None, 1)],
        options={"time_limit": max(0.0, budget.seconds)},
    )
    if not found.success or found.x[-1] > _ZERO:
        return []
    duals = zip(-found.ineqlin.marginals, sizes, rows, strict=True)
    return [(float(dual / size), row) for dual, size, row in duals if dual > _ZERO]


def _cancelling(rough: list[tuple[float, Row]], budget: Budget) -> list[tuple[Number, Row]]:
    """Multipliers near the ``rough`` ones, with which all that nearly cancels does so exactly."""
    sums = defaultdict[Variable, Linear](dict)
    for number, (_, row) in enumerate(rough):
        for variable, factor in row.terms:
            sums[variable][number] = factor
    free: dict[int | None, Fraction] = {n: Fraction(own) for n, (own, _) in enumerate(rough)}

    def parts(linear: Linear) -> list[Fraction]:
        return [free[number] * factor for number, factor in linear.items()]

    def cancels(linear: Linear) -> bool:
        return size_of(sum(parts(linear))) <= Fraction(_ZERO) * max(map(size_of, parts(linear)))

    defined = solved(filter(cancels, sums.values()), budget)
    return [(sum(parts(defined.get(n, {n: 1}))), row) for n, (_, row) in enumerate(rough)]
