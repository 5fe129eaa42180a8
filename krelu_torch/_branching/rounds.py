"""One round of the search on neurons: tighten the inner bounds in order, then search the rows."""

from __future__ import annotations

from functools import cache
from typing import Any

import torch
from torch import Tensor

from .._dual.ascent import Ascent, Schedule, columns
from .._dual.relaxation import Relaxation
from .._krelu.octahedra import HullRecipe, add_hulls
from .._proof.frontier import Frontier
from .._proof.matrices import MatrixMap
from .._query import Query
from .._tensors import halves
from .neurons import NeuronSearch
from .planning import Plan, bound_columns

# The plan overrates what inner bounds pass on, as it adds up gains that overlap.
_ROW_WORTH = 3.0


def targets(query: Query, rows: Tensor) -> Tensor:
    """The bound at which the search for each of an image's ``rows`` is over."""
    if query.goal is not None:
        return query.lower.new_full((len(rows),), query.goal)
    upper = query.upper[0, rows]
    return upper - torch.finfo(upper.dtype).eps ** 0.6 * (1 + upper.abs().nan_to_num(0, 0))


def unfinished_rows(query: Query) -> Tensor:
    rows = query.open_rows()[0]
    return rows[~(query.lower[0, rows] > targets(query, rows))]


def search_round(query: Query, seconds: float, hulls: HullRecipe | None) -> bool:
    """Spends about ``seconds`` on the query's one image. Says whether nothing is left to try."""
    budget = query.budget.within(seconds)
    relaxation = Relaxation(query.graph, query.region, query.inner, query.budget)
    rows = unfinished_rows(query)
    wanted = query.objective.take(rows[None])
    objective = columns(wanted, relaxation.map.sizes[-1])
    if not relaxation.before(relaxation.output):
        query.offer(Ascent(relaxation, relaxation.output, objective).minimiser())
        return True
    # The rows furthest from their targets hold up the verdict.
    gap = (targets(query, rows) - query.lower[0, rows]).nan_to_num(1, 1).clamp(min=1e-30)
    weight = (gap / gap.max()) ** 2
    worth = Plan(relaxation, objective, weight / weight.sum()).worth
    worth[relaxation.output] *= _ROW_WORTH
    for k in range(relaxation.output):
        if k in worth:
            share = float(worth[k].sum() / sum(w.sum() for j, w in worth.items() if j >= k))
            _tighten(relaxation, k, worth[k], share * budget.seconds)
        if hulls is not None:
            add_hulls(relaxation, k, hulls, wanted)
    if relaxation.before(relaxation.output):
        return _search_rows(query, relaxation, rows, objective, budget.seconds)
    query.prove(rows[None], Ascent(relaxation, relaxation.output, objective).lower)
    return True


def _tighten(relaxation: Relaxation, k: int, worth: Tensor, seconds: float) -> None:
    block, budget = relaxation.blocks[k], relaxation.budget.within(seconds)
    rows = worth.nonzero()[:, 0]
    if not relaxation.before(k):
        return
    search = NeuronSearch(
        relaxation, k, bound_columns(relaxation, k, rows), Schedule(6), Schedule(1, 0.2)
    )
    known = torch.cat([block.lower[0], -block.upper[0]])

    def merged(found: Tensor) -> Tensor:
        return known.scatter_reduce(0, rows, found, "amax")

    def finished(frontier: Frontier) -> Tensor:
        if block.fans is not None:
            return torch.zeros_like(frontier.bound, dtype=torch.bool)
        # Once either bound passes zero the neuron is stable, and neither matters any more.
        stable = (merged(frontier.lower()) >= 0).reshape(2, -1).any(0).repeat(2)[rows]
        return stable[frontier.root] | (frontier.bound >= 0)

    found = search.run(budget.seconds, worth[rows], finished)
    lower, negated = halves(merged(found)[None], 1)
    relaxation.tighten(k, lower, -negated)


def _search_rows(
    query: Query, relaxation: Relaxation, rows: Tensor, objective: Tensor, seconds: float
) -> bool:
    budget = query.budget.within(seconds)
    # These trees grow deep, and every step jolts all slopes: the more there are, the gentler it is.
    neurons = sum(block.size for block in relaxation.blocks)
    start, step = (
        Schedule(60 if seconds > 0.5 else 16),
        Schedule(2, min(0.2, max(0.04, 75 / neurons))),
    )
    search = NeuronSearch(relaxation, relaxation.output, objective, start, step)
    search.watch = query.offer

    def finished(frontier: Frontier) -> Tensor:
        query.prove(rows[None], frontier.lower()[None])
        return (frontier.bound > targets(query, rows)[frontier.root]) | query.settled

    @cache
    def stage() -> Any:
        from .._programs.stage import SolverStage

        return SolverStage(query, relaxation, None)

    def leaf(root: int, signs: Tensor) -> float:
        return float(stage().bound_piece(objective[0, :, root], signs))

    search.run(
        budget.seconds,
        torch.ones_like(objective[0, 0]),
        finished,
        leaf if isinstance(relaxation.map, MatrixMap) else None,
    )
    return not len(search.frontier)
