"""Matrix products, entrywise scaling and sums."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._bounds import Bounds
from .base import AffineLayer
from .rows import Rows, Shape


class BoundedLinear(AffineLayer):
    """``x @ weight.T + bias`` along the last dimension."""

    def __init__(self, weight: Tensor, bias: Tensor | None = None) -> None:
        super().__init__()
        self.weight, self.bias = weight, bias

    def extra_repr(self) -> str:
        return f"{self.weight.shape[1]}, {self.weight.shape[0]}"

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, self.weight, self.bias)

    def magnitude(self, *radii: Tensor) -> Tensor:
        return F.linear(radii[0], self.weight.abs())

    def pull(self, rows: Rows, shapes: Sequence[Shape]) -> Sequence[Rows]:
        values, weight = rows.dense().values, self.weight
        wide = weight.shape[1] >= max(256, 2 * len(weight)) and values.numel() >= 64 * len(weight)
        if wide and values.device.type == "cpu" and not values.requires_grad:
            # A neuron that is dead for all these rows needs no part in the costliest product.
            live = values.flatten(0, -2).abs().sum(0).nonzero()[:, 0]
            if len(live) < 0.75 * len(weight):
                values = values.gather(-1, live.expand(*values.shape[:-1], -1))
                weight = weight.index_select(0, live)
        return [Rows(values @ weight, rows.owner)]

    def pull_units(self, index: Tensor, shape: Shape) -> Tensor | None:
        if any(size != 1 for size in shape[:-1]):
            return None
        return self.weight.index_select(0, index.flatten()).reshape(*index.shape, *shape)


class BoundedScale(AffineLayer):
    """``x * scale + shift`` with constants that broadcast to ``x``. Either may be absent."""

    entrywise = True

    def __init__(self, scale: Tensor | None = None, shift: Tensor | None = None) -> None:
        super().__init__()
        self.scale, self.shift = scale, shift

    def forward(self, x: Tensor) -> Tensor:
        x = x if self.scale is None else x * self.scale
        return x if self.shift is None else x + self.shift

    def interval(self, *inputs: Bounds) -> Bounds:
        one, other = map(self.forward, inputs[0])
        if self.scale is None:
            return Bounds(one, other)
        return Bounds(torch.minimum(one, other), torch.maximum(one, other))

    def magnitude(self, *radii: Tensor) -> Tensor:
        return radii[0] if self.scale is None else radii[0] * self.scale.abs()

    def pull(self, rows: Rows, shapes: Sequence[Shape]) -> Sequence[Rows]:
        if self.scale is None:
            return [rows]
        if any(size > 1 for size in self.scale.shape[-2:]):
            rows = rows.dense()
        return [rows.holding(rows.values * self.scale)]


class BoundedAdd(AffineLayer):
    """``x + factor * y`` for two bounded tensors of one shape."""

    def __init__(self, factor: float = 1.0) -> None:
        super().__init__()
        self.factor = factor

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.add(x, y, alpha=self.factor)

    def magnitude(self, *radii: Tensor) -> Tensor:
        return torch.add(radii[0], radii[1], alpha=abs(self.factor))

    def pull(self, rows: Rows, shapes: Sequence[Shape]) -> Sequence[Rows]:
        return [rows, rows if self.factor == 1 else rows.holding(rows.values * self.factor)]


class BoundedMax(AffineLayer):
    """``max(x, y) = y + relu(x - y)``. The ReLU is a layer of its own, and the third input."""

    def forward(self, x: Tensor, y: Tensor, excess: Tensor) -> Tensor:
        return y + excess

    def interval(self, *inputs: Bounds) -> Bounds:
        x, y, excess = inputs
        upper = torch.minimum(torch.maximum(x.upper, y.upper), y.upper + excess.upper)
        lower = torch.maximum(x.lower, y.lower)
        return Bounds(lower, torch.maximum(lower, upper))

    def magnitude(self, *radii: Tensor) -> Tensor:
        return radii[1] + radii[2]

    def pull(self, rows: Rows, shapes: Sequence[Shape]) -> Sequence[Rows]:
        return [rows.holding(torch.zeros_like(rows.values)), rows, rows]


class BoundedMap(AffineLayer):
    """Any other linear function of one tensor, such as a sum, an average or an interpolation.

    ``function`` takes the tensor as the model sees it. ``absolute`` is the same function with
    absolute coefficients; without it, they are read off the transpose.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[Tensor], Tensor],
        absolute: Callable[[Tensor], Tensor] | None,
    ) -> None:
        super().__init__()
        self.name, self.function, self.absolute = name, function, absolute

    def extra_repr(self) -> str:
        return self.name

    def forward(self, x: Tensor) -> Tensor:
        return torch.vmap(self.function)(x)

    def magnitude(self, *radii: Tensor) -> Tensor:
        if self.absolute is None:
            return super().magnitude(*radii)
        return torch.vmap(self.absolute)(radii[0])
