"""Points that lie in a case exactly, next to one that does so up to rounding."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
import torch

from krelu_torch._base.resources import Budget
from krelu_torch._base.rounding import rounded_down, rounded_up
from krelu_torch._io.vnnlib.formulas import Case, Number
from krelu_torch._io.vnnlib.programs import Programs
from krelu_torch._io.vnnlib.substitution import Substitution

# The parts of the way to a polytope's deepest point that are tried, from the least.
_SHARES = (0.0, *(4.0**-power for power in range(13, -1, -1)))


def in_box(case: Case, point: np.ndarray, dtype: Any) -> tuple[np.ndarray, bool]:
    """The point within the box, in float64, and whether all of it is also of ``dtype``."""
    own, x = torch.from_numpy(np.zeros(1, dtype)).dtype, torch.from_numpy(point)
    lower, upper = torch.from_numpy(case.least), torch.from_numpy(case.most)
    least, most = rounded_up(lower, own), rounded_down(upper, own)
    held, rounded = least <= most, x.to(own).clamp(least, most).double()
    return torch.where(held, rounded, x.double().clamp(lower, upper)).numpy(), bool(held.all())


def in_polytope(
    written: Case,
    substitution: Substitution | None,
    case: Case,
    point: np.ndarray,
    dtype: Any,
    budget: Budget,
) -> list[list[Number]]:
    """Inputs in the ``written`` case's polytope, near a ``point`` of the ``case`` made from it.

    Those with the most numbers of ``dtype`` come first.
    """
    assert written.polytope is not None

    @cache
    def deepest() -> np.ndarray:
        target = point.copy()
        if case.polytope is not None and case.polytope.rows:
            solution = Programs(case.polytope.rows, case.ends or {}, budget).deepest()
            for index, value in solution.point.items() if solution else ():
                target[index] = value
        return target

    def moved() -> Iterator[np.ndarray]:
        for share in _SHARES:
            yield point + share * (deepest() - point) if share else point

    roundings = (
        lambda x: in_box(case, x, dtype)[0],
        lambda x: _on_grid(written, case, in_box(case, x, dtype)[0], dtype),
        lambda x: in_box(case, x, np.float64)[0],
    )
    found: list[list[Number]] = []
    for rounding in roundings:
        points = (_exact(case, rounding(x)) for x in moved())
        inputs = map(substitution.inputs, points) if substitution else points
        if (first := next(filter(written.polytope.holds, inputs), None)) and first not in found:
            found.append(first)
    return sorted(found, key=lambda inputs: not_of_type(inputs, dtype))


def not_of_type(inputs: list[Number], dtype: Any) -> int:
    with np.errstate(over="ignore"):
        nearest = np.array(list(map(float, inputs))).astype(dtype).tolist()
    return sum(exact != own for exact, own in zip(inputs, nearest, strict=True))


def _on_grid(written: Case, case: Case, point: np.ndarray, dtype: Any) -> np.ndarray:
    """The point on one even grid, so that the sums and differences of its entries do not round."""
    with np.errstate(all="ignore"):
        step = float(np.spacing(dtype(np.abs([written.lower, written.upper]).max())))
        least, most = np.ceil(case.least / step) * step, np.floor(case.most / step) * step
        snapped = np.clip(np.round(point / step) * step, least, most)
        return np.where((least <= most) & np.isfinite(snapped), snapped, point)


def _exact(case: Case, point: np.ndarray) -> list[Number]:
    """Where the box holds no float, this has the middle of its exact ends."""
    assert case.ends is not None
    exact: list[Number] = list(map(Fraction, point.tolist()))
    for index in np.flatnonzero(case.least > case.most).tolist():
        exact[index] = Fraction(case.ends[index, True].exact - case.ends[index, False].exact, 2)
    return exact
