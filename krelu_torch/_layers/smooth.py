"""Smooth activations. They differ only in where they bend, so one class finds all their lines."""

from __future__ import annotations

import itertools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._bounds import Bounds
from .base import Activation, Line


class SmoothActivation(Activation):
    """An elementwise function that is convex or concave between consecutive ``bends``.

    A subclass gives ``forward`` and ``bends``: every inflection point and kink, in order. For speed
    it may add ``derivative``, and ``turns``: every local extremum (none if it is monotone).
    """

    bends: tuple[float, ...]
    turns: tuple[float, ...] | None = None

    def derivative(self, x: Tensor) -> Tensor:
        tracked = torch.is_grad_enabled() and x.requires_grad
        with torch.enable_grad():
            x = x if tracked else x.detach().requires_grad_()
            return torch.autograd.grad(self.forward(x).sum(), x, create_graph=tracked)[0]

    def interval(self, *inputs: Bounds) -> Bounds:
        bounds = inputs[0]
        if self.turns is None:
            flat = torch.zeros_like(bounds.lower)
            return Bounds(self._offset(bounds, flat, 1), self._offset(bounds, flat, -1))
        values = self.forward(torch.stack(_cut_at(bounds, self.turns)))
        return Bounds(values.amin(0), values.amax(0))

    def lines(self, bounds: Bounds, parallel: bool = False) -> tuple[Line, Line]:
        if parallel:
            slope = self._secants(bounds, bounds.lower, bounds.upper)
            return self._line(bounds, slope, 1), self._line(bounds, slope, -1)
        return self._best_line(bounds, 1), self._best_line(bounds, -1)

    def fans(self, bounds: Bounds) -> tuple[Line, Line]:
        fans = []
        for side in (1, -1):
            first, last = self._envelope_slopes(bounds, side)
            best = self._best_line(bounds, side).slope
            steps = (0, 1 / 3, 2 / 3)
            slopes = [first.lerp(best, step) for step in steps] + [best]
            slopes += [last.lerp(best, step) for step in reversed(steps)]
            fans.append(self._line(bounds, torch.stack(slopes), side))
        return fans[0], fans[1]

    def _line(self, bounds: Bounds, slope: Tensor, side: int) -> Line:
        return Line(slope, self._offset(bounds, slope, side))

    def _best_line(self, bounds: Bounds, side: int) -> Line:
        """The line nearest the function at the interval's middle, which leaves the least area."""
        middle = (bounds.lower + bounds.upper) / 2
        first, last = self._envelope_slopes(bounds, side)
        lines = self._line(bounds, torch.stack([self.derivative(middle), first, last]), side)
        best = (side * lines.at(middle)).max(0, keepdim=True).indices
        return Line(lines.slope.gather(0, best)[0], lines.offset.gather(0, best)[0])

    def _envelope_slopes(self, bounds: Bounds, side: int) -> tuple[Tensor, Tensor]:
        """About the least and greatest slope of the convex (``side`` 1) or concave envelope."""
        lower, upper = bounds
        steps = torch.linspace(1 / 16, 1, 16, device=lower.device, dtype=lower.dtype)
        steps = steps.reshape(-1, *[1] * lower.dim()) * (upper - lower)
        start = (side * self._secants(bounds, lower, lower + steps)).amin(0) * side
        end = (side * self._secants(bounds, upper - steps, upper)).amax(0) * side
        return (start, end) if side > 0 else (end, start)

    def _secants(self, bounds: Bounds, start: Tensor, end: Tensor) -> Tensor:
        """Slopes between points. Where rounding would swamp them, the derivative stands in."""
        middle = (bounds.lower + bounds.upper) / 2
        wide = end - start > 256 * torch.finfo(middle.dtype).eps * (1 + middle.abs())
        rise = self.forward(end) - self.forward(start)
        return torch.where(wide, rise / torch.where(wide, end - start, 1), self.derivative(middle))

    def _offset(self, bounds: Bounds, slope: Tensor, side: int) -> Tensor:
        """The least (``side`` 1) or greatest value of ``f(x) - slope x``, rounded outwards.

        On a concave piece the least value is at an end. On a convex one, bisection brackets it,
        and the tangent at the bracket's middle bounds it from below. So any slope is valid.
        """

        def gap(x: Tensor) -> Tensor:
            return side * (self.forward(x) - slope * x)

        def tilt(x: Tensor) -> Tensor:
            return side * (self.derivative(x) - slope)

        halvings = 44 if slope.dtype == torch.float64 else 20
        ends = _cut_at(bounds, self.bends)
        values = [gap(end) for end in ends]
        for start, end in itertools.pairwise(ends):
            with torch.no_grad():
                where = torch.full_like(slope, 0.5)
                for halving in range(halvings):
                    downhill = tilt(start.lerp(end, where)).sign()
                    where = where.add(downhill, alpha=-(0.5 ** (halving + 2)))
            x = start.lerp(end, where)
            values.append(gap(x) - tilt(x).abs() * (end - start) * 0.5 ** (halvings + 1))
        return side * torch.stack(values).amin(0)


def _cut_at(bounds: Bounds, points: tuple[float, ...]) -> list[Tensor]:
    """The interval's two ends, with the nearest it gets to each of ``points`` between them."""
    lower, upper = bounds
    return [lower, *(torch.minimum(lower.clamp(min=point), upper) for point in points), upper]


class BoundedSigmoid(SmoothActivation):
    bends, turns = (0.0,), ()

    def forward(self, x: Tensor) -> Tensor:
        return x.sigmoid()

    def derivative(self, x: Tensor) -> Tensor:
        return x.sigmoid() * (-x).sigmoid()


class BoundedTanh(SmoothActivation):
    bends, turns = (0.0,), ()

    def forward(self, x: Tensor) -> Tensor:
        return x.tanh()

    def derivative(self, x: Tensor) -> Tensor:
        return 4 * (2 * x).sigmoid() * (-2 * x).sigmoid()


class BoundedErf(SmoothActivation):
    bends, turns = (0.0,), ()

    def forward(self, x: Tensor) -> Tensor:
        return x.erf()


class BoundedSoftplus(SmoothActivation):
    def __init__(self, beta: float = 1.0, threshold: float = 20.0) -> None:
        super().__init__()
        self.beta, self.threshold = beta, threshold
        # torch jumps to the identity at the threshold: a point on either side catches both values.
        jump = threshold / beta
        self.bends = self.turns = (jump - 4e-7 * (1 + abs(jump)), jump + 4e-7 * (1 + abs(jump)))

    def forward(self, x: Tensor) -> Tensor:
        return F.softplus(x, self.beta, self.threshold)

    def derivative(self, x: Tensor) -> Tensor:
        return torch.where(x * self.beta > self.threshold, 1, (x * self.beta).sigmoid())


class BoundedELU(SmoothActivation):
    """ELU, CELU, SELU: ``scale x`` above zero, and ``scale alpha (exp(rate x) - 1)`` below."""

    bends, turns = (0.0,), (0.0,)

    def __init__(self, alpha: float = 1.0, scale: float = 1.0, rate: float = 1.0) -> None:
        super().__init__()
        self.alpha, self.scale, self.rate = alpha, scale, rate

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * torch.where(x > 0, x, self.alpha * (self.rate * x.clamp(max=0)).expm1())

    def derivative(self, x: Tensor) -> Tensor:
        below = self.alpha * self.rate * (self.rate * x.clamp(max=0)).exp()
        return self.scale * torch.where(x > 0, 1, below)


class BoundedGELU(SmoothActivation):
    def __init__(self, approximate: str = "none") -> None:
        super().__init__()
        self.approximate = approximate
        exact = approximate == "none"
        bend = math.sqrt(2) if exact else 1.4185040087908283
        self.bends = (-bend, bend)
        self.turns = (-0.7517915246935645 if exact else -0.7524614220710163,)

    def forward(self, x: Tensor) -> Tensor:
        return F.gelu(x, approximate=self.approximate)


class BoundedSiLU(SmoothActivation):
    bends, turns = (-2.3993572805154675, 2.3993572805154675), (-1.2784645427610738,)

    def forward(self, x: Tensor) -> Tensor:
        return F.silu(x)

    def derivative(self, x: Tensor) -> Tensor:
        return x.sigmoid() * (1 + x * (-x).sigmoid())


class BoundedExp(SmoothActivation):
    bends, turns = (), ()

    def forward(self, x: Tensor) -> Tensor:
        return x.exp()

    def derivative(self, x: Tensor) -> Tensor:
        return x.exp()


class BoundedSquare(SmoothActivation):
    bends, turns = (), (0.0,)

    def forward(self, x: Tensor) -> Tensor:
        return x * x

    def derivative(self, x: Tensor) -> Tensor:
        return 2 * x


class BoundedHardswish(SmoothActivation):
    bends, turns = (-3.0, 3.0), (-3.0, -1.5)

    def forward(self, x: Tensor) -> Tensor:
        return x * (x / 6 + 0.5).clamp(0, 1)
