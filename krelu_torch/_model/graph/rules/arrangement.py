"""Rules for operations that move entries. Running one on indices shows where each entry goes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...layers.affine import BoundedScale
from ...layers.arrangement import BoundedGather
from ...layers.rows import Shape
from ..graph import Value
from ..registry import GENERAL_RULES, rule


def map_nested(change: Callable[[Any], Any], item: Any) -> Any:
    """Applies ``change`` to the leaves of nested tuples, lists and dicts."""
    if isinstance(item, (tuple, list)):
        parts = [map_nested(change, part) for part in item]
        return tuple(parts) if isinstance(item, tuple) else parts
    if isinstance(item, dict):
        return {key: map_nested(change, part) for key, part in item.items()}
    return change(item)


def values_in(item: Any) -> list[Value]:
    leaves: list[Any] = []
    map_nested(leaves.append, item)
    return [leaf for leaf in leaves if isinstance(leaf, Value)]


def rearrange(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """``function`` for values, given that it only moves entries about.

    It runs on a code in place of each floating-point entry: 1.5, 2.5, ... for the bounded ones, and
    -1.5, -2.5, ... for the constant ones. Other tensors may be indices, and stay as they are. So a
    whole number in the result is no code, but a constant that stands for itself: the zero of a
    padding, or an entry of a one-hot vector.
    """
    values = values_in((args, kwargs))
    # An empty value gives no entries. Leaving it out keeps what made it out of the graph.
    values = [value for value in values if math.prod(value.shape)] or values
    constants: list[Tensor] = []
    device, counts = values[0].draft.device, {1: 0, -1: 0}

    def coded(leaf: Any) -> Any:
        constant = isinstance(leaf, Tensor) and leaf.is_floating_point()
        if not (constant or isinstance(leaf, Value)):
            return leaf.cpu() if isinstance(leaf, Tensor) else leaf
        sign, size = -1 if constant else 1, math.prod(leaf.shape)
        if constant:
            constants.append(values[0].constant(leaf).flatten())
        codes = torch.arange(size, dtype=torch.float64, device="cpu") + (counts[sign] + 1.5)
        counts[sign] += size
        return (sign * codes).reshape(leaf.shape)

    def gathered(codes: Tensor) -> Value:
        if codes.dtype != torch.float64:
            raise NotImplementedError("it does not give floating-point values")
        whole = codes.frac() == 0
        index = codes.long().masked_fill_(whole, 0)
        order = torch.arange(1, counts[1] + 1, device="cpu")
        if len(values) == 1 and torch.equal(index.flatten(), order):
            return values[0].reshape(*index.shape)
        result = values[0].then(BoundedGather(index.clamp(min=0), device), *values[1:])
        literals = codes * whole
        if not constants and not literals.any():
            return result
        shift = result.constant(literals)
        table = torch.cat([shift.new_zeros(1), *constants])
        return result.then(BoundedScale(shift=shift + table[(-index).clamp(min=0).to(device)]))

    args, kwargs = map_nested(coded, (args, kwargs))
    return map_nested(gathered, function(*args, **kwargs))


rule(
    "permute transpose t T mT swapaxes swapdims movedim moveaxis getitem select narrow slice index "
    "index_select gather split split_with_sizes tensor_split chunk unbind cat concat concatenate "
    "stack hstack vstack dstack expand broadcast_to repeat tile repeat_interleave flip roll rot90 "
    "diagonal unfold pixel_shuffle pixel_unshuffle channel_shuffle",
    GENERAL_RULES,
)(rearrange)


def zeros(like: Value, shape: Shape) -> Value:
    """A sum of no terms. It hangs on the model's input, which keeps its source out of the graph."""
    draft = like.draft
    first = Value(draft, 0, like.sample.new_zeros(1, *draft.nodes[0].shape))
    index = torch.zeros(shape, dtype=torch.long, device="cpu")
    return first.then(BoundedGather(index, draft.device))


def dimensions(input: Value, dim: Any) -> list[int]:
    """The axes that a reduction's ``dim`` names, counted from the start. ``None`` names all."""
    dims = [dim] if isinstance(dim, int) else list(dim or range(len(input.shape)))
    return [axis % len(input.shape) for axis in dims]


def broadcast(value: Value, shape: Shape) -> Value:
    if math.prod(shape) == math.prod(value.shape):
        return value.reshape(*shape)
    return rearrange(lambda x: x.expand(shape), value)


@rule("view reshape flatten unflatten ravel squeeze unsqueeze atleast_2d", GENERAL_RULES)
def _reshape(function: Any, input: Value, *args: Any, **kwargs: Any) -> Value:
    if any(isinstance(arg, torch.dtype) for arg in args):
        raise NotImplementedError("it reads the bits as another type")
    return input.reshape(*function(torch.empty(input.shape, device="cpu"), *args, **kwargs).shape)


@rule("view_as reshape_as")
def _reshape_as(input: Value, other: Any) -> Value:
    return input.reshape(*other.shape)


@rule("expand_as")
def _expand_as(input: Any, other: Any) -> Any:
    shape = tuple(other.shape)
    return broadcast(input, shape) if isinstance(input, Value) else input.expand(shape)


@rule("broadcast_tensors")
def _broadcast_all(*operands: Any) -> list[Any]:
    operands = tuple(operands[0]) if isinstance(operands[0], tuple | list) else operands
    shape = tuple(torch.broadcast_shapes(*(operand.shape for operand in operands)))
    return [broadcast(x, shape) if isinstance(x, Value) else x.expand(shape) for x in operands]


@rule(
    "clone contiguous detach data alias positive pos requires_grad "
    "to type type_as float double half bfloat16 cpu cuda as_subclass"
)
def _identity(input: Any, *args: Any, **kwargs: Any) -> Any:
    return input


@rule("dropout dropout1d dropout2d dropout3d alpha_dropout feature_dropout feature_alpha_dropout")
def _dropout(input: Value, p: float = 0.5, training: bool = True, **kwargs: Any) -> Value:
    if kwargs.get("train", training) and p > 0:
        raise NotImplementedError("it is random even in eval mode; pass training=self.training")
    return input


@rule("setitem")
def _assign(input: Any, index: Any, source: Any) -> Any:
    def assigned(target: Tensor, where: Any, entries: Tensor) -> Tensor:
        target[where] = entries
        return target

    if not isinstance(source, Value | Tensor):
        source = input.constant(source)
    # The target is about to be overwritten, and a layer may not refer to it.
    return rearrange(assigned, input.clone() if isinstance(input, Tensor) else input, index, source)


def where(condition: Any, input: Any, other: Any) -> Any:
    if isinstance(condition, Value):
        raise NotImplementedError("its condition depends on the input; use clamp, maximum or sign")
    like = values_in((input, other))[0]
    input, other = (x if isinstance(x, Value) else like.constant(x) for x in (input, other))
    return rearrange(torch.where, condition.bool(), input, other)


@rule("where")
def _where(*args: Any, **kwargs: Any) -> Any:
    """As a method, it has the condition in the second place."""
    if len(args) > 1 and getattr(args[1], "dtype", None) == torch.bool:
        args = (args[1], args[0], *args[2:])
    return where(*args, **kwargs)


rule("masked_fill")(lambda input, mask, value: where(mask, value, input))


@rule("copy")
def _copy(input: Any, source: Any, non_blocking: bool = False) -> Any:
    return _assign(input, ..., source)


@rule("pad constant_pad_nd")
def _pad(input: Value, pad: list[int], mode: Any = "constant", value: float | None = None) -> Any:
    if not isinstance(mode, str):
        mode, value = "constant", mode
    result = rearrange(lambda x: torch.nn.functional.pad(x, pad, mode), input)
    if mode != "constant" or not value:
        return result
    border = torch.nn.functional.pad(torch.zeros_like(input.sample[0]), pad, value=value)
    return result.then(BoundedScale(shift=border))
