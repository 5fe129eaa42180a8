"""What follows a point at the goal that the model, with its own rounding, does not bear out.

Such a point rules out a proof, but the region may well hold clear counterexamples. So the question
goes on with a goal below zero, until a point is seen there or the bounds show that there is none.
"""

from __future__ import annotations

import math

import torch

from ..query import Query

# The first goal is this part of the network's largest value below zero: a few roundings in float32.
_FIRST = 2**-22
# Each goal is so many times as far below zero as the point that has failed.
_DEEPER = 8
# A point this part of the largest value below zero has not failed by rounding.
_NO_ROUNDING = 2**-7


def lower_goal(query: Query) -> float | None:
    """For one question, unless no point that deep could exist or would do better."""
    assert query.goal is not None
    ends = (side.flatten(1) for side in (query.region.lower, query.region.upper))
    values = query.graph.values(torch.cat([query.witness, *ends]))
    sizes = [own.nan_to_num(0, 0, 0).abs().max() for own in values if own.numel()]
    size = float(torch.stack(sizes).max())
    seen = min(float(query.upper.min()), query.goal)
    goal = min(_DEEPER * seen, -_FIRST * size)
    may_exist = -math.inf < float(query.lower.min()) <= goal < query.goal
    return goal if may_exist and seen > -_NO_ROUNDING * size else None
