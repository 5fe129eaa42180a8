"""Reads ``perturbation=``."""

from __future__ import annotations

from typing import Any

from .base import Perturbation
from .chains import Chain
from .changes import Change


def as_perturbation(given: Any) -> Perturbation | None:
    if given is None or isinstance(given, Perturbation):
        return given
    parts = tuple(given) if isinstance(given, list | tuple) else (given,)
    if len(parts) == 1 and isinstance(parts[0], Perturbation):
        return parts[0]
    if any(isinstance(part, Perturbation) for part in parts):
        raise ValueError("a Patch cannot be in a list with other perturbations; certify it alone")
    if not parts or not all(isinstance(part, Change) for part in parts):
        raise TypeError(
            "perturbation must be Brightness(amount), Contrast(amount), Blur(sigma), "
            "Rotation(degrees), Transform(function, lower, upper), a list of those, or "
            f"Patch(size), not {given!r}"
        )
    return Chain(parts)
