"""Activations with one kink. Every piecewise linear operation is built from these."""

from __future__ import annotations

import torch
from torch import Tensor

from .._bounds import Bounds
from .base import Activation, Line


class BoundedHinge(Activation):
    """The function through ``(knot, knot)`` with slope ``left`` before it and ``right`` after.

    That is ``knot + left (x - knot) + (right - left) relu(x - knot)``: leaky ReLU, PReLU, abs and
    each side of a clamp. The three may be numbers, or tensors that broadcast to the input.
    """

    def __init__(
        self, left: Tensor | float = 0.0, right: Tensor | float = 1.0, knot: Tensor | float = 0.0
    ) -> None:
        super().__init__()
        self.left, self.right, self.knot = left, right, knot

    def forward(self, x: Tensor) -> Tensor:
        before, after = (x - self.knot).clamp(max=0), (x - self.knot).relu()
        return self.knot + self.left * before + self.right * after

    def interval(self, *inputs: Bounds) -> Bounds:
        lower, upper = inputs[0]
        kink = torch.minimum(lower + (self.knot - lower).relu(), upper)
        values = torch.stack([self.forward(x) for x in (lower, kink, upper)])
        return Bounds(values.amin(0), values.amax(0))

    def unstable(self, bounds: Bounds) -> Tensor:
        return ~((bounds.lower >= self.knot) | (bounds.upper <= self.knot))

    def around_knot(self, bounds: Bounds) -> Bounds:
        """Bounds on the input of the ReLU inside."""
        return Bounds(bounds.lower - self.knot, bounds.upper - self.knot)

    def lines(self, bounds: Bounds, parallel: bool = False) -> tuple[Line, Line]:
        bend = self.right - self.left + torch.zeros_like(bounds.lower)
        under, over = (
            Line(
                self.left + bend * line.slope,
                self.knot * (1 - self.left - bend * line.slope) + bend * line.offset,
            )
            for line in relu_lines(self.around_knot(bounds), parallel)
        )
        convex = bend >= 0
        lower = Line(*(torch.where(convex, a, b) for a, b in zip(under, over, strict=True)))
        upper = Line(*(torch.where(convex, b, a) for a, b in zip(under, over, strict=True)))
        return lower, upper


class BoundedReLU(BoundedHinge):
    """``max(x, 0)``."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, x: Tensor) -> Tensor:
        return x.relu()

    def interval(self, *inputs: Bounds) -> Bounds:
        return Bounds(inputs[0].lower.relu(), inputs[0].upper.relu())

    def lines(self, bounds: Bounds, parallel: bool = False) -> tuple[Line, Line]:
        return relu_lines(bounds, parallel)


def relu_chord(bounds: Bounds) -> Line:
    """The upper side of the triangle, which is the ReLU itself for a stable neuron."""
    below, above = (-bounds.lower).relu(), bounds.upper.relu()
    width = below + above
    slope = above / (width + (1 - width.detach().sign()))
    # The last term is zero, or NaN if the width overflowed and the slope means nothing.
    return Line(slope, torch.addcmul(width.detach() * 0, slope, below))


def relu_lines(bounds: Bounds, parallel: bool) -> tuple[Line, Line]:
    chord = relu_chord(bounds)
    slope = chord.slope if parallel else chord.slope.detach().round()
    return Line(slope, torch.zeros_like(slope)), chord
