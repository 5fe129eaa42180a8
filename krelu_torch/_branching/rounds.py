"""One round of the search on neurons: tighten the inner bounds in order, then search the rows."""

from __future__ import annotations

import torch
from torch import Tensor

from .._dual.ascent import Ascent, Schedule, columns
from .._dual.relaxation import Relaxation
from .._proof.frontier import Frontier
from .._query import Query
from .._tensors import halves
from .neurons import NeuronSearch
from .planning import Plan, bound_columns
from .rows import RowSearch, targets, unfinished_rows

# The plan overrates what inner bounds pass on, as it adds up gains that overlap.
_ROW_WORTH = 3.0


def search_round(query: Query, seconds: float, group_size: int, set_up: dict[int, float]) -> bool:
    """Spends about ``seconds`` on the query's one image. Says whether nothing is left to try.

    ``set_up`` is passed from round to round: the seconds that each block's roots last took.
    """
    budget = query.budget.within(seconds)
    relaxation = Relaxation(query.graph, query.region, query.inner, query.budget)
    rows = unfinished_rows(query)
    objective = columns(query.objective.take(rows[None]), relaxation.map.sizes[-1])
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
            # With no time for more than its roots, a block would only get its bounds once more.
            if share * budget.seconds > set_up.get(k, 0.0) and relaxation.before(k):
                set_up[k] = _tighten(relaxation, k, worth[k], share * budget.seconds)
    if relaxation.before(relaxation.output):
        return RowSearch(query, relaxation, rows, objective).run(budget.seconds, group_size)
    query.prove(rows[None], Ascent(relaxation, relaxation.output, objective).lower)
    return True


def _tighten(relaxation: Relaxation, k: int, worth: Tensor, seconds: float) -> float:
    """Returns the seconds that the roots took."""
    block, budget = relaxation.blocks[k], relaxation.budget.within(seconds)
    rows = worth.nonzero()[:, 0]
    search = NeuronSearch(
        relaxation, k, bound_columns(relaxation, k, rows), Schedule(6), Schedule(1, 0.2)
    )
    set_up = seconds - budget.seconds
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
    return set_up
