"""Cutting tensors by plain slices.

``split``, ``chunk`` and ``unbind`` return views that backends such as ``lazy`` lose track of.
"""

import itertools
from collections.abc import Sequence

from torch import Tensor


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
