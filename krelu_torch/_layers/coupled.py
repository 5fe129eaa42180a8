"""Activations whose outputs depend on several inputs."""

from __future__ import annotations

import torch
from torch import Tensor

from .._bounds import Bounds, middle_and_radius, radius_around
from .._rounding import gamma, tiny
from .base import Activation, Line


class BoundedProduct(Activation):
    """Two factors, stacked along the first dimension, become two halves of their product.

    Only the halves' sum is ever read, so the lines need only hold in sum. They are the mean of
    McCormick's planes: ``x y`` is within ``rx ry`` of ``cy x + cx y - cx cy``, for centres ``c``
    and radii ``r``.
    """

    def forward(self, pair: Tensor) -> Tensor:
        return pair * pair.flip(1) / 2

    def rounding_error(self, input_size: Tensor, output_size: Tensor) -> Tensor:
        return 8 * output_size

    def interval(self, *inputs: Bounds) -> Bounds:
        corners = torch.stack([x * y.flip(1) / 2 for x in inputs[0] for y in inputs[0]])
        return Bounds(corners.amin(0), corners.amax(0))

    def lines(self, bounds: Bounds, parallel: bool = False) -> tuple[Line, Line]:
        middle = middle_and_radius(bounds)[0]
        radius = radius_around(bounds, middle)
        offset, gap = -self.forward(middle), self.forward(radius)
        return Line(middle.flip(1), offset - gap), Line(middle.flip(1), offset + gap)


class BoundedSoftmax(Activation):
    """Softmax or log-softmax along ``dim``, counted from the end. It is bounded by intervals."""

    def __init__(self, dim: int, log: bool) -> None:
        super().__init__()
        self.dim, self.log = dim, log

    def forward(self, x: Tensor) -> Tensor:
        return x.log_softmax(self.dim) if self.log else x.softmax(self.dim)

    def rounding_error(self, input_size: Tensor, output_size: Tensor) -> Tensor:
        count = 2 * input_size.shape[self.dim] + 16
        if self.log:
            return count * (1 + output_size) + 4 * input_size
        # The argument of exp is rounded too, and is about the logarithm of the result.
        logarithm = output_size.clamp(tiny(output_size.dtype), 1).log()
        return output_size * (count - 2 * logarithm)

    def interval(self, *inputs: Bounds) -> Bounds:
        lower, upper = inputs[0]
        return Bounds(self._against(lower, upper, -1), self._against(upper, lower, 1))

    def lines(self, bounds: Bounds, parallel: bool = False) -> tuple[Line, Line]:
        lower, upper = self.interval(bounds)
        return Line(torch.zeros_like(lower), lower), Line(torch.zeros_like(upper), upper)

    def _against(self, own: Tensor, others: Tensor, side: int) -> Tensor:
        """Each output with its logit at ``own`` and the rest at ``others``, rounded outwards."""
        others = others.movedim(self.dim, -1)
        nothing = torch.full_like(others[..., :1], torch.finfo(others.dtype).min)
        before = torch.cat([nothing, others[..., :-1]], -1).logcumsumexp(-1)
        after = torch.cat([nothing, others.flip(-1)[..., :-1]], -1).logcumsumexp(-1).flip(-1)
        total = own.logaddexp(before.logaddexp(after).movedim(-1, self.dim))
        # A partial sum's error reaches the total in proportion to its share of it.
        error = gamma(8 * others.shape[-1] + 16, own.dtype) * (2 + total.detach().abs())
        error = error + gamma(4, own.dtype) * own.detach().abs()
        result = (own - total + side * error).clamp(max=0)
        return result if self.log else result.exp()
