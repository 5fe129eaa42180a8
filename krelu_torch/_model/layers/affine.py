"""Matrix products, entrywise scaling and sums."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from krelu_torch._base.bounds import Bounds
from krelu_torch._base.norms import length
from krelu_torch._base.rounding import tiny, up
from krelu_torch._base.spectra import spectral_norm
from krelu_torch._base.tensors import smallest, wants_gradient

from .base import AffineLayer, Roundings
from .kernels import rows_times
from .rows import Rows, Shape

_CACHED_ENTRIES = 1 << 19


def in_dtype_of(x: Tensor, weight: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor | None]:
    return weight.to(x.dtype), None if bias is None else bias.to(x.dtype)


def size_of_constant(constant: Tensor, rounded: bool) -> Tensor:
    """A constant that has been ``rounded`` may also have underflowed."""
    return constant.abs() + tiny(constant.dtype) if rounded else constant.abs()


class _ShortSums(AffineLayer):
    """A layer with so few roundings that a pass in float64 would not pay."""

    def without_constant(self, *inputs: Tensor) -> Tensor:
        return self.forward(*inputs)

    def forward_in_float64(self, *inputs: Tensor) -> None:
        return None


class BoundedLinear(AffineLayer):
    """``x @ weight.T + bias`` along the last dimension.

    The weight and the bias are ``rounded`` if the model has them in a higher precision.
    """

    rounded, sums_products = False, True

    def __init__(
        self, weight: Tensor, bias: Tensor | None = None, *, rounded: bool = False
    ) -> None:
        super().__init__()
        self.weight, self.bias, self.rounded = weight, bias, rounded

    @property
    def products_per_output(self) -> int:
        return self.weight.shape[1]

    def extra_repr(self) -> str:
        return f"{self.weight.shape[1]}, {self.weight.shape[0]}"

    def forward(self, x: Tensor) -> Tensor:
        if x.dtype == self.weight.dtype:
            return F.linear(x, *in_dtype_of(x, self.weight, self.bias))
        return self._in_parts(
            lambda some: F.linear(
                x,
                *in_dtype_of(x, self.weight[some], None if self.bias is None else self.bias[some]),
            )
        )

    def magnitude(self, *radii: Tensor) -> Tensor:
        return self._in_parts(
            lambda some: F.linear(radii[0], size_of_constant(self.weight[some], self.rounded))
        )

    def without_constant(self, *inputs: Tensor) -> Tensor:
        return F.linear(inputs[0], self.weight.to(inputs[0].dtype))

    def _in_parts(self, outputs: Callable[[slice], Tensor]) -> Tensor:
        """On a CPU, a changed copy of a large matrix is much faster in parts that fit the cache."""
        count, size = len(self.weight), max(1, _CACHED_ENTRIES // max(1, self.weight.shape[1]))
        if count <= 4 * size or not self.weight.is_cpu or wants_gradient([self.weight]):
            return outputs(slice(None))
        return torch.cat([outputs(slice(at, at + size)) for at in range(0, count, size)], -1)

    def rounding_counts(self, *inputs: Tensor) -> Roundings:
        outputs, terms = self.weight.shape
        constant = None if self.bias is None else self.bias.abs()
        return Roundings(terms + 1, outputs + 1, 4 * self.rounded, constant)

    def pull(self, rows: Rows, shapes: Sequence[Shape]) -> Sequence[Rows]:
        return [Rows(rows_times(rows.dense().values, self.weight), rows.owner)]

    def operator_norm(self, scale: Tensor, shape: Shape) -> float:
        scale = scale.reshape(-1, len(self.weight)).amax(0)
        return spectral_norm(self.weight.detach().cpu().double() * scale[:, None])

    def row_norms(self) -> Tensor:
        return length(size_of_constant(self.weight, self.rounded))

    def pull_units(self, index: Tensor, shape: Shape) -> Tensor | None:
        if any(size != 1 for size in shape[:-1]):
            return None
        return self.weight.index_select(0, index.flatten()).reshape(*index.shape, *shape)


class BoundedScale(_ShortSums):
    """``x * scale + shift`` with constants that broadcast to ``x``. Either may be absent.

    If the shift was summed from larger terms, ``shift_size`` is the sum of their sizes.
    """

    entrywise = True
    shift_size: Tensor | None = None
    #: The roundings of such a shift. Batch normalisation takes the most to compute it.
    FOLDED = 12

    def __init__(
        self,
        scale: Tensor | None = None,
        shift: Tensor | None = None,
        shift_size: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.scale, self.shift, self.shift_size = scale, shift, shift_size

    def rounding_counts(self, *inputs: Tensor) -> Roundings:
        if self.shift_size is not None:
            return Roundings(2, 1, self.FOLDED, self.shift_size)
        return Roundings(2, 1, 3, None if self.shift is None else self.shift.abs())

    def forward(self, x: Tensor) -> Tensor:
        x = x if self.scale is None else x * self.scale
        return x if self.shift is None else x + self.shift

    def without_constant(self, *inputs: Tensor) -> Tensor:
        return inputs[0] if self.scale is None else inputs[0] * self.scale

    def least(self, *inputs: float) -> float:
        if inputs[0] < 0 or (scale := 1 if self.scale is None else smallest(self.scale)) < 0:
            return -math.inf
        shift = 0 if self.shift is None else smallest(self.shift)
        # The constants may have been rounded, so nothing may cancel.
        return scale * inputs[0] + shift if shift >= 0 and self.shift_size is None else -math.inf

    def interval(self, *inputs: Bounds) -> Bounds:
        if self.scale is None:
            return Bounds(*map(self.forward, inputs[0]))
        # A minimum and a maximum would do too, but their gradients cost several times as much.
        (lower, upper), positive = inputs[0], self.scale.relu()
        shift = torch.zeros_like(positive) if self.shift is None else self.shift
        ends = (lower, upper), (upper, lower)
        return Bounds(
            *(shift.addcmul(a, positive).addcmul_(b, self.scale - positive) for a, b in ends)
        )

    def magnitude(self, *radii: Tensor) -> Tensor:
        return radii[0] if self.scale is None else radii[0] * size_of_constant(self.scale, True)

    def pull(self, rows: Rows, shapes: Sequence[Shape]) -> Sequence[Rows]:
        if self.scale is None:
            return [rows]
        if any(size > 1 for size in self.scale.shape[-2:]):
            rows = rows.dense()
        return [rows.holding(rows.values * self.scale)]


class BoundedAdd(_ShortSums):
    """``x + factor * y`` for two bounded tensors of one shape."""

    def __init__(self, factor: float = 1.0) -> None:
        super().__init__()
        self.factor = factor

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.add(x, y, alpha=self.factor)

    def least(self, *inputs: float) -> float:
        return inputs[0] + self.factor * inputs[1] if min(self.factor, *inputs) >= 0 else -math.inf

    def magnitude(self, *radii: Tensor) -> Tensor:
        # The factor is rounded to the dtype, where it may underflow.
        return torch.add(radii[0], radii[1], alpha=abs(self.factor) + tiny(radii[0].dtype))

    def rounding_counts(self, *inputs: Tensor) -> Roundings:
        return Roundings(1, 0) if abs(self.factor) == 1 else Roundings(2, 1, 1)

    def pull(self, rows: Rows, shapes: Sequence[Shape]) -> Sequence[Rows]:
        return [rows, rows if self.factor == 1 else rows.holding(rows.values * self.factor)]


class BoundedMax(_ShortSums):
    """``max(x, y) = y + relu(x - y)``. The ReLU is a layer of its own, and the third input."""

    free_of_rounding = True

    def rounding_counts(self, *inputs: Tensor) -> Roundings:
        return Roundings(1, 0)

    def forward(self, x: Tensor, y: Tensor, excess: Tensor) -> Tensor:
        return y + excess

    def interval(self, *inputs: Bounds) -> Bounds:
        x, y, excess = inputs
        upper = torch.minimum(torch.maximum(x.upper, y.upper), up(y.upper + excess.upper))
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

    #: The tracing rule sets these once the output's shape is known.
    counts: Roundings | None = None
    #: Whether no coefficient is negative.
    positive = False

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

    def least(self, *inputs: float) -> float:
        return 0.0 if self.positive and inputs[0] >= 0 else -math.inf

    def magnitude(self, *radii: Tensor) -> Tensor:
        if self.absolute is None:
            return super().magnitude(*radii)
        return torch.vmap(self.absolute)(radii[0])

    def rounding_counts(self, *inputs: Tensor) -> Roundings:
        return self.counts or super().rounding_counts(*inputs)
