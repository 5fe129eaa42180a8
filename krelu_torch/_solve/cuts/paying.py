"""Whether a block's cuts add more to a bound than a search would in the work that they cost.

A search's bound rises by about the same amount each time that its size doubles. So cuts that make
a node ``2 ** n`` times as much work have to add as much as ``n`` doublings.
"""

from __future__ import annotations

import math

import torch

from ..ascent.ascent import Ascent, step_work
from ..ascent.cuts import Cuts
from ..ascent.multipliers import Triangles
from ..tuning import TRIAL_AVERAGE

# Work is compared on so many nodes at once, as a search takes them.
_NODES = 1000


def paying(ascent: Ascent, kind: type[Cuts], gain: float, doubling: float) -> set[int]:
    """The blocks whose cuts of this kind have a part in the measured ``gain`` that pays for them.

    The gain is divided by how far each block's cuts lie below its chords.
    """
    work = {
        i: cuts.step_work(_NODES)
        for i, kinds in ascent.cuts.items()
        for cuts in kinds
        if isinstance(cuts, kind)
    }
    average, removed = ascent.average(TRIAL_AVERAGE), {}
    for i in work:
        own = ascent.multipliers[i]
        assert isinstance(own, Triangles)
        below = torch.addcmul(own.intercept, own.chord, average.x[i]) - average.z[i]
        removed[i] = float(((-average.weight[i]).relu() * below.relu() * own.relaxed).sum())
    others = {i: [c for c in own if not isinstance(c, kind)] for i, own in ascent.cuts.items()}
    plain = step_work(ascent.dual.relaxation, ascent.dual.stop, _NODES, others, {})
    return {
        i
        for i in work
        if gain * removed[i] > doubling * math.log2(1 + work[i] / plain) * sum(removed.values())
    }
