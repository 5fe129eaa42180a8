"""Changes one after the other, as layers in front of the network.

The region is then the box of their variables, and each image has a graph of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from krelu_torch._base.arithmetic import working_dtype
from krelu_torch._base.bounds import Bounds
from krelu_torch._base.rounding import float64_device, gamma, rounded_down, rounded_up, unit

from ..graph.graph import Graph
from ..graph.heads import blurred
from ..graph.identity import are_same, digest
from ..graph.tracing import trace
from ..graph.vetting import vet
from ..inputs import InputSet
from ..layers.affine import BoundedScale
from ..regions import Found
from ..units import Units
from .base import Perturbation, Perturbed
from .changes import Change, Transform
from .pixels import Pixels

# The constants that come from an image pass one sum over it, and fewer roundings than this.
_ROUNDINGS = 256
# No ready-made change moves a pixel by more than so many times the largest error before it.
_GAIN = 4
# The brightest value of a byte.
_LEVELS = 255


@dataclass(frozen=True, repr=False)
class Chain(Perturbation):
    changes: tuple[Change, ...]

    def __repr__(self) -> str:
        return ", then ".join(map(repr, self.changes))

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(name for change in self.changes for name in change._names)

    def _around(self, images: Any) -> Changed:
        return Changed(images, self)

    @property
    def is_ready_made(self) -> bool:
        return not any(isinstance(change, Transform) for change in self.changes)

    def _identities(self, images: Tensor, units: Units) -> list[str]:
        """A user's function is known by its graph, which holds what it has made of the image."""
        if self.is_ready_made:
            return super()._identities(images, units)
        like = torch.zeros(0, dtype=torch.float64, device="cpu")
        limits = [side.tolist() for side in self.limits()]
        return [f"{limits} {digest(self._around(x)._front(units, like))}" for x in images.split(1)]

    def limits(self) -> Bounds:
        sides = zip(*(change._limits() for change in self.changes), strict=True)
        return Bounds(*map(torch.cat, sides))

    def shares(self, values: Tensor) -> list[tuple[Change, Tensor]]:
        """Each change with its own part of ``[..., count]``."""
        counts = [len(change._names) for change in self.changes]
        return list(zip(self.changes, values.split(counts, -1), strict=True))

    def variables(self, parameters: Tensor) -> Tensor:
        return torch.cat([change._variables(own) for change, own in self.shares(parameters)], -1)

    def parameters(self, variables: Tensor) -> Tensor:
        return torch.cat([change._parameters(own) for change, own in self.shares(variables)], -1)


class Changed(Perturbed):
    """Its points are the variables of the chain."""

    _shares_graph = False

    def __init__(self, images: Any, chain: Chain) -> None:
        super().__init__(images)
        self.chain = chain

    def _check(self, units: Units) -> None:
        pixels = self._pixels(units)
        if not len(pixels):
            return
        for place, change in enumerate(self.chain.changes):
            change._check(pixels, is_first=not place)
        if not self.chain.is_ready_made:
            first, like = Changed(self.images[:1], self.chain), pixels.new_zeros(0)
            if not are_same(first._front(units, like), first._front(units, like)):
                raise ValueError(
                    f"two runs of {self.chain} on one image differ. Make what is drawn at random "
                    "one of its parameters, or draw it once outside the function"
                )

    def _pixels(self, units: Units) -> Tensor:
        images = self.images.detach().to(float64_device(self.images.device)).double()
        if not units.normalized:
            return images
        mean, std = (part.to(images.device) for part in units.normalized)
        # Normalising has rounded. Without this, black would come back as slightly more or less.
        pixels = images * std + mean
        levels = (
            ((pixels * _LEVELS).round() / _LEVELS).to(working_dtype(self.images.dtype)).double()
        )
        slack = 4 * unit(working_dtype(self.images.dtype)) * (pixels.abs() + mean.abs())
        return torch.where((levels - pixels).abs() <= slack, levels, pixels)

    def _changed(self, units: Units, variables: Tensor) -> Tensor:
        """The one image after all changes, as the model takes it but in float64."""
        pixels = Pixels.distinct(self._pixels(units))
        for change, own in self.chain.shares(variables):
            pixels = change._apply(pixels, own, working_dtype(self.images.dtype))
        if not units.normalized:
            return pixels.image
        mean, std = (part.to(variables.device) for part in units.normalized)
        return (pixels.image - mean) / std

    def _resolve(self, units: Units, dtype: torch.dtype) -> InputSet:
        lower, upper = map(self.chain.variables, self.chain.limits())
        # The limits themselves have been rounded, and an exponential magnifies that.
        lower, upper = (s + sign * s.abs() * 2**-40 for s, sign in ((lower, -1), (upper, 1)))
        box = rounded_down(lower, dtype), rounded_up(upper, dtype)
        return InputSet.box(*(side.repeat(len(self.images), 1) for side in box))

    def _front(self, units: Units, like: Tensor) -> Graph:
        lower, upper = map(self.chain.variables, self.chain.limits())
        pixels = self._pixels(units)
        # A point of the box that is in no way special.
        example = lower.lerp(upper, 0.618)[None].to(pixels.device)
        traced = trace(nn.Module(), partial(self._changed, units), example, like, checked=True)
        vet(traced.registered, like.dtype, with_bounds=False)
        traced.check()
        size = max(1.0, float(pixels.abs().max())) * _GAIN ** len(self.chain.changes)
        if units.normalized:
            size *= float(((1 + units.normalized.mean.abs()) / units.normalized.std).max())
        # The image is a constant of these layers, and so is what has been computed from it alone.
        error = gamma(pixels.numel() + _ROUNDINGS, torch.float64) * size
        return blurred(traced.graph, like, error / (BoundedScale.FOLDED * unit(like.dtype)))

    def _found_at(self, point: Tensor, units: Units, dtype: torch.dtype) -> Found | None:
        lower, upper = self.chain.limits()
        parameters = self.chain.parameters(point.cpu().double()).clamp(lower, upper)
        own = working_dtype(dtype)
        least, most = rounded_up(lower, own), rounded_down(upper, own)
        if bool((least <= most).all()):
            parameters = parameters.to(own).clamp(least, most)
        variables = self.chain.variables(parameters.double())[None]
        changed = self._changed(units, variables.to(float64_device(self.images.device)))
        return Found(changed[0].cpu().to(dtype), parameters)
