"""Projected gradient descent on the rows of a query, batched over images, rows and starts.

Which row falls furthest shows after a few steps, but its lowest point takes many steps and starts.
So the longer attack goes by successive halving: each of its stages has fewer rows and more steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from krelu_torch._base.norms import p_norm
from krelu_torch._base.resources import Budget
from krelu_torch._base.tensors import slices
from krelu_torch._base.work import work_on
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.inputs import InputSet
from krelu_torch._proof.objectives import Objective

from .query import Query

_SHORT_STEPS = 10
# In the short attack, a row that is this part of the least one above it has 1 / e of its weight.
_SOFTNESS = 0.5
# The steps shrink geometrically from the first size, in radii, by this factor in all.
_FIRST_SIZE, _SHRINKING = 1.0, 0.07
# The longer attack first tries so many rows, for at most so many steps and this part of its time.
_SCREENED, _SCREENING_STEPS, _SCREENING_FRACTION = 10, 5, 0.7
# That stage has so many times fewer starts. With none left, it begins at the centre.
_FEWER = 3
# Then come these rows, each with so many times the starts, and so many steps.
_STAGES = (3, 1, 20), (1, 2, 30)
# A value is clearly below the goal once it is so by this part of the least value's distance.
_CLEARLY = 0.05


def shrinking(steps: int, factor: float = _SHRINKING) -> list[float]:
    return [_FIRST_SIZE * factor ** (step / steps) for step in range(steps)]


def attack(query: Query, *, rows: int, starts: int, steps: int, seed: int = 0) -> None:
    """Attacks up to ``rows`` open rows of each undecided image, each from ``starts`` random points.

    With no ``starts`` it begins at the centre. All images use the same random numbers, so an
    image's fate does not depend on its batch.
    """
    region, inputs = query.region, query.witness.shape[1]
    is_open = torch.ones_like(query.lower, dtype=torch.bool)
    if query.goal is not None:
        is_open = ~(query.lower > query.goal) & ~query.refuted[:, None]
    promise = torch.where(query.upper < math.inf, query.upper, query.lower).nan_to_num()
    order = promise.masked_fill(~is_open, math.inf).argsort(dim=1, stable=True)[:, :rows]
    # Every image's most promising row comes before any image's second.
    place, image = slices(is_open.gather(1, order).T.nonzero(), 1)
    if not len(image):
        return
    generator = torch.Generator().manual_seed(seed)
    offsets = torch.rand(max(1, starts), inputs, generator=generator, device="cpu") * 2 - 1
    offsets *= bool(starts)
    # Every other start is a corner, where the worst inputs tend to lie.
    offsets[1::2] = offsets[1::2].sign()
    offsets = offsets.to(region.center.dtype).to(region.center.device)
    objective = query.objective.take(order).map(lambda t: t[image, place][:, None])

    def work(pairs: slice) -> None:
        if query.goal is not None and bool(query.refuted[image[pairs]].all()):
            return
        own, rows = region[image[pairs]], objective.map(lambda t: t[pairs])
        points = own.center.flatten(1)[:, None] + offsets * own.radius.flatten(1)[:, None]
        if starts > 2:
            # The best point so far, which may be a search's minimiser, is one of the starts.
            points = torch.cat([query.witness[image[pairs]][:, None], points[:, 1:]], 1)
        enough = None if query.goal is None else _clearly_negative(query)[image[pairs]]
        found = descend(query.graph, own, rows, points, shrinking(steps), query.budget, enough)
        query.offer_for(image[pairs], found)

    size = query.budget.fit(len(offsets) * query.graph.total // 2, offsets)
    query.budget.pieces(len(image), size, work)


def attack_work(query: Query, *, rows: int, starts: int, steps: int) -> float:
    """The most that ``attack`` takes."""
    points = len(query) * min(rows, query.objective.rows) * max(1, starts)
    return (steps + 1) * _step_work(query.graph, query.witness, points)


def long_attack(query: Query, starts: int) -> None:
    """On a network so large that time is short, the first stage has fewer steps."""
    step = attack_work(query, rows=_SCREENED, starts=starts // _FEWER, steps=0)
    steps = min(_SCREENING_STEPS, _SCREENING_FRACTION * query.budget.work_in_time / step)
    if (count := query.open_rows().shape[1]) > 1:
        attack(query, rows=_SCREENED, starts=starts // _FEWER, steps=max(1, int(steps)))
    for seed, (rows, factor, steps) in enumerate(_STAGES, 1):
        if count > 1 or rows == 1:
            attack(query, rows=rows, starts=factor * starts, steps=steps, seed=seed)


def long_attack_points(rows: int, starts: int) -> int:
    """The most points at which ``long_attack`` takes a gradient, for one image with these rows."""
    later = sum(min(rows, own) * factor * starts * steps for own, factor, steps in _STAGES)
    return min(rows, _SCREENED) * max(1, starts // _FEWER) * _SCREENING_STEPS + later


def _step_work(graph: Graph, like: Tensor, points: int) -> float:
    """The gradient takes about twice the work of the values."""
    work = 3 * graph.pass_work(like, points, effort=2)
    return work + work_on(like, 30, 15 * points * graph.nodes[0].size)


def short_attack(query: Query) -> None:
    """A few steps from the centre of each undecided image, down a soft minimum of its rows.

    As in the cross-entropy, rows that are not the least draw the point too. One of those may fall
    faster, and take over.
    """
    image = (query.upper > 0).all(1).nonzero()[:, 0]

    def work(rows: slice) -> None:
        region, objective = query.region[image[rows]], query.objective.map(lambda t: t[image[rows]])
        start, enough = region.center.flatten(1)[:, None], _clearly_negative(query)[image[rows]]
        sizes = shrinking(_SHORT_STEPS)
        found = descend(
            query.graph, region, objective, start, sizes, query.budget, enough, _soft_minimum
        )
        query.offer_for(image[rows], found)

    query.budget.pieces(len(image), query.budget.fit(query.graph.total // 2, query.lower), work)


def _soft_minimum(rows: Tensor) -> Tensor:
    """The least row. Others add to its gradient, the less so the nearer it comes to zero."""
    least = rows.detach().amin(1, keepdim=True)
    weights = ((least - rows.detach()) / (_SOFTNESS * least.abs())).nan_to_num(0).softmax(1)
    mixed = (weights * rows).sum(1)
    return least[:, 0] + (mixed - mixed.detach()).nan_to_num()


def _clearly_negative(query: Query) -> Tensor:
    """``[batch]``: a value so far below the goal that rounding the point cannot undo it."""
    goal = query.goal or 0.0
    return goal - _CLEARLY * (query.upper.amin(1) - goal).abs().nan_to_num(0, 0)


def descend(
    graph: Graph,
    region: InputSet,
    objective: Objective,
    points: Tensor,
    sizes: list[float],
    budget: Budget,
    enough: Tensor | None = None,
    joined: Callable[[Tensor], Tensor] = lambda rows: rows.amin(1),
) -> Tensor:
    """The best point ``[batch, inputs]`` down the ``joined`` rows, from ``[batch, starts, ...]``.

    The steps' ``sizes`` are in radii. It stops early once every image has a value below ``enough``.
    """
    objective = objective.map(lambda t: t.repeat_interleave(points.shape[1], 0))
    best = points = region.project(points)
    least = torch.full_like(points[..., 0], math.inf)
    velocity = torch.zeros_like(points)
    radius = region.radius.flatten(1)[:, None]
    for size in (*sizes, None):
        with torch.set_grad_enabled(size is not None):
            points = points.detach().requires_grad_()
            values = joined(objective.at(graph(points.flatten(0, 1)))).reshape(least.shape)
            total = values.sum()
        budget.spend(_step_work(graph, points, least.numel()))
        best = torch.where((values < least)[..., None], points, best).detach()
        least = torch.where(values < least, values, least).detach()
        if size is None or budget.seconds <= 0:
            break
        if enough is not None and bool((least.amin(1) < enough).all()):
            break
        velocity = velocity.lerp(torch.autograd.grad(total, points)[0].nan_to_num(), 0.5)
        points = points.detach()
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
    unit = 1 if region.unit is None else region.unit.flatten(1)[:, None]
    size = gradient.abs() * (room > 0) * unit
    size = (size / size.amax(-1, keepdim=True).clamp(min=tiny)) ** (1 / max(region.norm - 1, 0.2))
    length = p_norm(size, region.norm).clamp(min=tiny)
    return gradient.sign() * size / length * 2 * region.eps[:, None, None] * unit
