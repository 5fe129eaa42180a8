"""Branch and bound for one image, in rounds of growing length.

The rounds' lengths do not depend on the time limit, except that the last is cut to fit. So a
longer limit does all that a shorter one does, and then more.
"""

from __future__ import annotations

import itertools

from .._attacks import attack
from .._query import Query
from .inputs import InputSearch, has_few_inputs
from .rounds import Rounds
from .rows import unfinished_rows

_FIRST_ROUND, _GROWTH = 0.06, 5.0
_ATTACK_SHARE = 0.04
# Where the inputs are few, splitting neurons gets this share of a round until it gets ahead.
_TRAILING_SHARE = 0.1


def branch_and_bound(query: Query, group_size: int) -> None:
    def over() -> bool:
        return query.settled or not len(unfinished_rows(query)) or query.budget.seconds <= 0

    inputs = InputSearch(query) if has_few_inputs(query.region) and not over() else None
    seeds, input_share = itertools.count(1), 1 - _TRAILING_SHARE
    overrun, for_attack, neurons = 0.0, 0.0, Rounds(query, group_size)
    for number in itertools.count():
        if over():
            return
        if (seconds := _FIRST_ROUND * _GROWTH**number) < 2 * overrun:
            # On a large network, a round this short would be all set-up.
            continue
        seconds = min(seconds, query.budget.seconds)
        round_ends = query.budget.within(seconds)
        if number > 1:
            if _is_down_to_rounding(query, inputs):
                return
            for_attack = _attack_for(query, for_attack + _ATTACK_SHARE * seconds, seeds)
        if inputs is not None and not over():
            inputs.run(input_share * round_ends.seconds)
        by_inputs = float(query.lower.min())
        if over():
            return
        exhausted = neurons.run(round_ends.seconds)
        if exhausted and (inputs is None or query.graph.piecewise_linear):
            return
        overrun = -round_ends.seconds
        input_share = 0.5 if float(query.lower.min()) > by_inputs else 1 - _TRAILING_SHARE


def _is_down_to_rounding(query: Query, inputs: InputSearch | None) -> bool:
    if query.goal is None:
        return False
    if inputs is not None and len(inputs.frontier):
        query.measure_noise(*inputs.worst_node())
    else:
        query.measure_noise(query.inner)
    if not (settled := query.settled):
        query.forget_noise()
    return settled


def _attack_for(query: Query, seconds: float, seeds: itertools.count[int]) -> float:
    """Returns the time that is left, which is negative after an overrun."""
    budget = query.budget.within(seconds)
    while budget.seconds > 0 and not query.settled:
        attack(query, rows=2, starts=8, steps=50, seed=next(seeds))
    return budget.seconds
