"""The LP of one case after another, by HiGHS's dual simplex, which goes on from its last basis.

With ``y = z - x``, a ReLU is ``z >= 0``, ``y >= 0`` and ``z y = 0``. Its triangle replaces the last
by ``z / u - y / l <= 1``, and a split by ``y = 0`` or ``z = 0``. So cases differ only in the bounds
of their variables. Each neuron is measured in its width ``u - l``.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from krelu_torch._base.resources import Budget

from .network import FlatNetwork

# The program is scaled already, and Devex prices need no setting up for each case.
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
# One LP gets at most so many pivots for each row.
_MOST_PIVOTS = 20
# The nominal seconds of a case and of a pivot: by themselves, and for each row and coefficient.
_CASE, _CASE_ROW, _CASE_ENTRY = 2e-4, 6e-7, 3e-8
_PIVOT, _PIVOT_ROW, _PIVOT_ENTRY = 5e-6, 3e-8, 4e-9


class Solution(NamedTuple):
    """The inputs in their unit, and each neuron's ``z`` and ``y``."""

    step: np.ndarray
    z: np.ndarray
    y: np.ndarray


class CaseProgram:
    """Only the neurons that are ``capped`` get the upper side of their triangle."""

    def __init__(self, network: FlatNetwork, capped: np.ndarray) -> None:
        count, inputs = self._count, self._inputs = len(network), network.inputs
        width = self._width = np.where(network.width > 0, network.width, 1)
        units = np.concatenate([np.ones(inputs), width])
        self._size = float(abs(network.cost * units).max()) or 1.0
        on, off, one = network.upper / width, -network.lower / width, sparse.eye(count).tocsr()
        links = sparse.diags(1 / width) @ network.links @ sparse.diags(units)
        own = sparse.hstack([sparse.csr_matrix((count, inputs)), one], format="csr")
        chords = [(sparse.diags(off) @ own)[capped], (sparse.diags(on) @ one)[capped]]
        matrix = sparse.bmat([[own - links, -one], chords], format="csc")
        #: The upper ends of all ``z`` and then all ``y``: with no split, and in the latest case.
        self._whole = self._ends = np.concatenate([on, off])

        lp, offsets = highspy.HighsLp(), network.offsets / width
        lp.num_row_, lp.num_col_ = rows, _ = matrix.shape
        lp.col_cost_ = np.concatenate([network.cost * units / self._size, np.zeros(count)])
        lp.col_lower_ = np.concatenate([-np.ones(inputs), np.zeros(2 * count)])
        lp.col_upper_ = np.concatenate([np.ones(inputs), self._whole])
        lp.row_lower_ = np.concatenate([offsets, np.full(len(capped), -np.inf)])
        lp.row_upper_ = np.concatenate([offsets, (on * off)[capped]])
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        self._highs: Any = highspy.Highs()
        for name, value in {**_OPTIONS, "simplex_iteration_limit": _MOST_PIVOTS * rows}.items():
            self._highs.setOptionValue(name, value)
        self._highs.passModel(lp)
        self._case_work = _CASE + _CASE_ROW * rows + _CASE_ENTRY * matrix.nnz
        self._pivot_work = _PIVOT + _PIVOT_ROW * rows + _PIVOT_ENTRY * matrix.nnz

    @property
    def is_empty(self) -> bool:
        """Whether the solver has found no point in the latest case."""
        return bool(self._status == highspy.HighsModelStatus.kInfeasible)

    def stop_after(self, seconds: float) -> None:
        """The solver fails once it has run for so much longer."""
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + max(0.0, seconds))

    def solve(self, signs: np.ndarray, slack: float, budget: Budget) -> np.ndarray | None:
        """The multipliers on ``x``, or their direction in an empty case. None if the solver fails.

        ``signs`` is 1 or -1 for a neuron that is split. That leaves a variable the part ``slack``
        of its range.
        """
        ends = self._whole * np.where(np.concatenate([signs < 0, signs > 0]), slack, 1)
        changed, self._ends = np.flatnonzero(ends != self._ends), ends
        columns = (changed + self._inputs).astype(np.int32)
        self._highs.changeColsBounds(len(changed), columns, np.zeros(len(changed)), ends[changed])
        if not self._run(budget):
            # A basis that has become singular is dropped.
            self._highs.clearSolver()
            if not self._run(budget):
                return None
        self._found = self._highs.getSolution()
        duals = self._highs.getDualRay()[2] if self.is_empty else self._found.row_dual
        return np.array(duals[: self._count]) * self._size / self._width

    def solution(self) -> Solution:
        """That of the latest case."""
        values = np.array(self._found.col_value)
        z, y = values[self._inputs :].reshape(2, -1) * self._width
        return Solution(values[: self._inputs], z, y)

    def _run(self, budget: Budget) -> bool:
        self._highs.run()
        self._status = self._highs.getModelStatus()
        pivots = max(0, self._highs.getInfoValue("simplex_iteration_count")[1])
        budget.spend(self._case_work + self._pivot_work * pivots)
        return self.is_empty or self._status == highspy.HighsModelStatus.kOptimal
