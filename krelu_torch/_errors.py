"""The exceptions of the package."""

from collections.abc import Iterable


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
