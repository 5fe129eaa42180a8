"""A picture's value at a point that moves on a circle, as a function of the angle.

The value ``f`` is bilinear within a cell of four pixels. Let neighbouring pixels differ by at most
``G``, and let the circle have the radius ``r``. Between two angles that are ``h`` radians apart,
``f`` is within

    G r h / sqrt(2)                  of its chord, as |f'| <= sqrt(2) G r, and within
    G r (2 r + sqrt(2)) h ** 2 / 8   if the point stays in one cell, by the same for |f''|.

So a few samples of ``f`` give lines that hold on a whole interval (Balunović et al., 2019).
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from krelu_torch._base.bounds import Bounds
from krelu_torch._base.rounding import rounded_down, rounded_up, unit

from .base import Activation, Line

_STEPS = 8
# The zeros around the picture. The outer ring stands for all that lies beyond it.
_BORDER = 2
# A coordinate passes fewer roundings than this, of its largest term. So does a value.
_ROUNDINGS = 64


class BoundedOrbit(Activation):
    """Takes angles ``[channels, *points]`` in degrees. Its tensors and its work are in float64.

    ``picture`` is ``[channels, height, width]``, with zeros around it. Each point is at ``centre +
    arm`` for the angle zero. Both are ``[2, *points]``, as columns and rows. The points have
    two dimensions.
    """

    def __init__(self, picture: Tensor, centre: Tensor, arm: Tensor) -> None:
        super().__init__()
        self.picture = F.pad(picture.detach(), [_BORDER] * 4)
        self.centre, self.arm = centre + _BORDER, arm
        self.radius = self.arm.norm(dim=0) * (1 + 1e-12)
        down, across = (self.picture.diff(dim=axis).abs() for axis in (1, 2))
        steps = torch.maximum(F.pad(down, (0, 0, 0, 1)), F.pad(across, (0, 1)))
        #: For each cell, ``G`` on it and the eight cells around it.
        self.steepest = F.max_pool2d(F.pad(steps, (1, 2, 1, 2)), 4, 1) * (1 + 1e-12)
        self.reach = float(self.radius.max() + self.centre.abs().max()) + 1
        self.darkest, self.brightest = map(float, self.picture.aminmax())

    def forward(self, x: Tensor) -> Tensor:
        return self._at(*self._places(self._precise(x)))[0].to(x.dtype).to(x.device)

    def _precise(self, x: Tensor) -> Tensor:
        return x.to(self.picture.device).double()

    def _places(self, degrees: Tensor) -> tuple[Tensor, Tensor]:
        angles, (across, down) = degrees.deg2rad(), self.arm
        cos, sin = angles.cos(), angles.sin()
        return self.centre[0] + cos * across - sin * down, self.centre[
            1
        ] + sin * across + cos * down

    def _at(self, column: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        """The values there, and the flat index of each cell's first pixel."""
        channels, height, width = self.picture.shape
        column, row = column.clamp(0, width - _BORDER), row.clamp(0, height - _BORDER)
        left, top = (place.detach().nan_to_num().floor() for place in (column, row))
        first = torch.arange(channels, device=row.device)[:, None, None] * (height * width)
        cell, flat = torch.add(left, top, alpha=width).long() + first, self.picture.flatten()
        upper, lower = (
            torch.lerp(flat[start:].take(cell), flat[start + 1 :].take(cell), column - left)
            for start in (0, width)
        )
        return torch.lerp(upper, lower, row - top), cell

    def _error(self, degrees: Tensor) -> Tensor:
        """Of a coordinate. That of a value is at most so many times the picture's range."""
        return _ROUNDINGS * unit(torch.float64) * self.reach * (1 + degrees.abs().deg2rad())

    def rounding_error(self, input_size: Tensor, output_size: Tensor) -> Tensor:
        relative = self._error(input_size) / unit(input_size.dtype)
        return relative * (self.brightest - self.darkest) + 2 * output_size

    def _sampled(self, bounds: Bounds) -> tuple[Tensor, Tensor, Tensor]:
        """Angles and values ``[steps + 1, ...]``, and how far ``f`` is from each step's chord."""
        lower, upper = (self._precise(side.detach()) for side in bounds)
        shares = torch.linspace(0, 1, _STEPS + 1, dtype=lower.dtype, device=lower.device)
        degrees = torch.lerp(lower, upper, shares.reshape(-1, *[1] * lower.dim()))
        values, cell = self._at(*(places := self._places(degrees)))
        step = degrees.diff(dim=0).abs().amax(0).deg2rad() * (1 + 1e-12)
        arc, error = self.radius * step, self._error(lower.abs().maximum(upper.abs()))
        # An arc is within this of its chord.
        sag, in_one_cell = arc * step / 8 + error, arc < 1
        for place in places:
            before, after = (place - sag).floor(), (place + sag).floor()
            in_one_cell = in_one_cell & (before[1:] == after[:-1]) & (before[:-1] == after[1:])
        steepest = torch.where(arc < 0.99, self.steepest.take(cell[:-1]), self.steepest.max())
        away = torch.where(in_one_cell, arc * (2 * arc + 1.5 * step) / 8, 0.71 * arc) * steepest
        return degrees, values, away + error * (self.brightest - self.darkest)

    def _span(self, values: Tensor, away: Tensor) -> Bounds:
        one, other = values[1:], values[:-1]
        return Bounds((one.minimum(other) - away).amin(0), (one.maximum(other) + away).amax(0))

    def _range(self, values: Tensor, away: Tensor) -> Bounds:
        lower, upper = self._span(values, away)
        return Bounds(
            lower.nan_to_num(self.darkest).clamp(min=self.darkest),
            upper.nan_to_num(self.brightest).clamp(max=self.brightest),
        )

    def interval(self, *inputs: Bounds) -> Bounds:
        return _outwards(self._range(*self._sampled(inputs[0])[1:]), inputs[0].lower)

    def lines(self, bounds: Bounds, parallel: bool = False) -> tuple[Line, Line]:
        """Both have the slope of the whole chord, unless flat ones leave far less room."""
        (degrees, values, away), like = self._sampled(bounds), bounds.lower
        slope = ((values[-1] - values[0]) / (degrees[-1] - degrees[0])).to(like.dtype)
        slope = slope.nan_to_num(0, 0, 0)
        rise = slope.double() * degrees
        away = away + _ROUNDINGS * unit(torch.float64) * rise.abs().amax(0)
        tilted, flat = self._span(values - rise, away), self._range(values, away)
        is_tilted = tilted.upper - tilted.lower <= 2 * (flat.upper - flat.lower)
        offsets = Bounds(
            *(torch.where(is_tilted, *pair) for pair in zip(tilted, flat, strict=True))
        )
        slope = slope.masked_fill(~is_tilted, 0).to(like.device)
        below, above = _outwards(offsets, like)
        return Line(slope, below), Line(slope, above)


def _outwards(bounds: Bounds, like: Tensor) -> Bounds:
    lower, upper = rounded_down(bounds.lower, like.dtype), rounded_up(bounds.upper, like.dtype)
    return Bounds(lower.to(like.device), upper.to(like.device))
