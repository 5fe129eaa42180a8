"""Projected gradient descent on the rows of a query, batched over images, rows and starts."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ._graph.graph import Graph
from ._norms import p_norm
from ._propagation.objectives import Objective
from ._query import Query
from ._regions import InputSet
from ._resources import Budget
from ._tensors import slices


def attack(query: Query, *, rows: int, starts: int, steps: int, seed: int = 0) -> None:
    """Attacks up to ``rows`` open rows of each undecided image, each from ``starts`` random points.

    All images use the same random numbers, so an image's fate does not depend on its batch.
    """
    region, inputs = query.region, query.witness.shape[1]
    is_open = torch.ones_like(query.lower, dtype=torch.bool)
    if query.goal is not None:
        is_open = ~(query.lower > query.goal[:, None]) & ~query.refuted[:, None]
    promise = torch.where(query.upper < math.inf, query.upper, query.lower).nan_to_num()
    order = promise.masked_fill(~is_open, math.inf).argsort(dim=1, stable=True)[:, :rows]
    image, place = slices(is_open.gather(1, order).nonzero(), 1)
    if not len(image):
        return
    generator = torch.Generator().manual_seed(seed)
    noise = torch.rand(starts, inputs, generator=generator, device="cpu") * 2 - 1
    # Every other start is a corner, where the worst inputs tend to lie.
    noise[1::2] = noise[1::2].sign()
    noise = noise.to(region.center.dtype).to(region.center.device)
    objective = query.objective.take(order).map(lambda t: t[image, place][:, None])

    def work(pairs: slice) -> Tensor:
        own = region[image[pairs]]
        points = own.center.flatten(1)[:, None] + noise * own.radius.flatten(1)[:, None]
        if starts > 2:
            # The best point so far, which may be a search's minimiser, is one of the starts.
            points = torch.cat([query.witness[image[pairs]][:, None], points[:, 1:]], 1)
        return descend(
            query.graph, own, objective.map(lambda t: t[pairs]), points, steps, query.budget
        )

    size = query.budget.fit(starts * query.graph.total // 2, noise)
    found = torch.cat(query.budget.pieces(len(image), size, work))
    points = query.witness[:, None].repeat(1, order.shape[1], 1)
    query.offer(points.index_put((image, place), found))


def descend(
    graph: Graph, region: InputSet, objective: Objective, points: Tensor, steps: int, budget: Budget
) -> Tensor:
    """The best point ``[batch, inputs]`` down one row, from ``[batch, starts, inputs]``."""
    objective = objective.map(lambda t: t.repeat_interleave(points.shape[1], 0))
    best = points = region.project(points)
    least = torch.full_like(points[..., 0], math.inf)
    velocity = torch.zeros_like(points)
    radius = region.radius.flatten(1)[:, None]
    for step in range(steps + 1):
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            values = objective.at(graph(points.flatten(0, 1))).reshape(least.shape)
            gradient = torch.autograd.grad(values.sum(), points)[0].nan_to_num()
        points, values = points.detach(), values.detach()
        best = torch.where((values < least)[..., None], points, best)
        least = torch.where(values < least, values, least)
        if step == steps or budget.seconds <= 0:
            break
        velocity = velocity.lerp(gradient, 0.5)
        size = 0.5 * 0.02 ** (step / steps)
        direction = (
            velocity.sign() * radius if region.is_box else _on_ball(region, points, velocity)
        )
        points = region.project(torch.add(points, direction, alpha=-size))
    return best.gather(1, least.argmin(1)[:, None, None].expand(-1, 1, best.shape[2]))[:, 0]


def _on_ball(region: InputSet, points: Tensor, gradient: Tensor) -> Tensor:
    """A step along the gradient as long as the ball is wide, without inputs that cannot move."""
    room = torch.where(
        gradient > 0,
        points - region.lower.flatten(1)[:, None],
        region.upper.flatten(1)[:, None] - points,
    )
    tiny = torch.finfo(points.dtype).tiny
    size = gradient.abs() * (room > 0)
    size = (size / size.amax(-1, keepdim=True).clamp(min=tiny)) ** (1 / max(region.norm - 1, 0.2))
    length = p_norm(size, region.norm).clamp(min=tiny)
    return gradient.sign() * size / length * 2 * region.eps[:, None, None]
