"""Layers that say whether all but a few of some values are above zero.

At most ``spare`` of them are at zero or below just if each set of ``spare + 1`` has a positive
maximum, and just if the value of rank ``spare`` is positive, counted from zero at the smallest.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import torch

from .graph import Value
from .rules.activations import largest, maximum, minimum
from .rules.arrangement import rearrange

# A row for each set is tighter than one for the rank, as long as there are no more than this.
_MOST_SETS = 256


def all_but(values: Value, spare: int) -> Value:
    """Rows that are all positive just if at most ``spare`` of the flat ``values`` are not."""
    (count,) = values.shape
    if math.comb(count, spare + 1) > max(count, _MOST_SETS):
        return _of_rank(values, spare)
    sets = torch.tensor([*itertools.combinations(range(count), spare + 1)], device="cpu")
    return largest(rearrange(lambda x: x[sets], values), 1)


def _of_rank(values: Value, rank: int) -> Value:
    """A sorting network, without the comparisons that cannot reach the one wire."""
    needed, stages = {rank}, []
    for pairs in reversed([*_odd_even_merge_sort(values.shape[0])]):
        stages.append((pairs := [pair for pair in pairs if needed.intersection(pair)], {*needed}))
        needed.update(*pairs)
    for pairs, read in reversed(stages):
        before = values
        for side, extreme in enumerate((minimum, maximum)):
            if own := [pair for pair in pairs if pair[side] in read]:
                wires = torch.tensor(own, device="cpu").T
                taken = (rearrange(torch.index_select, before, 0, ends) for ends in wires)
                values = rearrange(torch.index_copy, values, 0, wires[side], extreme(*taken))
    return rearrange(torch.narrow, values, 0, rank, 1)


def _odd_even_merge_sort(count: int) -> Iterator[list[tuple[int, int]]]:
    """The stages of Batcher's (1968) network. Each pair has the smaller value on its first wire."""
    for level in range((count - 1).bit_length()):
        run = 1 << level
        for gap in (run >> step for step in range(level + 1)):
            starts = range(gap % run, count, 2 * gap)
            lows = (low for at in starts for low in range(at, min(at + gap, count - gap)))
            yield [(low, low + gap) for low in lows if low // (2 * run) == (low + gap) // (2 * run)]
