"""Each row's own cuts over the neurons' inputs. ``_proof/cuts/fan_in.py`` has the inequality.

Their parameters are a ``Point``. On the input and the noise, a solution lies near a corner, and all
blocks share that point. Earlier outputs ``z`` lie inside their box, so a block that reads those
has a point of its own. With ``mu`` for the multipliers, and ``W`` for the block's weights, that
point also follows how it moves the kink ``K``:

    d bound / d p  =  (inputs - middle) |W|^T (mu b / 2)  -  radius W^T (mu d cut / d K).

Where ``K`` is clamped to a neuron's bounds the second term is truly zero, but the ascent keeps it.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from krelu_torch._base.fusion import fused
from krelu_torch._proof.cuts.fan_in import FanInConstraints, touching
from krelu_torch._proof.dual.constraints import CutChoice

from ..ascent.adam import Adam, climb
from ..ascent.cuts import Cuts
from ..ascent.multipliers import TINY
from ..ascent.point import PACE as POINT_PACE
from ..ascent.point import Point
from ..problem import COPIES_FOR_CUTS, Problem
from ..records.relaxations import FanInBox

# They gain nothing where the box of a neuron's inputs is twice as wide as its own bounds.
# A search can split instead, and so asks for more: ``tuning.LEAST_FILL``.
_LEAST_FILL = 0.45
# The size of a step in theta, against that in a slope.
_PACE = 1.7
# The first theta, for a neuron whose bounds fill its box.
_FIRST_THETA = 0.35

# The number of the point that most blocks share.
_SHARED = -1


class FanInCuts(Cuts):
    constraints: FanInConstraints
    rank, follows_bounds = 1, True

    @staticmethod
    def suit(problem: Problem, i: int) -> bool:
        """Whether block i can have them, and has the memory if the blocks before it do too."""
        relaxation, block = problem.relaxation, problem.relaxation.blocks[i]
        if not (relaxation.region.is_box and block.is_hinge and block.size):
            return False
        stored = sum(relaxation.fan_in_cost(j)[1] for j in (*relaxation.before(i), i))
        return COPIES_FOR_CUTS * stored <= problem.budget.memory

    @classmethod
    def make(cls, problem: Problem, i: int, steps: int = 0) -> Cuts | None:
        relaxation = problem.relaxation
        if not (cls.suit(problem, i) and relaxation.map.fan_in(i).links.widths):
            return None
        own = FanInConstraints(relaxation, i)
        # The first theta is larger, the nearer the box comes to the neuron's own bounds.
        cuts = cls(own, _FIRST_THETA * own.fill)
        is_own = relaxation.before(i) and not relaxation.map.noisy_for_cuts(i)
        cuts.point, count = (i, 4) if is_own else (_SHARED, 3)
        cuts.products, cuts.calls = count * own.weights.products, count * own.weights.calls
        cuts.width = own.parameters
        if problem.journals is not None:
            cuts.family = FanInBox.of(relaxation, own)
        return cuts

    def is_promising(self, problem: Problem) -> bool:
        return self.fill(problem) > _LEAST_FILL

    def fill(self, problem: Problem) -> float:
        """The part of its box that an unstable neuron's bounds take, on average. NaN with none."""
        unstable = problem.relaxation.blocks[self.constraints.block].unstable
        return float((self.constraints.fill[..., 0] * unstable).sum() / unstable.sum())

    def follow(self, point: Point) -> None:
        self._point = point

    def choose(self, weight: Tensor) -> CutChoice:
        self.parameters = self._point.part(self._point.state, self.constraints.sources)
        return super().choose(weight)

    def advance(self, earlier: dict[int, Tensor], x: Tensor, z: Tensor, adam: Adam) -> Tensor:
        own = self.constraints
        self._point.advance(earlier, adam.rate)
        toward = own.sizes.times(self._point.part(self._point.toward, own.sources))
        cuts = toward, own.moved, own.at_middle, own.below, own.above, own.reach
        moments = adam.operands((self, "theta"), self.theta, _PACE)
        z, *on_kink = _advance_theta(
            x, z, self.weight, self.relaxed, self.theta, self.point != _SHARED, *cuts, *moments
        )
        if on_kink:
            on_point = own.weights.transposed_times(on_kink[0])
            _move_kinks(self.parameters, on_point, own.on_inputs, POINT_PACE * adam.rate)
        return z


@fused
def _advance_theta(
    x: Tensor,
    z: Tensor,
    weight: Tensor,
    relaxed: Tensor,
    theta: Tensor,
    with_kinks: bool,
    toward: Tensor,
    moved: Tensor,
    at_middle: Tensor,
    below: Tensor,
    above: Tensor,
    reach: Tensor,
    *moments: Any,
) -> tuple[Tensor, ...]:
    """Returns ``z``, and perhaps the bound's gradient in each cut's kink."""
    kink, a, half_b = touching(moved, at_middle, below, above)
    on_chord = (weight * relaxed).neg_().relu_()
    twice_y, from_lower = (x - kink).add_(reach).sub_(toward), x + below
    violation = (z - a * from_lower).addcmul_(half_b, twice_y, value=-1).mul_(on_chord.sign())
    found = [torch.addcmul(z, violation, theta, value=-1)]
    if with_kinks:
        # -d cut / d K in units of b / 2. Its formula depends on the side of zero that K is on.
        right = kink.sign().relu_()
        run = (above - kink).lerp_(kink + below, right)
        rate = 1 - twice_y.lerp(2 * from_lower - twice_y, right).div_(run)
        found.append(rate.mul_(half_b * on_chord * theta))
    climb(theta, violation * on_chord, *moments).clamp_(0, 1)
    return tuple(found)


@fused
def _move_kinks(point: Tensor, on_point: Tensor, on_inputs: Tensor, size: float) -> None:
    point.add_((on_point / (on_inputs + TINY)).clamp_(-1, 1), alpha=size).clamp_(-1, 1)
