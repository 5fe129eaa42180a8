"""The units of a model's inputs: how they were normalised, and which of them are valid."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from krelu_torch._base.arguments import as_tensor
from krelu_torch._base.bounds import Bounds
from krelu_torch._base.errors import warn
from krelu_torch._base.rounding import down, rounded_down, rounded_up, up

from .layout import FEWEST_PIXELS

# Limits and images are often normalised by different code, which differs by a few roundings.
_ROUNDINGS = 8
_SAY_SO = (
    "To give eps and the domain in pixels, use wrap(..., normalized=(mean, std)), or --normalized "
    "on the command line."
)


class Normalisation(NamedTuple):
    """Inputs are ``(pixel - mean) / std``. Both are float64, and broadcast to one input."""

    mean: Tensor
    std: Tensor

    def __str__(self) -> str:
        mean, std = (", ".join(f"{x:.4g}" for x in t.flatten()[:4].tolist()) for t in self)
        return f"mean ({mean}) and std ({std})"


def as_normalisation(given: Any, shape: tuple[int, ...]) -> Normalisation | Literal[False] | None:
    """From ``wrap``'s ``normalized``, for inputs of this ``shape``."""
    if given is None or given is False:
        return given
    if not isinstance(given, Tensor) and hasattr(given, "mean") and hasattr(given, "std"):
        given = given if hasattr(given, "__array__") else (given.mean, given.std)
    try:
        mean, std = (as_tensor(part, "normalized").detach().cpu().double() for part in given)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"normalized must be (mean, std), torchvision's Normalize, or False, not {given!r}"
        ) from error
    if not bool(mean.isfinite().all() & ((std > 0) & (std < math.inf)).all()):
        raise ValueError("normalized needs a finite mean and a positive std: (mean, std)")
    return Normalisation(_by_channel(mean, "mean", shape), _by_channel(std, "std", shape))


def _by_channel(values: Tensor, name: str, shape: tuple[int, ...]) -> Tensor:
    """A flat list goes along the channels, which are first unless only the last axis fits."""
    if values.dim() == 1 and shape[:1] == (len(values),):
        values = values.reshape(-1, *[1] * (len(shape) - 1))
    try:
        values.expand(1, *shape)
    except RuntimeError as error:
        raise ValueError(
            f"the {name} has shape {list(values.shape)}, but an input has {list(shape)}; pass one "
            "number, or one for each channel"
        ) from error
    return values.clone()


def as_domain(domain: Any, shape: tuple[int, ...]) -> Bounds | None:
    if domain is None:
        return None
    try:
        lower, upper = (
            as_tensor(limit, "domain").detach().cpu().double().clone() for limit in domain
        )
        for limit in (lower, upper):
            limit.expand(1, *shape)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"domain must be (lowest, highest): two numbers, or two tensors that broadcast to one "
            f"input's shape {list(shape)}"
        ) from error
    if not bool((lower <= upper).all()):
        raise ValueError("the domain is upside down or NaN; pass (lowest, highest)")
    return Bounds(lower, upper)


def agreed_columns(*named: tuple[str, ...] | None) -> tuple[str, ...] | None:
    """The first list of column names. It raises if another list has one of them elsewhere."""
    first, *others = [columns for columns in named if columns] or [()]
    for given in others:
        for own, other in zip(first, given, strict=False):
            if own != other and other in first:
                raise ValueError(
                    f"the column {other!r} stands where {own!r} is expected; put the columns in "
                    "one order, as in frame[example.columns]"
                )
    return first or None


@dataclass(frozen=True)
class Units:
    """What the user has said of the inputs. With a normalisation, ``domain`` is in pixels."""

    domain: Bounds | None = None
    normalized: Normalisation | Literal[False] | None = None
    #: The names of the inputs, if the example was a DataFrame.
    columns: tuple[str, ...] | None = None

    @cached_property
    def pixel(self) -> Tensor | None:
        """The length of one unit of eps in the model's inputs, unless that is one."""
        return 1 / self.normalized.std if self.normalized else None

    @cached_property
    def limits(self) -> Bounds | None:
        """The domain in the model's inputs."""
        if self.domain is None or not self.normalized:
            return self.domain
        return Bounds(
            *((side - self.normalized.mean) / self.normalized.std for side in self.domain)
        )

    def cut(self, box: Bounds, images: Tensor) -> Bounds:
        """The part within the domain, which gives way to images that rounding has put outside."""
        if self.limits is None:
            return box
        dtype, device, images = box.lower.dtype, box.lower.device, images.detach()
        lower, upper = self.limits
        if self.normalized:
            # Normalising them took two roundings.
            lower, upper = down(down(lower)), up(up(upper))
        lower = rounded_down(lower, dtype).to(device).minimum(images)
        upper = rounded_up(upper, dtype).to(device).maximum(images)
        return Bounds(torch.maximum(box.lower, lower), torch.minimum(box.upper, upper))

    def limits_around(self, images: Tensor) -> Bounds | None:
        """The limits in float64 on the host, moved out to any image that rounding put past them."""
        if self.limits is None:
            return None
        images = images.detach().cpu().double()
        return Bounds(self.limits.lower.minimum(images), self.limits.upper.maximum(images))

    def check_inside(self, images: Tensor) -> None:
        if self.limits is None or self.domain is None or not images.numel():
            return
        images = images.detach()
        # Each input has its own size, which is one if its domain is half open.
        size = torch.maximum(*(limit.abs().nan_to_num(1, 1) for limit in self.limits))
        slack = size * max(
            torch.finfo(images.dtype).eps, _ROUNDINGS * torch.finfo(torch.float32).eps
        )
        lower, upper = self.limits.lower - slack, self.limits.upper + slack
        lower, upper = (limit.to(images.dtype).to(images.device) for limit in (lower, upper))
        if not bool((images.clamp(lower, upper) - images).abs_().sum() > 0):
            return
        outside = (images.clamp(lower, upper) != images).any(0).cpu()
        # Where the limits differ between inputs, the message is about the first that is outside.
        chosen = torch.ones_like(outside)
        if any(limit.unique().numel() > 1 for limit in self.domain):
            chosen = outside & (outside.flatten().cumsum(0).reshape(outside.shape) == 1)
        least, most = (limit.expand(1, *chosen.shape)[0][chosen] for limit in self.domain)
        images, advice = images.cpu().double(), "Correct the domain, or scale the data to it."
        if self.normalized:
            images = images * self.normalized.std + self.normalized.mean
            advice = f"Those are pixels: check that the data was normalised by {self.normalized}."
        elif self.normalized is None and float(images.abs().max()) < 20:
            advice = f"The usual cause is data that is already normalised. {_SAY_SO}"
        place = "" if chosen.all() else f" at the input {chosen.nonzero()[0].tolist()}"
        raise ValueError(
            f"the images range from {float(images[:, chosen].min()):.7g} to "
            f"{float(images[:, chosen].max()):.7g}{place}, outside the domain "
            f"[{float(least.min()):.4g}, {float(most.max()):.4g}]. {advice}"
        )

    def warn_of_doubt(self, images: Tensor, transform: Any = None) -> bool:
        """Warns if eps may not be in the units that the user means, and returns whether it did.

        ``transform`` is the ``Normalize`` of the data set, if it has one.
        """
        doubt = self._doubt(images.detach(), transform)
        if doubt is not None:
            warn(doubt)
        return doubt is not None

    def _doubt(self, images: Tensor, transform: Any) -> str | None:
        shape = tuple(images.shape[1:])
        if self.normalized is False or not images.numel():
            return None
        is_image = len(shape) > 1 or math.prod(shape) >= FEWEST_PIXELS
        if self.normalized is None:
            if transform is not None:
                sign = f"the data set's transform has {transform}"
            elif is_image and float(images.min()) < -0.05:
                sign = "the images have negative values, and so look standardised"
            else:
                return None
            return (
                f"{sign}. eps is read in those normalised units, not in pixels. {_SAY_SO} If eps "
                "is meant in the images' own units, say normalized=False."
            )
        if transform is not None and not _same(self.normalized, transform, shape):
            return (
                f"the model was wrapped as normalized by {self.normalized}, but the data set's "
                f"transform has {transform}. Pass that one as normalized=."
            )
        if is_image and bool(self.normalized.mean.min() > 0) and _are_bytes(images):
            return (
                "the model was wrapped with normalized=(mean, std), but the images look like plain "
                "pixels in [0, 1]. Normalise them, or leave it out if the model does that itself."
            )
        return None


def _same(stated: Normalisation, transform: Any, shape: tuple[int, ...]) -> bool:
    try:
        found = as_normalisation(transform, shape)
    except (TypeError, ValueError):
        # It came before a change of shape, and cannot be compared.
        return True
    return not found or all(a.allclose(b, 0, 1e-3) for a, b in zip(found, stated, strict=True))


def _are_bytes(images: Tensor) -> bool:
    """Whether all are whole 255ths in [0, 1], and not just black and white."""
    levels = images.float() * 255
    on_grid = (levels - levels.round().clamp(0, 255)).abs().max() < 1e-3
    return bool(on_grid & ((levels > 0) & (levels < 255)).any())
