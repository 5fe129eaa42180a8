"""Activations whose outputs depend on several inputs."""

from __future__ import annotations

import torch
from torch import Tensor

from .._bounds import Bounds, middle_and_radius
from .base import Activation, Line


class BoundedProduct(Activation):
    """Two factors, stacked along the first dimension, become two halves of their product.

    Only the halves' sum is ever read, so the lines need only hold in sum. They are the mean of
    McCormick's planes: ``x y`` is within ``rx ry`` of ``cy x + cx y - cx cy``, for centres ``c``
    and radii ``r``.
    """

    def forward(self, pair: Tensor) -> Tensor:
        return pair * pair.flip(1) / 2

    def interval(self, *inputs: Bounds) -> Bounds:
        corners = torch.stack([x * y.flip(1) / 2 for x in inputs[0] for y in inputs[0]])
        return Bounds(corners.amin(0), corners.amax(0))

    def lines(self, bounds: Bounds, parallel: bool = False) -> tuple[Line, Line]:
        middle, radius = middle_and_radius(bounds)
        offset, gap = -self.forward(middle), self.forward(radius)
        return Line(middle.flip(1), offset - gap), Line(middle.flip(1), offset + gap)


class BoundedSoftmax(Activation):
    """Softmax or log-softmax along ``dim``, counted from the end. It is bounded by intervals."""

    def __init__(self, dim: int, log: bool) -> None:
        super().__init__()
        self.dim, self.log = dim, log

    def forward(self, x: Tensor) -> Tensor:
        return x.log_softmax(self.dim) if self.log else x.softmax(self.dim)

    def interval(self, *inputs: Bounds) -> Bounds:
        lower, upper = inputs[0]
        return Bounds(self._against(lower, upper), self._against(upper, lower))

    def lines(self, bounds: Bounds, parallel: bool = False) -> tuple[Line, Line]:
        lower, upper = self.interval(bounds)
        return Line(torch.zeros_like(lower), lower), Line(torch.zeros_like(upper), upper)

    def _against(self, own: Tensor, others: Tensor) -> Tensor:
        """Each output when its logit is at ``own`` and all the rest are at ``others``."""
        others = others.movedim(self.dim, -1)
        nothing = torch.full_like(others[..., :1], torch.finfo(others.dtype).min)
        before = torch.cat([nothing, others[..., :-1]], -1).logcumsumexp(-1)
        after = torch.cat([nothing, others.flip(-1)[..., :-1]], -1).logcumsumexp(-1).flip(-1)
        result = own - own.logaddexp(before.logaddexp(after).movedim(-1, self.dim))
        return result if self.log else result.exp()
