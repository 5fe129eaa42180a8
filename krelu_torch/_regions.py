"""The sets of inputs that a bound speaks of."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ._arguments import as_eps, as_inputs, as_norm
from ._bounds import Bounds
from ._norms import p_norm


class Region(ABC):
    """A batch of input sets, as a user states them."""

    #: Whether it was given as tensors, which stay on their device, and not as arrays or lists.
    _placed = True

    @abstractmethod
    def _example(self) -> Tensor:
        """A batch with the region's shape and device."""

    @abstractmethod
    def _resolve(self, domain: Bounds | None, dtype: torch.dtype) -> InputSet:
        """The region in ``dtype``, cut to the domain and rounded outwards."""


class Ball(Region):
    """All inputs within ``eps`` of ``center`` in the ``norm``: ``"inf"`` or any p >= 1.

    ``center`` is ``[batch, ...]``, and ``eps`` a number or one value for each image.
    """

    def __init__(self, center: Any, eps: Any, norm: float | str = "inf") -> None:
        self.center, self._placed = as_inputs(center, "the images"), isinstance(center, Tensor)
        self.eps = as_eps(eps, len(self.center))
        self.norm = as_norm(norm)

    def __repr__(self) -> str:
        return f"Ball(center={list(self.center.shape)}, eps={self.eps.tolist()}, norm={self.norm})"

    def _example(self) -> Tensor:
        return self.center

    def _resolve(self, domain: Bounds | None, dtype: torch.dtype) -> InputSet:
        check_in_domain(self.center, domain)
        center = self.center.to(dtype)
        eps = self.eps.to(dtype).to(center.device).expand(len(center))
        reach = _per_image(eps, center)
        # Half a unit in the last place keeps a tiny ball from rounding to a point.
        rounding = torch.finfo(dtype).eps / 2
        reach = torch.addcmul(reach, center.detach().abs(), reach.detach().sign() * rounding)
        box = _cut(Bounds(center - reach, center + reach), domain)
        if self.norm == math.inf:
            return InputSet.box(*box)
        return InputSet(*box, center, eps, self.norm, cut=domain is not None)


class Box(Region):
    """All inputs between ``lower`` and ``upper``, both ``[batch, ...]``. They may be equal."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = as_inputs(lower, "lower"), as_inputs(upper, "upper")
        self._placed = isinstance(lower, Tensor)
        if (self.lower.shape, self.lower.device) != (self.upper.shape, self.upper.device):
            raise ValueError(
                f"lower ({list(self.lower.shape)} on {self.lower.device}) and upper "
                f"({list(self.upper.shape)} on {self.upper.device}) need one shape and device"
            )
        if bool((self.lower > self.upper).any()):
            raise ValueError("the box is upside down: lower exceeds upper; pass Box(lower, upper)")

    def __repr__(self) -> str:
        return f"Box({list(self.lower.shape)})"

    def _example(self) -> Tensor:
        return self.lower

    def _resolve(self, domain: Bounds | None, dtype: torch.dtype) -> InputSet:
        box = Bounds(rounded_down(self.lower, dtype), -rounded_down(-self.upper, dtype))
        box = _cut(box, domain)
        if domain is not None and bool((box.lower > box.upper).any()):
            raise ValueError(f"the box lies outside the domain. {_DOMAIN_ADVICE}")
        return InputSet.box(*box)


_DOMAIN_ADVICE = (
    "The usual cause is data that is already normalised: pass the raw images and normalise inside "
    "the model, or state the domain in the normalised units."
)


def check_in_domain(images: Tensor, domain: Bounds | None) -> None:
    if domain is None:
        return
    images = images.detach()
    lower, upper = (limit.to(images.dtype).to(images.device) for limit in domain)
    # A few units in the last place: limits and images are often normalised by different code.
    rounding = 4 * max(torch.finfo(images.dtype).eps, torch.finfo(torch.float32).eps)
    inside = images.clamp(lower - rounding * lower.abs(), upper + rounding * upper.abs())
    if bool((inside - images).abs_().sum() > 0):
        raise ValueError(
            f"the images range from {float(images.min()):.4g} to {float(images.max()):.4g}, "
            f"outside the domain [{float(lower.min()):.4g}, {float(upper.max()):.4g}]. "
            + _DOMAIN_ADVICE
        )


def rounded_down(values: Tensor, dtype: torch.dtype) -> Tensor:
    """The largest numbers of ``dtype`` that do not exceed ``values``."""
    rounded = values.to(dtype)
    if torch.finfo(dtype).eps <= torch.finfo(values.dtype).eps:
        return rounded
    below = torch.nextafter(rounded.detach(), torch.full_like(rounded, -math.inf))
    return torch.where(rounded.to(values.dtype) > values, below, rounded)


def _cut(box: Bounds, domain: Bounds | None) -> Bounds:
    if domain is None:
        return box
    dtype, device = box.lower.dtype, box.lower.device
    lower = rounded_down(domain.lower, dtype).to(device)
    upper = -rounded_down(-domain.upper, dtype).to(device)
    return Bounds(torch.maximum(box.lower, lower), torch.minimum(box.upper, upper))


def _per_image(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * (like.dim() - 1))


@dataclass(frozen=True)
class InputSet:
    """A batch of boxes, each intersected with an l_p ball unless ``norm`` is infinite.

    ``lower``, ``upper`` and ``center`` are ``[batch, *shape]`` and ``eps`` is ``[batch]``. A
    plain box has its middle as its centre. ``cut`` says that the box may cut into the ball.
    """

    lower: Tensor
    upper: Tensor
    center: Tensor
    eps: Tensor
    norm: float = math.inf
    cut: bool = False

    @staticmethod
    def box(lower: Tensor, upper: Tensor) -> InputSet:
        return InputSet(lower, upper, torch.lerp(lower, upper, 0.5), lower.new_zeros(len(lower)))

    def __len__(self) -> int:
        return len(self.center)

    @property
    def is_box(self) -> bool:
        return self.norm == math.inf

    @property
    def radius(self) -> Tensor:
        return (self.upper - self.lower) / 2

    def map(self, change: Callable[[Tensor], Tensor]) -> InputSet:
        """The same kind of set, with ``change`` applied to each tensor."""
        lower, upper, center, eps = map(change, (self.lower, self.upper, self.center, self.eps))
        return replace(self, lower=lower, upper=upper, center=center, eps=eps)

    def __getitem__(self, images: slice | Tensor) -> InputSet:
        return self.map(lambda tensor: tensor[images])

    def project(self, points: Tensor) -> Tensor:
        """Points of the set near ``points``, both ``[batch, points, inputs]``."""
        lower, upper, center = (
            tensor.flatten(1)[:, None] for tensor in (self.lower, self.upper, self.center)
        )
        points = points.clamp(lower, upper)
        if self.is_box:
            return points
        step, eps = points - center, self.eps[:, None, None]
        if self.norm == 1:
            # Soft thresholding at the level that leaves a mass of eps.
            ordered = step.abs().sort(-1, descending=True).values
            rank = torch.arange(1, step.shape[-1] + 1, device=step.device)
            level = ((ordered.cumsum(-1) - eps) / rank).amax(-1, keepdim=True).clamp(min=0)
            step = step.sign() * (step.abs() - level).clamp(min=0)
        length = p_norm(step, self.norm).clamp(min=torch.finfo(step.dtype).tiny)
        return center + step * (eps / length).clamp(max=1)
