"""Images of which a few pixels may take any value of the domain: l_0 balls and patches.

A *place* is a square of pixels, known by its first one. A point of the set differs from its image
at no more than a few places: one square for a patch, and ``eps`` single pixels for an l_0 ball.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from krelu_torch._base.bounds import Bounds
from krelu_torch._base.rounding import rounded_down, rounded_up

from .inputs import InputSet
from .layout import Layout
from .units import Units


@dataclass(frozen=True)
class SparseSet(InputSet):
    """``eps`` is the number of places, whose side is ``size``. The centre is the image.

    To a pass it is the box around the set, which is the whole domain. ``still`` holds the image
    itself, which its dtype may only enclose.
    """

    still: Bounds = field(kw_only=True)
    size: int = field(kw_only=True)

    @staticmethod
    def around(
        images: Tensor, counts: Tensor, size: int, units: Units, dtype: torch.dtype
    ) -> SparseSet:
        still = Bounds(rounded_down(images, dtype), rounded_up(images, dtype))
        whole = units.cut(Bounds(still.lower - torch.inf, still.upper + torch.inf), still.lower)
        lower, upper = whole.lower.minimum(still.lower), whole.upper.maximum(still.upper)
        return SparseSet(lower, upper, images.to(dtype), counts.to(dtype), still=still, size=size)

    def map(self, change: Callable[[Tensor], Tensor]) -> InputSet:
        return replace(super().map(change), still=Bounds(*map(change, self.still)))  # type: ignore[call-arg]

    @property
    def layout(self) -> Layout:
        return Layout.of(tuple(self.center.shape[1:]))

    @property
    def grid(self) -> tuple[int, int]:
        """The rows and the columns of places."""
        return self.layout.height - self.size + 1, self.layout.width - self.size + 1

    def at_places(self, values: Tensor) -> Tensor:
        """``[count, places]``: the sums of ``values`` ``[count, inputs]`` over each place."""
        pixels = self.layout.pictures(values).sum(1, keepdim=True)
        return F.avg_pool2d(pixels, self.size, 1).flatten(1) * self.size**2

    def freed(self, places: Tensor) -> Tensor:
        """``[count, inputs]``: marks the inputs at the marked ``places`` ``[count, places]``."""
        marks = F.pad(places.reshape(-1, 1, *self.grid).float(), [self.size - 1] * 4)
        pixels = F.max_pool2d(marks, self.size, 1) > 0
        return self.layout.flat(pixels.expand(-1, self.layout.channels, -1, -1))

    def boxes(self, places: Tensor) -> InputSet:
        """For a set around one image, the boxes in which all the marked ``places`` are free."""
        free = self.freed(places).reshape(-1, *self.center.shape[1:])
        sides = zip((self.lower, self.upper), self.still, strict=True)
        return InputSet.box(*(torch.where(free, *pair) for pair in sides))

    def furthest(self, points: Tensor) -> Tensor:
        """``[batch, points, places]``: marks the places at which each point has moved most."""
        moved = self.at_places((points.detach() - self.center.flatten(1)[:, None]).square())
        ranks = moved.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
        return ranks.unflatten(0, points.shape[:2]) < self.eps[:, None, None]

    def project(self, points: Tensor) -> Tensor:
        points = super().project(points)
        free = self.freed(self.furthest(points)).reshape(points.shape)
        return torch.where(free, points, self.center.flatten(1)[:, None])


def check_domain(units: Units, name: object) -> None:
    if units.domain is None or not all(bool(side.isfinite().all()) for side in units.domain):
        raise ValueError(
            f"under {name} a pixel may take any value of the domain, but no finite one is stated. "
            "Pass wrap(..., domain=(0, 1)), or --domain 0 1 on the command line"
        )


def sparse_input(
    point: Tensor, image: Tensor, count: int, size: int, units: Units, dtype: torch.dtype
) -> tuple[Tensor, Tensor] | None:
    """An input of the set around one image near ``point``, with its places' rows and columns."""
    image = image.detach().cpu().double()
    counts, limits = image.new_tensor([count]), units.limits_around(image)
    whole = SparseSet.around(image, counts, size, units, image.dtype)
    places = whole.furthest(point.cpu().double().reshape(1, 1, -1))[0]
    assert limits is not None
    least, most = rounded_up(limits.lower, dtype), rounded_down(limits.upper, dtype)
    free = whole.freed(places).reshape(image.shape)
    if bool((free & (least > most)).any()):
        return None
    moved = point.cpu().to(dtype).reshape(image.shape).clamp(least, most)
    return torch.where(free, moved, image.to(dtype))[0], places.reshape(whole.grid).nonzero()
