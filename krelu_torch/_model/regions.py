"""The sets of inputs that a user asks about."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krelu_torch._base.arguments import (
    as_eps,
    as_inputs,
    as_norm,
    as_tensor,
    columns_of,
    eps_for,
    for_each_image,
    owned,
)
from krelu_torch._base.bounds import Bounds
from krelu_torch._base.norms import POWER_ROUNDINGS, p_norm
from krelu_torch._base.rounding import (
    gamma,
    grown,
    has_float64,
    rounded_down,
    rounded_up,
    sum_rounded_down,
    tiny,
    up,
)
from krelu_torch._base.tensors import converted

from .graph.graph import Graph
from .inputs import InputSet
from .layout import Layout
from .sparse import SparseSet, check_domain, sparse_input
from .units import Units, agreed_columns


class Found(NamedTuple):
    """An input of a region as the model takes it, with the parameters that make it, if any do."""

    input: Tensor
    parameters: Tensor | None = None


class Region(ABC):
    """A batch of input sets, as a user states them. It keeps copies of their tensors."""

    #: The names of the inputs, if it was given as a DataFrame.
    _columns: tuple[str, ...] | None = None

    #: Whether it was given as tensors, which stay on their device, and not as arrays or lists.
    _placed = True
    #: Whether its points are the model's inputs. If not, each set has a ``_front`` of its own.
    _shares_graph = True
    norm = math.inf

    @property
    @abstractmethod
    def _example(self) -> Tensor:
        """A batch with the region's shape and device."""

    @abstractmethod
    def _images(self, units: Units) -> Tensor:
        """The input that stands for each set, and gives it its class if there are no labels."""

    @abstractmethod
    def _map(self, change: Callable[[Tensor], Tensor]) -> Region:
        """The same kind of region, with ``change`` applied to each tensor that has a batch."""

    @abstractmethod
    def _resolve(self, units: Units, dtype: torch.dtype) -> InputSet:
        """The region in ``dtype``, cut to the domain and rounded outwards."""

    @abstractmethod
    def _found_at(self, point: Tensor, units: Units, dtype: torch.dtype) -> Found | None:
        """For one set, an input in ``dtype`` that is exactly within it, near a flat ``point``."""

    def _front(self, units: Units, like: Tensor) -> Graph | None:
        """For one set, the layers that turn its points into the model's inputs."""
        return None

    def _check(self, units: Units) -> None:  # noqa: B027
        """Raises if it has no meaning in these units."""


class Ball(Region):
    """All inputs within ``eps`` of ``center`` in the ``norm``: ``"inf"``, 0 or any p >= 1.

    ``center`` is ``[batch, ...]``. ``eps`` is a number, or a flat list with one for each image.
    Under ``"inf"`` it may also have as many dimensions as ``center``, and then broadcasts to it.
    Under 0 it counts pixels, which may take any value of the domain in all their channels.
    """

    def __init__(self, center: Any, eps: Any, norm: float | str = "inf") -> None:
        self.center = owned(as_inputs(center, "the images"))
        self._placed, self._columns = (
            isinstance(center, Tensor),
            agreed_columns(columns_of(center), columns_of(eps)),
        )
        self.norm = as_norm(norm)
        self.eps = eps_for(as_eps(eps), len(self.center), tuple(self.center.shape[1:]), self.norm)

    def __repr__(self) -> str:
        eps = self.eps.tolist() if self.eps.dim() < 2 else f"tensor{list(self.eps.shape)}"
        return f"Ball(center={list(self.center.shape)}, eps={eps}, norm={self.norm})"

    @property
    def _radii(self) -> Tensor:
        """``eps`` with the batch's length and as many dimensions as the batch."""
        eps = for_each_image(self.eps, self.center)
        return eps.expand(len(self.center), *eps.shape[1:])

    @property
    def _example(self) -> Tensor:
        return self.center

    def _images(self, units: Units) -> Tensor:
        return self.center

    def _map(self, change: Callable[[Tensor], Tensor]) -> Ball:
        ball = copy.copy(self)
        ball.center = change(self.center)
        if self.eps.dim() and len(self.eps) == len(self.center):
            ball.eps = change(self.eps)
        return ball

    def _check(self, units: Units) -> None:
        if not self.norm:
            check_domain(units, "norm=0")
            Layout.guessed(tuple(self.center.shape[1:]))

    def _found_at(self, point: Tensor, units: Units, dtype: torch.dtype) -> Found | None:
        if not self.norm:
            found = sparse_input(point, self.center, int(self.eps), 1, units, dtype)
            return None if found is None else Found(found[0])

        def length(step: Tensor) -> float:
            if self.norm == math.inf:
                return 0.0
            pixels = step if units.pixel is None else step / units.pixel
            return float(p_norm(pixels.flatten(), self.norm)) / max(float(self.eps), 1e-300)

        return _inside(point, self.center, self._box(units), units, dtype, length)

    def _box(self, units: Units) -> Bounds:
        """The box around the ball, not cut to the domain, rounded inwards, on the host."""
        center, reach = (tensor.detach().cpu().double() for tensor in (self.center, self._radii))
        if units.pixel is not None:
            reach = reach * units.pixel * (1 - gamma(4, reach.dtype))
        return Bounds(-sum_rounded_down(reach, -center), sum_rounded_down(center, reach))

    def _resolve(self, units: Units, dtype: torch.dtype) -> InputSet:
        if not self.norm:
            counts = converted(self._radii.flatten(), dtype, self.center.device)
            return SparseSet.around(self.center, counts, 1, units, dtype)
        center, unit = self.center.to(dtype), None
        positive = converted(self._radii.detach().sign(), dtype, center.device)
        radii = converted(self._radii, dtype, center.device)
        eps = reach = grown(radii, 4) + positive * tiny(dtype)
        if units.pixel is not None:
            unit = converted(units.pixel, dtype, center.device).expand_as(center)
            reach = grown(eps * unit, 1) + positive * tiny(dtype)
        if torch.finfo(self.center.dtype).eps < torch.finfo(dtype).eps:
            # The centre has moved by rounding, so the ball grows by as much.
            moved = rounded_up((self.center - center).detach().abs(), dtype)
            reach, positive = up(reach + moved), positive.maximum(moved.sign())
            if self.norm < math.inf:
                moved = (moved if unit is None else moved / unit).flatten(1)
                moved = grown(p_norm(moved, self.norm), moved.shape[1] + POWER_ROUNDINGS)
                eps = up(eps.flatten(1) + moved)
        # This covers the rounding of the two sums below. A ball of radius zero stays a point.
        reach = torch.addcmul(reach, center.detach().abs(), positive * gamma(2, dtype))
        box = units.cut(Bounds(center - reach, center + reach), center)
        if self.norm == math.inf:
            return InputSet.box(*box)
        return InputSet(*box, center, eps.flatten(), self.norm, units.domain is not None, unit)


class Box(Region):
    """All inputs between ``lower`` and ``upper``, both ``[batch, ...]``. They may be equal."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = _as_side(lower, "lower"), _as_side(upper, "upper")
        self._placed = isinstance(lower, Tensor)
        self._columns = agreed_columns(columns_of(lower), columns_of(upper))
        if (self.lower.shape, self.lower.device) != (self.upper.shape, self.upper.device):
            raise ValueError(
                f"lower ({list(self.lower.shape)} on {self.lower.device}) and upper "
                f"({list(self.upper.shape)} on {self.upper.device}) need one shape and device"
            )
        if bool((self.lower > self.upper).any()):
            raise ValueError("the box is upside down: lower exceeds upper; pass Box(lower, upper)")

    def __repr__(self) -> str:
        return f"Box({list(self.lower.shape)})"

    @property
    def _example(self) -> Tensor:
        return self.lower

    def _images(self, units: Units) -> Tensor:
        """The point of the box that is nearest to its middle within the domain."""
        middle = self.lower.detach() / 2 + self.upper.detach() / 2
        if units.limits is not None:
            middle = middle.clamp(
                *(side.to(middle.dtype).to(middle.device) for side in units.limits)
            )
        return middle.clamp(self.lower.detach(), self.upper.detach())

    def _map(self, change: Callable[[Tensor], Tensor]) -> Box:
        box = copy.copy(self)
        box.lower, box.upper = change(self.lower), change(self.upper)
        return box

    def _found_at(self, point: Tensor, units: Units, dtype: torch.dtype) -> Found | None:
        box = Bounds(self.lower.detach().cpu().double(), self.upper.detach().cpu().double())
        return _inside(point, self._images(units), box, units, dtype, lambda step: 0.0)

    def _resolve(self, units: Units, dtype: torch.dtype) -> InputSet:
        box = Bounds(rounded_down(self.lower, dtype), rounded_up(self.upper, dtype))
        return InputSet.box(*units.cut(box, self._images(units).to(dtype)))


def _inside(
    point: Tensor,
    image: Tensor,
    box: Bounds,
    units: Units,
    dtype: torch.dtype,
    length: Callable[[Tensor], float],
) -> Found | None:
    """``point`` rounded to ``dtype`` within the box and the domain, if that can be.

    Its step from the ``image`` also has a ``length`` below one.
    """
    center, (lower, upper) = image.cpu().double(), box
    step = point.cpu().double().reshape(center.shape) - center
    if (limits := units.limits_around(center)) is not None:
        lower, upper = lower.maximum(limits.lower), upper.minimum(limits.upper)
    target = (center + step / max(1.0, length(step) * (1 + 1e-9))).clamp(lower, upper)
    towards_center = torch.where(step > 0, rounded_down(target, dtype), rounded_up(target, dtype))
    least, most = rounded_up(lower, dtype), rounded_down(upper, dtype)
    rounded = towards_center.clamp(least, most)
    inside = bool((least <= most).all()) and length(rounded.double() - center) <= 1 - 1e-12
    return Found(rounded[0]) if inside else None


def _as_side(side: Any, name: str) -> Tensor:
    """Whole numbers are limits like any other. Only bytes are likely to be unscaled pixels."""
    side = as_tensor(side, name)
    if side.dtype in (torch.int16, torch.int32, torch.int64):
        side = side.double() if has_float64(side.device) else side
    return owned(as_inputs(side, name))


def own_region(images: Any, eps: Any, norm: float | str | None) -> Region | None:
    """``images`` if they are a region themselves. Else ``eps`` has to be there."""
    if isinstance(images, Region):
        if eps is not None or (norm is not None and as_norm(norm) != images.norm):
            raise ValueError("a Ball or a Box has its own size and norm; leave out eps and norm")
        return images
    if eps is None:
        raise TypeError("eps is missing; pass eps=..., or a Ball or a Box in place of images")
    return None
