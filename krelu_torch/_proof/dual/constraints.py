"""Cuts, as the dual function takes them.

If ``g(x, z, earlier variables) <= 0`` holds at every point of the network, then for any multiplier
``mu >= 0`` the objective is at least itself plus ``mu g``. So the dual adds ``mu g``, and goes on.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..relaxation.maps import BySource
from ..relaxation.relaxation import Relaxation
from .terms import Constant, check_suggestion


class CutChoice(NamedTuple):
    """``multipliers`` ``[batch, cuts, rows]``, of which any that is negative counts as zero.

    Where each row picks its own cuts from a family, ``parameters`` ``[batch, count, rows]`` do so.
    """

    multipliers: Tensor
    parameters: Tensor | None = None


class Coefficients(NamedTuple):
    """Of a linear function, on the variables before a block and on its ``x`` and its ``z``."""

    earlier: BySource
    on_x: Tensor
    on_z: Tensor


class Constraints(ABC):
    """``count`` cuts on block i of a relaxation, whose choice has so many ``parameters``."""

    #: The keys of the earlier variables that they read. A forward sweep makes noise only for those.
    sources: Sequence[int] = ()

    def __init__(self, relaxation: Relaxation, i: int, count: int, parameters: int = 0) -> None:
        self.block, self.count, self.parameters = i, count, parameters
        self._numbering = relaxation._numberings[i]

    def holds_on(self, relaxation: Relaxation) -> bool:
        """Whether the variables that these cuts read are still the same there."""
        return relaxation._numberings[self.block] is self._numbering

    def weighted(self, choice: CutChoice, like: Tensor, constant: Constant) -> Coefficients:
        """The cuts times their multipliers, summed: a function that is nowhere above zero."""
        check_suggestion(choice.multipliers, like, self.count)
        check_suggestion(choice.parameters, like, self.parameters)
        return self._weighted(choice, constant)

    @abstractmethod
    def _weighted(self, choice: CutChoice, constant: Constant) -> Coefficients:
        """Adds the function's constant to ``constant``, and returns new tensors.

        The constant has to make up for all rounding in the coefficients, on their whole way back.
        That is at most ``n = cut_roundings(i)`` roundings after they have been returned. So a
        coefficient ``c`` on a variable of at most the size ``m`` costs ``gamma(n) |c| m``. Only
        those on ``x`` are free, as the map's own errors cover them.
        """
