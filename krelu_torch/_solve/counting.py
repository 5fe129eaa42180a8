"""Looks for inputs at which many groups of rows fail together."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from .attacks import descend, shrinking
from .query import Query

_SAMPLES, _STARTS, _STEPS = 8, 4, 40
# The steps shrink by this factor in all.
_SHRINKING = 0.03


def _random_points(query: Query, count: int) -> Tensor:
    """``[batch, count, inputs]``, of which the first is the centre."""
    center, radius = (t.flatten(1)[:, None] for t in (query.region.center, query.region.radius))
    generator = torch.Generator().manual_seed(0)
    offsets = torch.rand(count, center.shape[2], generator=generator, device="cpu") * 2 - 1
    offsets[0] = 0
    return center + radius * offsets.to(center.dtype).to(center.device)


def sampled(query: Query) -> Tensor:
    """``[batch, rows]``: the least values at a few points."""
    for points in _random_points(query, _SAMPLES).split(1, 1):
        query.offer(points)
    return query.upper


def counting_attack(query: Query, size: int, spare: int) -> Tensor:
    """``[batch, inputs]``: a point at which more than ``spare`` runs of ``size`` rows may fail."""
    sizes = shrinking(_STEPS, _SHRINKING)
    starts, ranked = _random_points(query, _STARTS), partial(_of_rank, size=size, rank=spare)
    return descend(
        query.graph, query.region, query.objective, starts, sizes, query.budget, joined=ranked
    )


def _of_rank(rows: Tensor, size: int, rank: int) -> Tensor:
    """The group of that rank. Those that are about as low share its gradient.

    Groups far below have failed already, and those far above are not needed.
    """
    groups = rows.unflatten(1, (-1, size)).amin(2)
    level = groups.detach().kthvalue(rank + 1, 1, keepdim=True).values
    distances = ((groups.detach() - level) / level).nan_to_num(0)
    mixed = ((-distances.square()).softmax(1) * groups).sum(1)
    return level[:, 0] + (mixed - mixed.detach()).nan_to_num()
