"""Branch and bound on the input box, for networks with few inputs."""

from __future__ import annotations

import math
import time

import torch
from torch import Tensor

from .._bounds import finite_or_vacuous
from .._propagation.passes import Effort, Propagation
from .._query import Query
from .._regions import InputSet
from .._tensors import runs
from .frontier import Frontier
from .rounds import targets, unfinished_rows

#: With more free inputs than this, halving them one by one cannot keep up with splitting neurons.
MOST_INPUTS = 12


def has_few_inputs(region: InputSet) -> bool:
    return region.is_box and 0 < int((region.upper > region.lower).sum()) <= MOST_INPUTS


class InputSearch:
    """Every node is a box for one row, with the input along which to halve it next.

    A box gets fresh inner bounds, which is what makes this better than splitting neurons.
    """

    def __init__(self, query: Query) -> None:
        self._query, self._rows = query, unfinished_rows(query)
        region = query.region
        lower, upper = (
            t.flatten(1).repeat(len(self._rows), 1) for t in (region.lower, region.upper)
        )
        tables = [lower, upper, (upper - lower).argmax(1)]
        self.frontier = Frontier(query.lower[0, self._rows], tables, query.budget.memory // 4)
        self._at_once, self._generator = 16, torch.Generator().manual_seed(0)

    def run(self, seconds: float) -> None:
        query, frontier, budget = self._query, self.frontier, self._query.budget.within(seconds)
        most = query.budget.fit(query.graph.total, query.lower)
        self._sample(seconds / 10)
        while True:
            query.prove(self._rows[None], frontier.lower()[None])
            known = torch.maximum(frontier.bound, query.lower[0, self._rows][frontier.root])
            frontier.close(known > targets(query, self._rows)[frontier.root])
            if not len(frontier) or query.settled or budget.seconds <= 0:
                return
            nodes = frontier.choose(torch.ones_like(frontier.closed), self._at_once)
            if not len(nodes):
                return
            for parents in runs(nodes, self._at_once):
                began = time.monotonic()
                self._split(parents)
                if time.monotonic() - began < 0.2:
                    self._at_once = min(most, 2 * self._at_once)
                if budget.seconds <= 0 or query.settled:
                    break

    def _sample(self, seconds: float) -> None:
        """With so few inputs, random points find narrow dips that gradients do not lead to."""
        query, budget = self._query, self._query.budget.within(seconds)
        center, radius = (t.flatten(1)[:, None] for t in (query.region.center, query.region.radius))
        shape = (1, query.budget.fit(query.graph.total, center), center.shape[2])
        while budget.seconds > 0.01 and query.goal is not None and not query.settled:
            # The box is overshot, so that many points land on its faces.
            noise = 2.6 * torch.rand(shape, generator=self._generator, device="cpu") - 1.3
            query.offer(center + radius * noise.to(center.device))

    def _split(self, parents: Tensor) -> None:
        query, frontier = self._query, self.frontier
        lower, upper, axis = frontier.rows(parents)
        axis = axis[:, None]
        middle = lower.gather(1, axis).lerp(upper.gather(1, axis), 0.5)
        lower = torch.cat([lower, lower.scatter(1, axis, middle)])
        upper = torch.cat([upper.scatter(1, axis, middle), upper])
        root = frontier.root[parents].repeat(2)
        rows = self._rows[root]
        objective = query.objective.map(lambda t: t[0, rows][:, None])
        shape = (-1, *query.region.center.shape[1:])
        with torch.enable_grad():
            # How the bound responds to each side's length says which side to halve.
            widening = torch.zeros_like(lower).requires_grad_()
            box = InputSet.box((lower - widening).reshape(shape), (upper + widening).reshape(shape))
            propagation = Propagation(query.graph, box, query.budget).run(Effort.UNSTABLE)
            weight, bias = (t[:, 0] for t in propagation.affine_lower(objective))
            bound = bias + (
                weight * box.center.flatten(1) - weight.abs() * box.radius.flatten(1)
            ).sum(1)
            response = torch.autograd.grad(bound.sum(), widening)[0].abs().nan_to_num()
        weight, bound = weight.detach(), finite_or_vacuous(bound.detach())
        corner = torch.where(weight > 0, lower, upper)
        query.offer(torch.cat([corner, lower.lerp(upper, 0.5)])[None])
        # Only the part of a box in which its linear bound is short of the target stays open.
        level = targets(query, rows)
        level = level + 2**-10 * (level - bound).abs()
        reach = ((level - bound).relu()[:, None] / weight.abs()).nan_to_num(math.inf, math.inf)
        reach = reach + 2 * torch.finfo(reach.dtype).eps * corner.abs()
        lower, upper = torch.maximum(lower, corner - reach), torch.minimum(upper, corner + reach)
        frontier.closed = frontier.closed.scatter_reduce(
            0, root, torch.maximum(level, bound).nan_to_num(math.inf, math.inf), "amin"
        )
        axis = (
            (response + 0.05 * response.mean(1, keepdim=True) + 1e-30) * (upper - lower)
        ).argmax(1)
        frontier.branch(parents, bound, [lower, upper, axis])
