"""A square of free pixels at any place."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from krelu_torch._base.arguments import check_count

from ..inputs import InputSet
from ..layout import Layout
from ..regions import Found
from ..sparse import SparseSet, check_domain, sparse_input
from ..units import Units
from .base import Perturbation, Perturbed


@dataclass(frozen=True)
class Patch(Perturbation):
    """Any values of the domain in a square of ``size`` pixels, at any place within the image."""

    size: int

    def __post_init__(self) -> None:
        check_count(self.size, "size", 1)

    @property
    def _names(self) -> tuple[str, ...]:
        return "row", "column"

    def _around(self, images: Any) -> Patched:
        return Patched(images, self)


class Patched(Perturbed):
    norm = 0.0

    def __init__(self, images: Any, patch: Patch) -> None:
        super().__init__(images)
        self.patch = patch

    def _check(self, units: Units) -> None:
        layout = Layout.of_picture(tuple(self.images.shape[1:]), self.patch)
        if self.patch.size > min(layout.height, layout.width):
            raise ValueError(
                f"{self.patch} does not fit into images of {layout.height} by {layout.width} "
                "pixels; pass a smaller size"
            )
        check_domain(units, self.patch)

    def _resolve(self, units: Units, dtype: torch.dtype) -> InputSet:
        counts = torch.ones(len(self.images), device=self.images.device)
        return SparseSet.around(self.images, counts, self.patch.size, units, dtype)

    def _found_at(self, point: Tensor, units: Units, dtype: torch.dtype) -> Found | None:
        found = sparse_input(point, self.images, 1, self.patch.size, units, dtype)
        return None if found is None else Found(found[0], found[1][0])
