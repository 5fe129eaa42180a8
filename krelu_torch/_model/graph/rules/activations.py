"""Rules for activations, clamps, maxima and minima."""

from __future__ import annotations

import math
from typing import Any

import torch

from ...layers import smooth
from ...layers.affine import BoundedMax
from ...layers.hinges import BoundedHinge, BoundedReLU
from ..graph import Value
from ..registry import register, rule
from .arithmetic import common_shape, multiply, negate, scaled, subtract
from .arrangement import broadcast, dimensions, rearrange

register(torch.relu)(BoundedReLU)
register(torch.sigmoid, torch.special.expit)(smooth.BoundedSigmoid)
register(torch.tanh)(smooth.BoundedTanh)
register(torch.erf)(smooth.BoundedErf)
register(torch.exp)(smooth.BoundedExp)
register(torch.nn.functional.softplus)(smooth.BoundedSoftplus)
register(torch.nn.functional.elu)(smooth.BoundedELU)
register(torch.nn.functional.gelu)(smooth.BoundedGELU)
register(torch.nn.functional.silu)(smooth.BoundedSiLU)
register(torch.nn.functional.mish)(smooth.BoundedMish)
register(torch.nn.functional.logsigmoid)(smooth.BoundedLogSigmoid)
register(torch.nn.functional.softsign)(smooth.BoundedSoftsign)
register(torch.nn.functional.hardswish)(smooth.BoundedHardswish)


@rule("selu")
def _selu(input: Value, inplace: bool = False) -> Value:
    return input.then(smooth.BoundedELU(1.6732632423543772, 1.0507009873554805))


@rule("celu")
def _celu(input: Value, alpha: float = 1.0, inplace: bool = False) -> Value:
    return input.then(smooth.BoundedELU(alpha, rate=1 / alpha))


@rule("glu")
def _glu(input: Value, dim: int = -1) -> Value:
    value, gate = rearrange(torch.chunk, input, 2, dim)
    return multiply(value, gate.then(smooth.BoundedSigmoid()))


@rule("leaky_relu")
def _leaky_relu(input: Value, negative_slope: float = 0.01, inplace: bool = False) -> Value:
    return input.then(BoundedHinge(left=negative_slope))


@rule("prelu")
def _prelu(input: Value, weight: Any) -> Value:
    slopes = input.constant(weight).reshape(-1, *[1] * (len(input.shape) - 2))
    return input.then(BoundedHinge(left=slopes))


@rule("abs absolute")
def _abs(input: Value) -> Value:
    return input.then(BoundedHinge(left=-1.0))


@rule("clamp clip")
def _clamp(input: Any, min: Any = None, max: Any = None) -> Any:
    if min is not None and not (isinstance(min, float) and min == -math.inf):
        input = maximum(input, min)
    if max is not None and not (isinstance(max, float) and max == math.inf):
        input = minimum(input, max)
    return input


rule("clamp_min")(lambda input, min: _clamp(input, min=min))
rule("clamp_max")(lambda input, max: _clamp(input, max=max))


@rule("hardtanh")
def _hardtanh(input: Value, min_val: float = -1, max_val: float = 1, inplace: bool = False) -> Any:
    return _clamp(input, min_val, max_val)


@rule("relu6")
def _relu6(input: Value, inplace: bool = False) -> Any:
    return _clamp(input, 0, 6)


@rule("hardsigmoid")
def _hardsigmoid(input: Value, inplace: bool = False) -> Any:
    return _clamp(scaled(input, 1 / 6, 0.5), 0, 1)


def _against_constant(x: Any, y: Any, left: float, right: float) -> Value:
    value, limit = (x, y) if isinstance(x, Value) else (y, x)
    knot = value.constant(limit).clone()
    # A limit at the far infinity never binds, so there the function is the identity.
    idle = knot == (math.inf if left else -math.inf)
    if isinstance(limit, torch.Tensor) and bool(idle.any()):
        slopes = (torch.full_like(knot, slope).masked_fill(idle, 1) for slope in (left, right))
        layer = BoundedHinge(next(slopes), next(slopes), knot.masked_fill(idle, 0))
    else:
        layer = BoundedHinge(left, right, knot)
    return broadcast(value, common_shape(value, limit)).then(layer)


@rule("maximum")
def maximum(input: Any, other: Any) -> Value:
    if not (isinstance(input, Value) and isinstance(other, Value)):
        return _against_constant(input, other, 0.0, 1.0)
    shape = common_shape(input, other)
    x, y = broadcast(input, shape), broadcast(other, shape)
    return x.then(BoundedMax(), y, subtract(x, y).then(BoundedReLU()))


@rule("minimum")
def minimum(input: Any, other: Any) -> Value:
    if not (isinstance(input, Value) and isinstance(other, Value)):
        return _against_constant(input, other, 1.0, 0.0)
    return negate(maximum(negate(input), negate(other)))


@rule("amax")
def largest(input: Value, dim: Any = (), keepdim: bool = False) -> Value:
    """The maximum along dimensions, as a tournament of pairs."""
    dims = dimensions(input, dim)
    for axis in dims:
        while (size := input.shape[axis]) > 1:
            pairs = size // 2
            parts = rearrange(torch.split, input, [pairs, pairs, 1][: 2 + size % 2], axis)
            input = rearrange(torch.cat, [maximum(parts[0], parts[1]), *parts[2:]], axis)
    kept = [size for axis, size in enumerate(input.shape) if keepdim or axis not in dims]
    return input.reshape(*kept)


@rule("amin")
def smallest(input: Value, dim: Any = (), keepdim: bool = False) -> Value:
    return negate(largest(negate(input), dim, keepdim))


def _extreme(pairwise: Any, along: Any) -> Any:
    """``max`` and ``min``, which take another tensor, a dimension or neither."""

    def either(input: Any, dim: Any = None, keepdim: bool = False, other: Any = None) -> Any:
        if other is not None or hasattr(dim, "shape"):
            return pairwise(input, dim if other is None else other)
        return along(input) if dim is None else (along(input, dim, keepdim), None)

    return either


rule("max")(_extreme(maximum, largest))
rule("min")(_extreme(minimum, smallest))
