"""The two kinds of layer: affine maps, and activations that lie between lines.

For an affine layer ``W x + b``, IBP needs ``forward`` and ``magnitude``, which is ``|W| r``. CROWN
needs ``pull``, which is ``c W``. For an activation ``f``, IBP needs ``interval``, and CROWN
``lines`` with ``lower.at(x) <= f(x) <= upper.at(x)`` on the intermediate bounds. Each layer also
states its rounding error, by which ``_proof`` widens these results.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from krelu_torch._base.bounds import Bounds, middle_and_radius
from krelu_torch._base.rounding import has_float64
from krelu_torch._base.tensors import runs

from .rows import Rows, Shape

# The default ``magnitude`` writes out this many rows of the matrix at a time, to limit memory.
_ROWS_AT_ONCE = 256


class BoundedLayer(nn.Module):
    """An operation with its bounding rules. It keeps no bounds between calls.

    Every tensor that a layer sees is ``[batch, *shape]``, where ``shape`` is what the model's own
    code sees on a batch of one.
    """

    #: Whether ``interval`` holds as it is computed, and the model runs the layer without rounding.
    free_of_rounding = False
    #: Whether ``interval`` uses a fact that holds only if the layers before it do not round.
    assumes_exact_inputs = False

    @property
    def products_per_output(self) -> int:
        """The multiply-adds for each output, if they are many. They only go into counted work."""
        return 0

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor):
            # The model owns its parameters: a layer only refers to them.
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def interval(self, *inputs: Bounds) -> Bounds:
        """Bounds on the output from bounds on the inputs, up to the layer's stated rounding."""
        raise NotImplementedError

    def least(self, *inputs: float) -> float:
        """A lower bound on all outputs, from one for each input. A negative one says nothing."""
        return -math.inf


class Roundings(NamedTuple):
    """What an affine layer states of its rounding: it sums products, in any order.

    A term passes at most ``forward`` roundings in ``forward`` and in ``magnitude``, and
    ``backward`` in ``pull``. Its coefficient is within ``folded`` roundings of the model's.
    ``constant`` is the summed size of the terms that do not depend on the input. If the error
    ``spreads``, any output may have that of the largest output or input, as in an FFT.
    """

    forward: int
    backward: int
    folded: int = 0
    constant: Tensor | None = None
    spreads: bool = False


class AffineLayer(BoundedLayer):
    """An affine map. ``forward`` is all that a subclass needs; the rest can be made faster."""

    #: Each output reads one input entry, and no two read the same: a box stays a box.
    entrywise = False
    #: Each output is a copy of one input entry, or zero.
    rearranges = False
    #: ``pull`` multiplies each coefficient of a row by a stored weight, and only sums the products.
    sums_products = False

    def interval(self, *inputs: Bounds) -> Bounds:
        middles, radii = zip(*map(middle_and_radius, inputs), strict=True)
        middle, radius = self.forward(*middles), self.magnitude(*radii)
        return Bounds(middle - radius, middle + radius)

    def magnitude(self, *radii: Tensor) -> Tensor:
        """The map with every coefficient replaced by its absolute value, and no constant."""
        shapes = [tuple(radius.shape[1:]) for radius in radii]
        shape = self.forward(*(radius[:1] for radius in radii)).shape[1:]
        every = torch.arange(math.prod(shape), device=radii[0].device)
        pieces = []
        for outputs in runs(every, _ROWS_AT_ONCE):
            units = (outputs[:, None] == every).to(radii[0].dtype).reshape(1, -1, *shape)
            matrices = (rows.values[0] for rows in self.pull(Rows(units, slice(1)), shapes))
            terms = zip(radii, matrices, strict=True)
            pieces.append(torch.stack([r.flatten(1) @ m.flatten(1).abs().T for r, m in terms]))
        return torch.cat(pieces, 2).sum(0).reshape(-1, *shape)

    def pull(self, rows: Rows, shapes: Sequence[Shape]) -> Sequence[Rows]:
        """The transpose: rows on the output become rows on each input, of these ``shapes``."""
        values = rows.dense().values
        flat = values.flatten(0, 1)
        tracked = torch.is_grad_enabled()
        with torch.enable_grad():
            zeros = [flat.new_zeros(len(flat), *shape).requires_grad_() for shape in shapes]
            pulled = torch.autograd.grad(self.forward(*zeros), zeros, flat, create_graph=tracked)
        return [Rows(part.unflatten(0, values.shape[:2]), rows.owner) for part in pulled]

    def without_constant(self, *inputs: Tensor) -> Tensor | None:
        """``W x`` with no more roundings than ``forward`` has, if the layer can compute that."""
        return None

    def pull_units(self, index: Tensor, shape: Shape) -> Tensor | None:
        """``[..., *shape]``: the rows of ``W`` at ``index``, if they can simply be looked up."""
        return None

    def operator_norm(self, scale: Tensor, shape: Shape) -> float:
        """An upper bound on the spectral norm of ``diag(scale) W``, for an input of ``shape``.

        ``scale`` is in float64 on the host. By default, a bound on the norm of ``|W|`` stands in.
        """
        return math.inf

    def row_norms(self) -> Tensor | None:
        """Upper bounds on the l_2 norms of the rows of ``W``. They broadcast to the output."""
        return None

    def rounding_counts(self, *inputs: Tensor) -> Roundings:
        """The roundings for inputs of these shapes. By default, any entry may meet any other."""
        constant = self.forward(*(torch.zeros_like(x[:1]) for x in inputs)).abs()
        count = constant.numel() + sum(x[0].numel() for x in inputs)
        return Roundings(count, count, unknown_roundings(constant.dtype), constant, spreads=True)

    def forward_in_float64(self, *inputs: Tensor) -> Tensor | None:
        """``forward`` in float64, or ``None`` if the layer cannot do that or would gain little."""
        return in_float64(self.forward, *inputs)


def unknown_roundings(dtype: torch.dtype) -> int:
    """The roundings allowed to a user's formula, which is evaluated in float64 if possible."""
    return 1 << 24 if dtype == torch.float64 else 256


def in_float64(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor | None:
    if not has_float64(inputs[0].device):
        return None
    try:
        result = function(*(x.double() for x in inputs))
    except (RuntimeError, TypeError):
        # It has constants of its own, in another type.
        return None
    return result if result.dtype == torch.float64 else None


class Line(NamedTuple):
    slope: Tensor
    offset: Tensor

    def at(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.offset, self.slope, x)


class Activation(BoundedLayer):
    """A nonlinear map whose every output lies between two lines in the matching input."""

    #: Whether its ``lines`` choose between slopes, so that tighter bounds can give worse ones.
    flips_slopes = False
    #: The most products that are summed in one output.
    terms = 1
    #: Whether it is one function of one number, and so takes a tensor of any shape.
    uniform = False

    @property
    def steepness(self) -> float:
        """Its Lipschitz constant if it works on each entry alone, and else infinity."""
        return math.inf

    def lines(self, bounds: Bounds, parallel: bool = False) -> tuple[Line, Line]:
        """A lower and an upper line that hold on ``bounds``; of one slope if ``parallel``."""
        raise NotImplementedError

    def rounding_error(self, input_size: Tensor, output_size: Tensor) -> Tensor:
        """How far a computed value may be off, in units of roundoff, at these absolute values.

        It must not decrease as they grow. It holds for the model's own operation too.
        """
        return unknown_roundings(input_size.dtype) * (1 + input_size + output_size)

    def size_inside(self, input_size: Tensor, output_size: Tensor) -> Tensor:
        """The largest value on the way to each output, which may overflow.

        A formula may first multiply its input by a small constant, as hardswish does by 6.
        """
        return torch.maximum(output_size, 8 * input_size)

    def tangents(self, bounds: Bounds) -> tuple[Line, Line]:
        """The lower and upper lines that alpha-CROWN chooses from, ``[choices, batch, *shape]``.

        They are ordered by slope, and the middle one is that of ``lines``.
        """
        lower, upper = (
            Line(line.slope.expand(3, *line.slope.shape), line.offset.expand(3, *line.slope.shape))
            for line in self.lines(bounds)
        )
        return lower, upper

    def undefined(self, bounds: Bounds) -> Tensor | None:
        """The outputs that may have no value, as at a pole. Their bounds and lines are infinite."""
        return None

    def is_live(self, x: Tensor) -> Tensor:
        """The neurons that pass a change on, if they are stable around ``x``."""
        return torch.zeros_like(x, dtype=torch.bool)

    def unstable(self, bounds: Bounds) -> Tensor:
        """The neurons whose lines would improve with tighter intermediate bounds."""
        return ~(bounds.lower >= bounds.upper)
