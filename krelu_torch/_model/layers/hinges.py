"""ReLU and the other activations with one kink, which make up all piecewise linear operations.

On intermediate bounds ``l < 0 < u``, the triangle relaxation of ReLU is

    a x  <=  relu(x)  <=  u (x - l) / (u - l),    for any a from 0 to 1.

CROWN (Zhang et al., 2018) and DeepPoly (Singh et al., 2019a) take ``a = 1`` if ``u > -l``, and else
0. The ``parallel`` lines of Fast-Lin (Weng et al., 2018) and DeepZ take ``a = u / (u - l)``.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from krelu_torch._base.bounds import Bounds
from krelu_torch._base.rounding import tiny
from krelu_torch._base.tensors import smallest

from .base import Activation, Line

# Rounding alone widens bounds by about this many ``eps`` of their width, and so many ``tiny``.
_WIDENING, _UNDERFLOWS = 8, 1024


class BoundedHinge(Activation):
    """The function through ``(knot, knot)`` with slope ``left`` before it and ``right`` after.

    That is ``knot + left (x - knot) + (right - left) relu(x - knot)``: leaky ReLU, PReLU, abs and
    each side of a clamp. The three may be numbers, or tensors that broadcast to the input. Either
    the knot is zero or the slopes are zero or one, so a value takes one rounding at most.
    """

    flips_slopes = True

    def __init__(
        self, left: Tensor | float = 0.0, right: Tensor | float = 1.0, knot: Tensor | float = 0.0
    ) -> None:
        super().__init__()
        self.left, self.right, self.knot = left, right, knot

    def forward(self, x: Tensor) -> Tensor:
        before, after = (slope * x + (1 - slope) * self.knot for slope in (self.left, self.right))
        return torch.where(x < self.knot, before, after)

    @property
    def steepness(self) -> float:
        slopes = self.left, self.right
        return max(float(s.abs().max()) if isinstance(s, Tensor) else abs(s) for s in slopes)

    @property
    def is_rectifier(self) -> bool:
        """Whether it is ``max(x, knot)``."""
        slopes = self.left, self.right
        return not any(isinstance(slope, Tensor) for slope in slopes) and slopes == (0, 1)

    def least(self, *inputs: float) -> float:
        """If ``left <= 0 <= right``, the least value is at the knot."""
        if isinstance(self.left, Tensor) or isinstance(self.right, Tensor):
            return -math.inf
        return smallest(self.knot) if self.left <= 0 <= self.right else -math.inf

    def rounding_error(self, input_size: Tensor, output_size: Tensor) -> Tensor:
        return 4 * output_size + tiny(input_size.dtype) * input_size

    def is_live(self, x: Tensor) -> Tensor:
        return ((x < self.knot) & (self.left != 0)) | ((x > self.knot) & (self.right != 0))

    def _corners(self, bounds: Bounds) -> Tensor:
        lower, upper = bounds
        return torch.stack([lower, torch.minimum(lower.clamp(min=self.knot), upper), upper])

    def interval(self, *inputs: Bounds) -> Bounds:
        values = self.forward(self._corners(inputs[0]))
        return Bounds(values.amin(0), values.amax(0))

    def unstable(self, bounds: Bounds) -> Tensor:
        return relu_unstable(self.around_knot(bounds))

    def around_knot(self, bounds: Bounds) -> Bounds:
        """Bounds on the input of the ReLU inside, as they are computed."""
        return Bounds(bounds.lower - self.knot, bounds.upper - self.knot)

    def lines(self, bounds: Bounds, parallel: bool = False) -> tuple[Line, Line]:
        zeros = torch.zeros_like(bounds.lower)
        left, right = zeros + self.left, zeros + self.right
        under, over = (
            left.lerp(right, line.slope) for line in relu_lines(self.around_knot(bounds), parallel)
        )
        lower, upper = (
            torch.where(right >= left, *pair) for pair in ((under, over), (over, under))
        )
        # The offsets come from the slopes as they are stored, so any slope is valid.
        values = self.forward(corners := self._corners(bounds))
        return (
            Line(lower, (values - lower * corners).amin(0)),
            Line(upper, (values - upper * corners).amax(0)),
        )


class BoundedReLU(BoundedHinge):
    """``max(x, 0)``."""

    free_of_rounding = True

    def __init__(self) -> None:
        super().__init__()

    def forward(self, x: Tensor) -> Tensor:
        return x.relu()

    def interval(self, *inputs: Bounds) -> Bounds:
        return Bounds(inputs[0].lower.relu(), inputs[0].upper.relu())

    def around_knot(self, bounds: Bounds) -> Bounds:
        return bounds

    def lines(self, bounds: Bounds, parallel: bool = False) -> tuple[Line, Line]:
        return relu_lines(bounds, parallel)


def relu_unstable(bounds: Bounds) -> Tensor:
    """The neurons that cross zero by more than the bounds' own widening.

    No proof rests on this: a neuron that is taken as stable is charged for how far it crosses.
    """
    below, above = -bounds.lower.detach(), bounds.upper.detach()
    width, numbers = (below + above).nan_to_num_(0, 0, 0), torch.finfo(below.dtype)
    crossing = torch.minimum(below, above).sub_(width, alpha=_WIDENING * numbers.eps)
    return ~(crossing <= _UNDERFLOWS * numbers.tiny)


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
