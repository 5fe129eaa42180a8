"""Rules for sums, products and other linear maps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from krelu_torch._base.rounding import tiny
from krelu_torch._base.tensors import tensors_in

from ...layers.affine import BoundedAdd, BoundedLinear, BoundedMap, BoundedScale
from ...layers.base import Roundings
from ...layers.rows import Shape
from ...layers.smooth import BoundedSquare
from ..graph import Value
from ..registry import GENERAL_RULES, rule
from .arrangement import broadcast, map_nested, rearrange, values_in, zeros
from .products import product


def common_shape(*operands: Any) -> tuple[int, ...]:
    shapes = [tuple(operand.shape) for operand in operands if hasattr(operand, "shape")]
    rank = max(map(len, shapes))
    padded = [(1,) * (rank - len(shape)) + shape for shape in shapes]
    return tuple(max(sizes) for sizes in zip(*padded, strict=True))


def scaled(value: Value, scale: Any = None, shift: Any = None) -> Value:
    layer = BoundedScale(value.constant(scale), value.constant(shift))
    return broadcast(value, common_shape(value, scale, shift)).then(layer)


@rule("add radd")
def add(input: Any, other: Any, alpha: float = 1) -> Value:
    if not isinstance(other, Value):
        term = input.constant(other)
        # A model in half precision may round a factor this small to zero.
        size = term.abs() if 0 < abs(alpha) < tiny(torch.float16) else None
        layer = BoundedScale(None, term * alpha, size)
        return broadcast(input, common_shape(input, term)).then(layer)
    if not isinstance(input, Value):
        return scaled(other, None if alpha == 1 else alpha, other.constant(input).clone())
    shape = common_shape(input, other)
    return broadcast(input, shape).then(BoundedAdd(alpha), broadcast(other, shape))


@rule("sub subtract")
def subtract(input: Any, other: Any, alpha: float = 1) -> Value:
    return add(input, other, -alpha)


@rule("rsub")
def _subtract_from(input: Any, other: Any, alpha: float = 1) -> Value:
    return add(other, input, -alpha)


@rule("neg negative")
def negate(input: Value) -> Value:
    layer = BoundedScale(input.constant(-1))
    layer.free_of_rounding = True
    return input.then(layer)


@rule("mul rmul multiply")
def multiply(input: Any, other: Any) -> Value:
    if not isinstance(other, Value):
        return scaled(input, other)
    if not isinstance(input, Value):
        return scaled(other, other.constant(input).clone())
    if input.index == other.index:
        return input.then(BoundedSquare())
    return product("...,...->...", input, other)


@rule("linear")
def _linear(input: Any, weight: Any, bias: Any = None) -> Value:
    if isinstance(weight, Value) or weight.dim() == 1 or not isinstance(input, Value):
        result = matmul(input, _transposed(weight))
        return result if bias is None else add(result, bias)
    if not weight.shape[1]:
        # The bounds take every layer to have inputs. This one stays, as its bias may be trained.
        input, weight = zeros(input, (*input.shape[:-1], 1)), weight.new_zeros(len(weight), 1)
    constants = input.constant(weight), input.constant(bias)
    return input.then(BoundedLinear(*constants, rounded=input.rounds(weight, bias)))


def _transposed(x: Any) -> Any:
    if len(x.shape) < 2:
        return x
    return rearrange(torch.transpose, x, -1, -2) if isinstance(x, Value) else x.mT


@rule("matmul mm bmm mv dot")
def matmul(input: Any, other: Any) -> Value:
    if isinstance(input, Value) and isinstance(other, Value):
        row, column = "i" * (len(input.shape) > 1), "k" * (len(other.shape) > 1)
        return product(f"...{row}j,...j{column}->...{row}{column}", input, other)
    if isinstance(input, Value) and other.dim() == 2 and len(other):
        return input.then(BoundedLinear(input.constant(other).T, rounded=input.rounds(other)))
    return _contract(torch.matmul, input, other)


@rule("rmatmul")
def _matmul_from_left(input: Any, other: Any) -> Value:
    return matmul(other, input)


@rule("addmm baddbmm")
def _addmm(input: Any, mat1: Any, mat2: Any, beta: float = 1, alpha: float = 1) -> Value:
    result = matmul(mat1, mat2)
    result = result if alpha == 1 else scaled(result, alpha)
    return add(result, input, beta) if beta else result


@dataclass(frozen=True)
class _Call:
    """A torch call with ``...`` in the place of its one bounded argument."""

    function: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, x: Tensor) -> Tensor:
        args, kwargs = map_nested(lambda a: x if a is ... else a, (self.args, self.kwargs))
        return self.function(*args, **kwargs)


def linear_map(
    function: Any,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    terms: Callable[[Shape, Shape], int],
    *,
    signed: bool = False,
    spreads: bool = False,
) -> Value:
    """A call that is linear in its one value.

    Unless it is ``signed``, its coefficients are sums of products of its constants' entries.
    ``terms`` takes the shapes before and after, and gives the longest sum in either direction.
    """
    values = values_in((args, kwargs))
    if len(values) > 1:
        raise NotImplementedError("only one of its operands may depend on the input")
    kwargs.pop("dtype", None)

    def call(absolute: bool) -> _Call:
        def prepare(leaf: Any) -> Any:
            if isinstance(leaf, Tensor):
                return values[0].constant(leaf.abs() if absolute else leaf.clone())
            return ... if isinstance(leaf, Value) else leaf

        return _Call(function, *map_nested(prepare, (args, kwargs)))

    layer = BoundedMap(function.__name__, call(False), None if signed else call(True))
    layer.positive = not (signed or tensors_in((args, kwargs)))
    result = values[0].then(layer)
    if 0 in values[0].shape and not result.sample.any():
        return zeros(result, result.shape)
    count = terms(values[0].shape, result.shape) + 2
    layer.counts = Roundings(count, count, 2 * len(args) + 2, spreads=spreads)
    return result


@rule("sum mean", GENERAL_RULES)
def reduce(function: Any, *args: Any, **kwargs: Any) -> Value:
    return linear_map(
        function, args, kwargs, lambda before, after: math.prod(before) // max(1, math.prod(after))
    )


@rule("cumsum", GENERAL_RULES)
def _accumulate(function: Any, *args: Any, **kwargs: Any) -> Value:
    return linear_map(function, args, kwargs, lambda before, after: max(before, default=1))


@rule("einsum", GENERAL_RULES)
def _einsum(function: Any, equation: Any, *operands: Any) -> Value:
    factors = operands[0] if isinstance(operands[0], tuple | list) else operands
    if len(factors) == len(values_in(factors)) == 2:
        return product(equation, *factors)
    return _contract(function, equation, *operands)


@rule("tensordot", GENERAL_RULES)
def _contract(function: Any, *args: Any, **kwargs: Any) -> Value:
    @torch.enable_grad()
    def terms(before: Shape, after: Shape) -> int:
        """With all entries at one, the call and its transpose count their own terms."""
        x = torch.ones(before, dtype=torch.float64, device="cpu", requires_grad=True)

        def ones(leaf: Any) -> Any:
            if isinstance(leaf, Tensor):
                return x.new_ones(leaf.shape)
            return x if isinstance(leaf, Value) else leaf

        forward = function(*map_nested(ones, args), **map_nested(ones, kwargs))
        backward = torch.autograd.grad(forward.sum(), x)[0]
        return int(max(forward.detach().max(), backward.max()))

    return linear_map(function, args, kwargs, terms)
