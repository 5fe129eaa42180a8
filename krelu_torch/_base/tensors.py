"""Cutting tensors by plain slices, and moving them.

``split``, ``chunk`` and ``unbind`` return views that backends such as ``lazy`` lose track of.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

#: A height and a width, or one option for each.
Pair = tuple[int, int]
_LISTS, _CONTAINERS = (tuple, list), (tuple, list, dict)


def converted(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The tensor in ``dtype`` on ``device``, with no float64 on a device on the way."""
    if tensor.dtype == dtype and tensor.device == device:
        return tensor
    if dtype == torch.float64:
        return tensor.to(device).to(dtype)
    return tensor.to(dtype).to(device)


def compact(numbers: Sequence[float]) -> Tensor:
    """On the host, in single precision if that loses nothing, and else in double."""
    exact = torch.tensor(numbers, dtype=torch.float64, device="cpu")
    return exact.float() if torch.equal(exact.float().double(), exact) else exact


def array(tensor: Tensor) -> np.ndarray:
    """The one image's part of a batch, in float64 on the host."""
    return tensor.detach().cpu()[0].double().numpy()


def parts(tensor: Tensor, sizes: Sequence[int], dim: int) -> list[Tensor]:
    starts = itertools.accumulate(sizes, initial=0)
    return [tensor.narrow(dim, start, size) for start, size in zip(starts, sizes, strict=False)]


def halves(tensor: Tensor, dim: int) -> list[Tensor]:
    return parts(tensor, [tensor.shape[dim] // 2] * 2, dim)


def runs(tensor: Tensor, size: int) -> list[Tensor]:
    """Consecutive pieces of at most ``size`` along the first dimension."""
    return [tensor[start : start + size] for start in range(0, len(tensor), size)]


def slices(tensor: Tensor, dim: int) -> list[Tensor]:
    return [tensor.select(dim, index) for index in range(tensor.shape[dim])]


def first_true(mask: Tensor) -> Tensor:
    """``[batch, count]``: the places of each row's true entries in order, filled up with others."""
    order = mask.to(torch.int32).sort(dim=1, descending=True, stable=True).indices
    return order[:, : int(mask.sum(1).max())]


def wants_gradient(tensors: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def smallest(constant: Tensor | float) -> float:
    return float(constant.detach().min()) if isinstance(constant, Tensor) else constant


def tensors_in(item: Any) -> list[Tensor]:
    if isinstance(item, Tensor):
        return [item]
    found = []
    for part in (
        item.values() if isinstance(item, dict) else item if isinstance(item, _LISTS) else ()
    ):
        if isinstance(part, Tensor):
            found.append(part)
        elif isinstance(part, _CONTAINERS) and part:
            found += tensors_in(part)
    return found


def as_columns(table: Tensor, batch: int, dtype: torch.dtype) -> Tensor:
    """A copy of ``[batch * rows, entries]`` as ``[batch, entries, rows]``."""
    columns = table.unflatten(0, (batch, -1)).mT
    return columns.new_empty(columns.shape, dtype=dtype).copy_(columns)


def as_table(columns: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A copy of ``[batch, entries, rows]`` as ``[batch * rows, entries]``."""
    return columns.new_empty(columns.mT.shape, dtype=dtype).copy_(columns.mT).flatten(0, 1)
