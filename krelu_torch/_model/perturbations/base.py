"""What stands in place of ``eps``."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor

from krelu_torch._base.arguments import as_inputs, columns_of, owned

from ..regions import Region
from ..units import Units


class Perturbation(ABC):
    """It gives each image a region. Its ``repr`` names it in a report."""

    @property
    @abstractmethod
    def _names(self) -> tuple[str, ...]:
        """What a report calls each of the parameters of a counterexample."""

    @abstractmethod
    def _around(self, images: Any) -> Perturbed: ...

    def _identities(self, images: Tensor, units: Units) -> list[str]:
        """A text for each image. Two perturbations that differ on it have different ones."""
        return [repr(self)] * len(images)


class Perturbed(Region):
    """A batch of images, each with all that a perturbation makes of it."""

    def __init__(self, images: Any) -> None:
        self.images = owned(as_inputs(images, "the images"))
        self._placed, self._columns = isinstance(images, Tensor), columns_of(images)

    @property
    def _example(self) -> Tensor:
        return self.images

    def _images(self, units: Units) -> Tensor:
        return self.images

    def _map(self, change: Callable[[Tensor], Tensor]) -> Perturbed:
        other = copy.copy(self)
        other.images = change(self.images)
        return other
