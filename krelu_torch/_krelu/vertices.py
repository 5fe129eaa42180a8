"""The vertices of each group's polytope, cut along the axes.

The planes are first moved outwards by tiny, unequal amounts. That leaves no vertex on more than k
planes, so none is found twice and none is a close call.
"""

from __future__ import annotations

import itertools
import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .._resources import Budget
from .strategies import Directions

_OUTWARDS, _TOLERANCE = 1e-10, 1e-13
_MOST_SUBSETS = 20_000


def polytope_vertices(
    directions: Directions, lower: Tensor, upper: Tensor, limits: Tensor, budget: Budget
) -> Tensor:
    """``[groups, vertices, k]`` for ``lower <= x <= upper`` and ``directions @ x <= limits``.

    They are in float64, as cdd needs them to lie on their planes. A group with fewer
    vertices than another repeats one.
    """
    k = lower.shape[1]
    normals = _normals(directions, k).to(lower.device)
    given = torch.cat([upper, -lower, limits], 1).double()
    reach = torch.maximum(lower.abs(), upper.abs()).double()
    unit = reach.amax(1, keepdim=True).clamp(min=1e-30)
    of_box = (upper.double() @ normals.relu().T + lower.double() @ normals.clamp(max=0).T) / unit
    uneven = 1 + torch.rand(len(normals), generator=torch.Generator().manual_seed(0), device="cpu")
    outwards = _OUTWARDS * uneven.double().to(lower.device)
    outwards = outwards * normals.abs().sum(1)
    small = math.comb(len(normals) + k, k) <= _MOST_SUBSETS

    def solve(limits: Tensor) -> tuple[Tensor, Tensor]:
        enumerate_all = _by_subsets if small else _by_cutting
        return enumerate_all(directions, k, limits + outwards, budget)

    # A plane that only grazes the box is moved clear of it: slivers are what trips cdd up.
    limits = given / unit
    limits[:, 2 * k :] += (limits > of_box - 1e-5)[:, 2 * k :]
    points, counts = solve(limits)
    if not bool((counts > 0).all()):
        # Only rounding can leave a polytope empty, and then the box stands in for it.
        points, counts = solve(torch.where(counts[:, None] > 0, limits, of_box))
    return points * unit[..., None]


def _normals(directions: Directions, k: int) -> Tensor:
    axes = torch.eye(k, dtype=torch.float64, device="cpu")
    return torch.cat([axes, -axes, axes.new_tensor(directions).reshape(-1, k)])


@lru_cache(maxsize=16)
def _solutions(directions: Directions, k: int) -> Tensor:
    """``[planes, subsets, k]``: the linear map from limits to where each k planes meet."""
    normals = _normals(directions, k)
    planes = torch.cat([normals, normals[:k]])
    subsets = torch.tensor(list(itertools.combinations(range(len(planes)), k)), device="cpu")
    subsets = subsets[torch.linalg.det(planes[subsets]).abs() > 1e-12]
    chosen = torch.nn.functional.one_hot(subsets, len(planes)).double()
    # The last k planes are the axes' own, with a limit of zero.
    return (torch.linalg.inv(planes[subsets]) @ chosen)[..., :-k].permute(2, 0, 1).contiguous()


def _by_subsets(
    directions: Directions, k: int, limits: Tensor, budget: Budget
) -> tuple[Tensor, Tensor]:
    """Every k planes' meeting point for all groups in one product, and a mask of those inside."""
    normals, solutions = (
        t.to(limits.device) for t in (_normals(directions, k), _solutions(directions, k))
    )
    subsets = solutions.shape[1]
    solutions = solutions.mT.flatten(1)

    def points_of(groups: slice) -> Tensor:
        return (limits[groups] @ solutions).reshape(-1, k, subsets)

    def inside(groups: slice) -> Tensor:
        excess = (normals @ points_of(groups)).sub_(limits[groups, :, None])
        return excess.amax(1) <= _TOLERANCE

    size = budget.fit(subsets * len(normals), limits)
    mask = torch.cat(budget.pieces(len(limits), size, inside))
    counts = mask.sum(1)
    found, order = mask.to(torch.float32).topk(max(1, int(counts.max())), 1)
    order = torch.where(found > 0, order, order[:, :1])

    def kept(groups: slice) -> Tensor:
        return points_of(groups).gather(2, order[groups, None].expand(-1, k, -1)).mT

    return torch.cat(budget.pieces(len(limits), 8 * size, kept)), counts


def _by_cutting(
    directions: Directions, k: int, limits: Tensor, budget: Budget
) -> tuple[Tensor, Tensor]:
    """For larger groups: each group's box, cut by one plane after another."""
    normals = _normals(directions, k).numpy()
    found = [_cut_box(normals, row, budget) for row in limits.cpu().numpy()]
    most = max(1, *map(len, found))
    points = np.stack([np.resize(vertices, (most, k)) for vertices in found])
    counts = torch.tensor([len(vertices) for vertices in found], device=limits.device)
    return torch.from_numpy(points).to(limits.device), counts


def _cut_box(normals: np.ndarray, limits: np.ndarray, budget: Budget) -> np.ndarray:
    k = normals.shape[1]
    corners = np.array(list(itertools.product((0, 1), repeat=k)))
    points = np.where(corners == 0, limits[:k], -limits[k : 2 * k])
    on_planes = np.zeros((len(points), len(normals) + k), np.float32)
    np.put_along_axis(on_planes, corners * k + np.arange(k), 1, axis=1)
    for plane in range(2 * k, len(normals) + k):
        budget.check()
        is_axis = plane >= len(normals)
        height = (
            points[:, plane - len(normals)] if is_axis else points @ normals[plane] - limits[plane]
        )
        above, below = np.flatnonzero(height > 0), np.flatnonzero(height <= 0)
        # Two vertices that share k - 1 planes lie on one edge, which the new plane crosses once.
        first, second = np.nonzero(on_planes[above] @ on_planes[below].T == k - 1)
        first, second = above[first], below[second]
        shared = on_planes[first] * on_planes[second]
        once = np.unique(np.packbits(shared > 0, axis=1), axis=0, return_index=True)[1]
        first, second, shared = first[once], second[once], shared[once]
        shared[:, plane] = 1
        along = (height[first] / (height[first] - height[second]))[:, None]
        crossings = points[first] + along * (points[second] - points[first])
        kept = slice(None) if is_axis else below
        points = np.concatenate([points[kept], crossings])
        on_planes = np.concatenate([on_planes[kept], shared])
    return points
