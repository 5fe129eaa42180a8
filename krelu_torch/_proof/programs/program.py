"""A program in plain arrays, and the builder that collects one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class ScaledRows:
    """``matrix @ v <= limits``, or equal to them. Each row has been divided by its ``size``."""

    matrix: sparse.csr_array
    limits: np.ndarray
    size: np.ndarray

    @staticmethod
    @np.errstate(invalid="ignore")
    def scaled(rows: Any, limits: np.ndarray, shift: np.ndarray, scale: np.ndarray) -> ScaledRows:
        """From sparse ``rows`` on the variables ``shift + scale * v``."""
        rows, limits, size = sparse.coo_array(rows), limits - rows @ shift, np.zeros(len(limits))
        entries = rows.data * scale[rows.col]
        np.maximum.at(size, rows.row, np.abs(entries))
        # A row with no variable left says nothing, and rounding could make it say the impossible.
        limits, size = np.where(size > 0, limits, 0), np.where(size > 0, size, 1)
        matrix = sparse.csr_array((entries / size[rows.row], (rows.row, rows.col)), rows.shape)
        return ScaledRows(matrix, limits / size, size)

    def __add__(self, other: ScaledRows) -> ScaledRows:
        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        limits = np.concatenate([self.limits, other.limits])
        return ScaledRows(matrix, limits, np.concatenate([self.size, other.size]))


@dataclass(frozen=True)
class Program:
    """Variables ``v`` between ``lower`` and ``upper``, in units that make those about one.

    The problem's own variables are ``shift + scale * v``. The first ``inputs`` of them are the
    network's, and lie in the unit ball of ``norm``.
    """

    lower: np.ndarray
    upper: np.ndarray
    shift: np.ndarray
    scale: np.ndarray
    binary: np.ndarray
    equal: ScaledRows
    at_most: ScaledRows
    inputs: int
    norm: float

    @property
    def is_finite(self) -> bool:
        rows = (
            part for own in (self.equal, self.at_most) for part in (own.matrix.data, own.limits)
        )
        return all(np.isfinite(part).all() for part in (self.lower, self.upper, self.scale, *rows))

    def with_rows(self, rows: Any, limits: np.ndarray) -> Program:
        """With more inequalities on the problem's own variables, after those that it has."""
        more = ScaledRows.scaled(rows, limits, self.shift, self.scale)
        return replace(self, at_most=self.at_most + more)


class Builder:
    """Collects variables and rows, and scales them.

    Solvers have absolute tolerances and drop tiny coefficients, which is harmless only once every
    variable and row is of size one.
    """

    def __init__(self) -> None:
        self.count = 0
        self._columns: list[np.ndarray] = []
        self._rows: dict[str, list[tuple[Any, ...]]] = {"equal": [], "at_most": []}
        self._counts = dict.fromkeys(self._rows, 0)

    def variables(
        self, lower: Any, upper: Any, *, unit: Any = None, binary: bool = False
    ) -> np.ndarray:
        """Adds variables and returns their columns. With a ``unit`` they are not shifted."""
        lower, upper = np.broadcast_arrays(lower, upper)
        shift, scale = (lower + upper) / 2, (upper - lower) / 2
        if unit is not None:
            shift, scale = 0 * shift, 0 * scale + unit
        self._columns.append(np.stack([lower, upper, shift, scale, np.full(len(lower), binary)]))
        self.count += len(lower)
        return np.arange(self.count - len(lower), self.count)

    def size(self, columns: np.ndarray) -> np.ndarray:
        """The largest absolute value of these variables."""
        return np.asarray(np.abs(np.concatenate(self._columns, 1)[:2, columns]).max(0))

    def rows(self, kind: str, limits: Any, *terms: tuple[np.ndarray, Any]) -> slice:
        """Adds rows that sum ``terms``: columns with a matrix, or with a diagonal if not 2-D.

        Returns their place among the rows of their kind.
        """
        entries = []
        for columns, factor in terms:
            if np.ndim(factor) == 2:
                matrix = sparse.coo_array(factor)
                entries.append((matrix.row, columns[matrix.col], matrix.data))
            else:
                entries.append(
                    (np.arange(len(columns)), columns, np.broadcast_to(factor, len(columns)))
                )
        self._rows[kind].append((*map(np.concatenate, zip(*entries, strict=True)), limits))
        self._counts[kind] += len(limits)
        return slice(self._counts[kind] - len(limits), self._counts[kind])

    def build(self, inputs: int, norm: float) -> Program:
        lower, upper, shift, scale, binary = np.concatenate(self._columns, 1)
        equal, at_most = (
            ScaledRows.scaled(*self._joined(rows), shift, scale) for rows in self._rows.values()
        )
        unit = np.where(scale > 0, scale, 1)
        lower, upper = (lower - shift) / unit, (upper - shift) / unit
        return Program(lower, upper, shift, scale, binary > 0, equal, at_most, inputs, norm)

    def _joined(self, rows: list[tuple[Any, ...]]) -> tuple[sparse.coo_array, np.ndarray]:
        if not rows:
            return sparse.coo_array((0, self.count)), np.zeros(0)
        starts = np.cumsum([0] + [len(limits) for *_, limits in rows])
        row = np.concatenate([part[0] + start for part, start in zip(rows, starts, strict=False)])
        column, entries, limits = (np.concatenate([part[i] for part in rows]) for i in (1, 2, 3))
        return sparse.coo_array((entries, (row, column)), (len(limits), self.count)), limits
