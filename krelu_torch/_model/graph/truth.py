"""Comparisons of traced tensors, and their logic, as rows that have to be above zero.

``a < b`` and ``a <= b`` are both true if the row ``b - a`` is above zero, and false if ``a - b``
is. A conjunction has the rows of both sides, and a disjunction the maxima of their pairs:

    (r > 0 and s > 0) or t > 0   is   max(r, t) > 0 and max(s, t) > 0.

The rows are made with ordinary operations, so the tracer sees them as more of the model.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from .registry import operation_name
from .tracing import is_traced

# A disjunction with more pairs than this takes the minimum of each side first, which is looser.
_MOST_PAIRS = 64
_LESS = ("lt", "le", "less", "less_equal")
_GREATER = ("gt", "ge", "greater", "greater_equal")
_MOVES = frozenset(
    "flatten reshape view squeeze unsqueeze transpose permute stack cat concat concatenate".split()
)
_OPERATORS = ("and", "or", "xor", "eq", "ne")
_LOGIC = "Combine comparisons with &, |, ~, .all(dim) and .any(dim), each in brackets"

Dims = int | Sequence[int] | None


class Truth:
    """Stands for a tensor of truth values of this ``shape``, which depend on the input.

    ``rows(value)`` is ``[*shape, count]``. Where all its rows are above zero, an entry has that
    value. Where one is below zero, it has not.
    """

    dtype = torch.bool

    def __init__(self, shape: Sequence[int], rows: Callable[[bool], Tensor]) -> None:
        self.shape, self.rows = torch.Size(shape), rows

    @staticmethod
    def of(value: Any, like: Truth) -> Truth:
        """From a constant that stands beside ``like``, such as a mask."""
        if isinstance(value, Truth):
            return value
        if (mask := torch.as_tensor(value, device="cpu")).dtype != torch.bool:
            _refuse("mixes truth values with numbers")
        return _above_zero(lambda: (2.0 * mask - 1).to(like.rows(True)), mask.shape)

    def __invert__(self) -> Truth:
        return Truth(self.shape, lambda value: self.rows(not value))

    def __and__(self, other: Any) -> Truth:
        sides = self, Truth.of(other, self)
        shape = torch.broadcast_shapes(*(side.shape for side in sides))

        def rows(value: bool) -> Tensor:
            one, other = (side.rows(value).expand(*shape, -1) for side in sides)
            return torch.cat([one, other], -1) if value else _either(one, other)

        return Truth(shape, rows)

    def __or__(self, other: Any) -> Truth:
        return ~(~self & ~Truth.of(other, self))

    def __xor__(self, other: Any) -> Truth:
        other = Truth.of(other, self)
        return (self | other) & ~(self & other)

    def __eq__(self, other: Any) -> Truth:  # type: ignore[override]
        return ~(self ^ other)

    __ne__ = __rxor__ = logical_xor = bitwise_xor = __xor__  # type: ignore[assignment]
    __rand__ = logical_and = bitwise_and = __and__
    __ror__ = logical_or = bitwise_or = __or__
    logical_not = bitwise_not = __invert__

    def all(self, dim: Dims = None, keepdim: bool = False, axis: Dims = None) -> Truth:
        rank, dim = len(self.shape), axis if dim is None else dim
        dims = range(rank) if dim is None else [dim] if isinstance(dim, int) else dim
        dims = sorted(range(rank)[own] for own in dims)
        sizes = [1 if own in dims else size for own, size in enumerate(self.shape)]
        shape = [size for own, size in enumerate(sizes) if keepdim or own not in dims]

        def rows(value: bool) -> Tensor:
            each = self.rows(value).movedim(dims, [*range(rank - len(dims), rank)])
            each = each.reshape(*shape, -1, each.shape[-1])
            if value:
                return each.flatten(-2)
            if each.shape[-1] > 1 and each.shape[-1] ** each.shape[-2] <= _MOST_PAIRS:
                return reduce(_either, each.unbind(-2))
            return each.amin(-1, keepdim=True).amax(-2)

        return Truth(shape, rows)

    def any(self, dim: Dims = None, keepdim: bool = False, axis: Dims = None) -> Truth:
        return ~(~self).all(dim, keepdim, axis)

    def __getitem__(self, index: Any) -> Truth:
        return _moved(operator.getitem, self, index)

    def __len__(self) -> int:
        return self.shape[0]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in _MOVES:
            _refuse(f"uses .{name} on the result of a comparison")
        return partial(_moved, getattr(Tensor, name), self)

    def __bool__(self) -> NoReturn:
        _refuse("uses a comparison with 'and', 'or', 'not' or 'if', or in a chain like a < y < b")

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = operation_name(func)[0], kwargs or {}
        if name in _MOVES:
            return _moved(func, *args, **kwargs)
        if (method := vars(cls).get(f"__{name}__" if name in _OPERATORS else name)) is None:
            _refuse(f"passes the result of a comparison to {name}")
        own = next(leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Truth))
        return method(Truth.of(args[0], own), *args[1:], **kwargs)


class Comparing(TorchFunctionMode):
    """Within a trace, it turns each comparison that depends on the input into a ``Truth``."""

    def __init__(self) -> None:
        super().__init__()
        #: The names of those comparisons, in order.
        self.used: list[str] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, in_place = operation_name(func)
        sides = (*args, *(kwargs or {}).values())
        if name in _LESS + _GREATER and not in_place and any(map(is_traced, sides)):
            self.used.append(name)
            low, high = sides if name in _LESS else sides[::-1]
            row = _difference(high, low)
            return _above_zero(lambda: row, row.shape)
        return func(*args, **(kwargs or {}))


def _difference(high: Any, low: Any) -> Tensor:
    """``high - low``. Where a constant limit is infinite, only its sign is kept."""
    if is_traced(high) and is_traced(low):
        return high - low
    value, limit, sign = (high, low, -1) if is_traced(high) else (low, high, 1)
    if not isinstance(limit, Tensor) and math.isfinite(limit):
        return high - low
    limit = torch.as_tensor(limit, device=value.device)
    limit = limit if limit.is_floating_point() else limit.to(value.dtype)
    finite = limit.nan_to_num(0, 0, 0)
    row = finite - value if sign > 0 else value - finite
    if bool(limit.isfinite().all()):
        return row
    if bool(limit.isnan().any()):
        raise ValueError("the function in ensure= compares with NaN; check its limits")
    return torch.where(limit.isfinite(), row, sign * limit.sign().to(row.dtype))


def _above_zero(row: Callable[[], Tensor], shape: Sequence[int]) -> Truth:
    return Truth(shape, lambda value: (row() if value else -row())[..., None])


def _either(one: Tensor, other: Tensor) -> Tensor:
    if one.shape[-1] * other.shape[-1] > _MOST_PAIRS and min(one.shape[-1], other.shape[-1]) > 1:
        one, other = (side.amin(-1, keepdim=True) for side in (one, other))
    return torch.maximum(one[..., None], other[..., None, :]).flatten(-2)


def _moved(function: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Truth:
    """A ``function`` that only moves entries about. It runs on their numbers."""
    parts: list[Truth] = []

    def numbered(truth: Truth) -> Tensor:
        first = sum(part.shape.numel() for part in parts)
        parts.append(truth)
        return torch.arange(truth.shape.numel(), device="cpu").reshape(truth.shape) + first

    if function is operator.getitem:
        if any(isinstance(leaf, Truth) for leaf in tree_leaves(args[1])):
            _refuse("uses the result of a comparison as an index")
        args = (args[0], tree_map_only(Tensor, Tensor.cpu, args[1]))
    elif any(isinstance(leaf, Tensor) for leaf in tree_leaves((args, kwargs))):
        _refuse("joins a comparison and a constant in one tensor")
    args, kwargs = tree_map_only(Truth, numbered, (args, kwargs))
    places = function(*args, **kwargs)

    def rows(value: bool) -> Tensor:
        tables = [part.rows(value).reshape(part.shape.numel(), -1) for part in parts]
        # A shorter list repeats its rows.
        columns = torch.arange(max(table.shape[1] for table in tables), device="cpu")
        return torch.cat([table[:, columns % table.shape[1]] for table in tables])[places]

    return Truth(places.shape, rows)


def _refuse(fault: str) -> NoReturn:
    raise TypeError(f"the function in ensure= {fault}. {_LOGIC}: (y[:, 0] > 0) & (y[:, 0] < 1)")
