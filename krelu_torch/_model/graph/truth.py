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

from krelu_torch._base.tensors import tensors_in

from .memory import storage_of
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
_ALIASED = "changes a truth value in place that it then uses by another name; write a = a & b"
_EQUALITY = (
    "the function in ensure= tests for equality, which bounds cannot show. Use a tolerance. "
    "For a class, compare its logit with the others', as in (y[:, :1] > y[:, 1:]).all(1)"
)
_LOGIC = "Combine comparisons with &, |, ~, .all(dim) and .any(dim), each in brackets"

Dims = int | Sequence[int] | None


class Truth:
    """Stands for a tensor of truth values of this ``shape``, which depend on the input.

    ``rows(value)`` is ``[*shape, count]``. Where all its rows are above zero, an entry has that
    value. Where one is below zero, it has not.
    """

    dtype = torch.bool

    def __init__(self, shape: Sequence[int], rows: Callable[[bool], Tensor]) -> None:
        self.shape, self._rows = torch.Size(shape), rows
        #: It is shared with what would be views of one tensor, and is set when one is overwritten.
        self._overwritten = [False]

    @property
    def rows(self) -> Callable[[bool], Tensor]:
        if self._overwritten[0]:
            _refuse(_ALIASED)
        return self._rows

    @staticmethod
    def of(value: Any, like: Truth) -> Truth:
        """From a constant that stands beside ``like``, such as a mask."""
        if isinstance(value, Truth):
            return value
        if (mask := torch.as_tensor(value, device="cpu")).dtype != torch.bool:
            _refuse("mixes truth values with numbers")
        signs, rows = 2.0 * mask - 1, like.rows
        return _above_zero(lambda: signs.to(rows(True)), mask.shape)

    def __invert__(self) -> Truth:
        rows = self.rows
        return Truth(self.shape, lambda value: rows(not value))

    def __and__(self, other: Any) -> Truth:
        sides = self, Truth.of(other, self)
        shape = torch.broadcast_shapes(*(side.shape for side in sides))
        both = [side.rows for side in sides]

        def rows(value: bool) -> Tensor:
            one, other = (own(value).expand(*shape, -1) for own in both)
            return torch.cat([one, other], -1) if value else _either(one, other)

        return Truth(shape, rows)

    def __or__(self, other: Any) -> Truth:
        return ~(~self & ~Truth.of(other, self))

    def __xor__(self, other: Any) -> Truth:
        other = Truth.of(other, self)
        return (self | other) & ~(self & other)

    def __eq__(self, other: Any) -> Truth:  # type: ignore[override]
        return ~(self ^ other)

    def _replaced_by(self, result: Truth) -> Truth:
        """A tensor would change in place, and with it all its other names. Those are given up."""
        self._overwritten[0] = True
        return result

    def __iand__(self, other: Any) -> Truth:
        return self._replaced_by(self & other)

    def __ior__(self, other: Any) -> Truth:
        return self._replaced_by(self | other)

    def __ixor__(self, other: Any) -> Truth:
        return self._replaced_by(self ^ other)

    def __setitem__(self, index: Any, value: Any) -> NoReturn:
        _refuse("assigns to a part of a comparison's result")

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
        entries = self.rows

        def rows(value: bool) -> Tensor:
            each = entries(value).movedim(dims, [*range(rank - len(dims), rank)])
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
        (name, in_place), kwargs = operation_name(func), kwargs or {}
        if in_place or "out" in kwargs:
            _refuse(f"writes the result of a comparison into a tensor, with {name}")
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
        #: The constants that have been on the left of an operator such as ``&=``.
        self._overwritten: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, in_place = operation_name(func)
        sides = (*args, *(kwargs or {}).values())
        masks = [own for own in tensors_in(sides) if own.dtype == torch.bool]
        if {*map(storage_of, masks)} & {*map(storage_of, self._overwritten)}:
            _refuse(_ALIASED)
        if name in ("iand", "ior", "ixor") and isinstance(sides[1], Truth):
            result = getattr(sides[1], f"__{name[1:]}__")(sides[0])
            self._overwritten.append(sides[0])
            return result
        if name in ("eq", "ne") and any(map(is_traced, sides)):
            raise ValueError(_EQUALITY)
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
    places, every = function(*args, **kwargs), [(part.rows, part.shape.numel()) for part in parts]

    def rows(value: bool) -> Tensor:
        tables = [own(value).reshape(count, -1) for own, count in every]
        # A shorter list repeats its rows.
        columns = torch.arange(max(table.shape[1] for table in tables), device="cpu")
        return torch.cat([table[:, columns % table.shape[1]] for table in tables])[places]

    moved = Truth(places.shape, rows)
    if len(parts) == 1:
        moved._overwritten = parts[0]._overwritten
    return moved


def _refuse(fault: str) -> NoReturn:
    raise ValueError(f"the function in ensure= {fault}. {_LOGIC}: (y[:, 0] > 0) & (y[:, 0] < 1)")
