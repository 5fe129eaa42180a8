"""IBP for a loss, which keeps each interval as its middle ``m`` and its radius ``r``.

An affine layer gives ``W m + b`` and ``|W| r``, and a ReLU takes one kernel. So the ends, and their
gradients, are computed only where something asks for them. No proof rests on this.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import cast

from torch import Tensor

from krelu_torch._base.bounds import Bounds, middle_and_radius
from krelu_torch._base.fusion import differentiable
from krelu_torch._model.layers.affine import BoundedScale
from krelu_torch._model.layers.arrangement import BoundedReshape
from krelu_torch._model.layers.base import AffineLayer, BoundedLayer
from krelu_torch._model.layers.hinges import BoundedReLU

# These rules say no more than ``forward`` and ``magnitude`` do.
_PLAIN_RULES = AffineLayer.interval, BoundedScale.interval, BoundedReshape.interval


class _Centred:
    """It stands in for ``Bounds``."""

    def __init__(self, middle: Tensor, radius: Tensor) -> None:
        self.middle, self.radius = middle, radius

    @cached_property
    def lower(self) -> Tensor:
        return self.middle - self.radius

    @cached_property
    def upper(self) -> Tensor:
        return self.middle + self.radius

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.lower, self.upper))


def centred_step(layer: BoundedLayer, inputs: Sequence[Bounds]) -> Bounds:
    """``layer.interval``, up to rounding."""
    first: object = inputs[0]
    if isinstance(layer, BoundedReLU) and isinstance(first, _Centred):
        shape = first.middle.shape
        flat = (part.reshape(1, len(part), -1) for part in (first.middle, first.radius))
        middle, radius = (part.reshape(shape) for part in _through_relu(*flat))
    elif isinstance(layer, AffineLayer) and type(layer).interval in _PLAIN_RULES:
        middles, radii = zip(*map(_middle_and_radius, inputs), strict=True)
        middle, radius = layer.forward(*middles), layer.magnitude(*radii)
    else:
        return layer.interval(*(Bounds(*own) for own in inputs))
    return cast(Bounds, _Centred(middle, radius.expand_as(middle)))


def _middle_and_radius(bounds: object) -> tuple[Tensor, Tensor]:
    if isinstance(bounds, _Centred):
        return bounds.middle, bounds.radius
    return middle_and_radius(cast(Bounds, bounds))


@differentiable
def _through_relu(middle: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """Half of ``relu(x)`` is ``(x + |x|) / 4``."""
    lower, upper = ((end + end.abs()) * 0.25 for end in (middle + radius * -1.0, middle + radius))
    return upper + lower, upper + lower * -1.0
