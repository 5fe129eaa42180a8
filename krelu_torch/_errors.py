"""The exceptions and warnings of the package."""

import sys
import warnings
from collections.abc import Iterable
from typing import Any

_LIBRARIES = ("krelu_torch", "torch", "torchmetrics", "contextlib")


def warn(message: str) -> None:
    """A warning that points at the user's own line."""
    level = 1
    frame: Any = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


class UnsupportedModelError(ValueError):
    """The model does something that cannot be bounded. ``problems`` holds one line for each."""

    def __init__(self, problems: Iterable[str]) -> None:
        self.problems = tuple(dict.fromkeys(problems))
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "This model cannot be bounded:" + "".join(f"\n  - {p}" for p in self.problems)


class OutOfTimeError(Exception):
    """A deadline passed in the middle of a step. The bounds proved before it still stand."""


class TooLargeError(ValueError):
    """A method refuses a problem that is past its stated size."""
