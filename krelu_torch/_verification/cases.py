"""Works through a property's cases, the cheapest steps first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._attacks import attack
from .._formats.vnnlib.formulas import Case
from .._graph.graph import Graph
from .._methods import Branch, Crown
from .._propagation.objectives import Objective
from .._propagation.rounding import rounding_allowance
from .._query import Query
from .._regions import Box, InputSet
from .._resources import Budget
from .conditions import Conditions, padded_shape

# So many alternatives share a query: each is a row, and every row is an output.
_ALTERNATIVES_AT_ONCE = 256
# With no more cases than this, a pass over all of them saves less than it costs.
_FEW_CASES = 4


def examined(
    graph: Graph, like: Tensor, cases: Sequence[Case], budget: Budget
) -> Iterator[tuple[Case, Query]]:
    """Parts of the cases, each once work on it is over. Those that do not come are proved safe.

    A query's rows are its alternatives' distances. ``like`` has the graph's dtype and device.
    """
    cases = [
        Case(case.lower, case.upper, case.alternatives[start : start + _ALTERNATIVES_AT_ONCE])
        for case in cases
        for start in range(0, len(case.alternatives), _ALTERNATIVES_AT_ONCE)
    ]
    waiting = []
    for case in _screened(graph, like, cases, budget) if len(cases) > _FEW_CASES else cases:
        budget.check()
        region = _region(graph, like, [case])
        distances = Conditions.of([case], graph.nodes[-1].size).distances(graph, region.center)
        objective = Objective.entries(1, len(case.alternatives), like)
        query = Query.of(distances, region, objective, budget)
        query.goal = rounding_allowance(distances, region)
        Crown()._run(query)
        query.offer(query.witness[:, None])
        attack(query, rows=10, starts=max(2, min(256, 50_000 // distances.total)), steps=40)
        if query.settled:
            yield case, query
        else:
            waiting.append((case, query))
    # The cases that the attack came nearest to breaking go first.
    for case, query in sorted(waiting, key=lambda pair: float(pair[1].upper.min())):
        Branch()._run(query)
        yield case, query


def _region(graph: Graph, like: Tensor, cases: Sequence[Case]) -> InputSet:
    sides = np.array([(case.lower, case.upper) for case in cases])
    sides = sides.reshape(len(cases), 2, *graph.nodes[0].shape[1:])
    region = Box(sides[:, 0], sides[:, 1])._resolve(None, like.dtype)
    return region.map(lambda tensor: tensor.to(like.device))


def _screened(graph: Graph, like: Tensor, cases: list[Case], budget: Budget) -> Iterator[Case]:
    """The cases, without the alternatives of which CROWN, in batch, rules out a single row."""
    alternatives, rows = padded_shape(cases)
    elements = graph.total + 2 * alternatives * rows * (graph.nodes[0].size + graph.nodes[-1].size)
    size = budget.fit(elements, like)
    for start in range(0, len(cases), size):
        batch = cases[start : start + size]
        for case, closed in zip(batch, _ruled_out(graph, like, batch, budget), strict=True):
            if left := [rows for rows, shut in zip(case.alternatives, closed) if not shut]:  # noqa: B905
                yield Case(case.lower, case.upper, left)


def _ruled_out(graph: Graph, like: Tensor, cases: list[Case], budget: Budget) -> list[list[bool]]:
    conditions, region = Conditions.of(cases, graph.nodes[-1].size), _region(graph, like, cases)
    on_inputs, on_outputs, limits = (part.flatten(1, 2) for part in conditions)
    query = Query.of(graph, region, Objective(on_outputs.to(like.dtype).to(like.device)), budget)
    Crown()._run(query)
    # The allowance is for coefficients of size one.
    allowance = rounding_allowance(graph, region).cpu()[:, None] * on_outputs.abs().sum(2)
    lower, upper = (side.flatten(1)[:, None].cpu() for side in (region.lower, region.upper))
    least = torch.minimum(on_inputs * lower, on_inputs * upper)
    allowance += torch.finfo(like.dtype).eps * (least.abs().sum(2) + limits.abs())
    excess = query.lower.cpu() + least.sum(2) - limits
    return (excess > allowance).reshape(conditions.limits.shape).any(2).tolist()
