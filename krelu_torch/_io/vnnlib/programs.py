"""Linear programs on a polytope of inputs. They only suggest, so their answers need checking."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from krelu_torch._base.resources import Budget

from .formulas import Ends, Row, Side

# HiGHS takes larger numbers for infinity.
_LARGEST = 1e19


def _held(number: float) -> float:
    return min(max(number, -_LARGEST), _LARGEST)


class Solution(NamedTuple):
    value: float
    #: The inputs that the rows name.
    point: dict[int, float]
    #: The positive multipliers by row, for rows that are scaled to a largest coefficient of one.
    multipliers: dict[int, float]


class Programs:
    """Maximises over the ``rows`` within the ``ends``. Each program starts from the last basis."""

    def __init__(self, rows: tuple[Row, ...], ends: Ends, budget: Budget) -> None:
        import highspy

        self._budget, self._optimal = budget, highspy.HighsModelStatus.kOptimal
        self.inputs = sorted({index for row in rows for (_, index), _ in row.terms})
        self._columns = {index: column for column, index in enumerate(self.inputs)}
        self._highs: Any = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("solver", "simplex")
        for index in self.inputs:
            low, high = (ends.get((index, is_upper)) for is_upper in (False, True))
            self._highs.addVar(
                _held(-low.outer) if low else -math.inf, _held(high.outer) if high else math.inf
            )
        # The last column is a depth that every row has to leave.
        self._highs.addVar(0.0, 0.0)
        for terms, limit in (row.nearest for row in rows):
            scale = max(abs(factor) for _, factor in terms)
            columns = [*(self._columns[index] for (_, index), _ in terms), len(self.inputs)]
            factors = np.array([*(factor / scale for _, factor in terms), 1.0])
            places = np.array(columns, np.int32)
            self._highs.addRow(-math.inf, _held(limit / scale), len(columns), places, factors)

    def deepest(self) -> Solution | None:
        """The point that meets all rows by the widest margin, which is negative if none does."""
        self._highs.changeColBounds(len(self.inputs), -math.inf, 1.0)
        solution = self._maximise(len(self.inputs), 1.0)
        self._highs.changeColBounds(len(self.inputs), 0.0, 0.0)
        return solution

    def furthest(self, side: Side) -> Solution | None:
        """The largest value of an input, or of its negative."""
        return self._maximise(self._columns[side[0]], 1.0 if side[1] else -1.0)

    def _maximise(self, column: int, sign: float) -> Solution | None:
        self._budget.check()
        highs, solution = self._highs, None
        highs.setOptionValue("time_limit", highs.getRunTime() + max(0.0, self._budget.seconds))
        highs.changeColCost(column, -sign)
        highs.run()
        self._budget.check()
        if highs.getModelStatus() == self._optimal:
            found = highs.getSolution()
            point, duals = found.col_value, enumerate(found.row_dual)
            multipliers = {row: -dual for row, dual in duals if 0 < -dual < math.inf}
            inputs = dict(zip(self.inputs, point, strict=False))
            solution = Solution(sign * point[column], inputs, multipliers)
        highs.changeColCost(column, 0.0)
        return solution
