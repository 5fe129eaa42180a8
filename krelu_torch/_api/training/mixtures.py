"""The losses that mix an attack, which underestimates the worst case, with IBP's overestimate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from krelu_torch._base.arguments import check_count, check_share

from .margins import Margins


class Mixture(ABC):
    """A ``method`` of ``certified_loss``. ``steps`` are the attack's."""

    @abstractmethod
    def _loss(self, margins: Margins) -> Tensor: ...


@dataclass(frozen=True)
class _Weighted(Mixture):
    alpha: float
    steps: int = 1

    def __post_init__(self) -> None:
        check_share(self.alpha, "alpha")
        check_count(self.steps, "steps")

    def _mixed(self, margins: Margins, measure: Callable[[Tensor], Tensor]) -> Tensor:
        """A part with no weight is left out, so that it costs nothing and cannot overflow."""
        if self.alpha == 1:
            return measure(margins.by_intervals())
        attacked = measure(margins.at(margins.attacked(self.steps)))
        return (
            attacked.lerp(measure(margins.by_intervals()), self.alpha) if self.alpha else attacked
        )


@dataclass(frozen=True)
class MtlIBP(_Weighted):
    """``1 - alpha`` times the loss at the attack's point, plus ``alpha`` times the IBP loss.

    From De Palma et al., *Expressive Losses for Verified Robustness via Convex Combinations*, 2024.
    """

    def _loss(self, margins: Margins) -> Tensor:
        return self._mixed(margins, margins.loss)


@dataclass(frozen=True)
class CcIBP(_Weighted):
    """The loss of ``1 - alpha`` times the attacked margins, plus ``alpha`` times IBP's.

    From the same paper as ``MtlIBP``.
    """

    def _loss(self, margins: Margins) -> Tensor:
        return margins.loss(self._mixed(margins, lambda own: own))


@dataclass(frozen=True)
class Sabr(Mixture):
    """The IBP loss on a part of the region, ``shrink`` times its size, around the attack's point.

    From Müller et al., *Certified Training: Small Boxes are All You Need*, 2023.
    """

    shrink: float
    steps: int = 5

    def __post_init__(self) -> None:
        check_share(self.shrink, "shrink")
        check_count(self.steps, "steps")

    def _loss(self, margins: Margins) -> Tensor:
        points = margins.attacked(self.steps if self.shrink < 1 else 0)
        return margins.loss(
            margins.by_intervals(margins.region.shrunk_towards(points, self.shrink))
        )
