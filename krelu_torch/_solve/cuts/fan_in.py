"""Each row's own cuts over the neurons' inputs. ``_proof/cuts/fan_in.py`` has the inequality.

Their parameters are the point ``p``. It enters a cut in two ways, through ``s`` and through the
kink ``K``, which is linear in ``p``. With ``mu`` for the multipliers, and ``W`` for the block's
weights on its ``inputs``,

    d bound / d p  =  (inputs - middle) |W|^T (mu b / 2)  -  radius W^T (mu d cut / d K).

Where ``K`` is clamped to a neuron's bounds the second term is truly zero, but the ascent keeps it.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from krelu_torch._base.fusion import fused
from krelu_torch._proof.cuts.fan_in import FanInConstraints, touching

from ..ascent.adam import Adam, climb
from ..ascent.cuts import Cuts
from ..problem import COPIES_FOR_CUTS, Problem

# They gain nothing where the box of a neuron's inputs is twice as wide as its own bounds.
_LEAST_FILL = 0.45
# The size of a step in the point, against that in a slope. Theta has half the point's range.
_PACE = 2.5


class FanInCuts(Cuts):
    constraints: FanInConstraints
    rank, on_trial, follows_bounds = 1, True, True

    @classmethod
    def make(cls, problem: Problem, i: int, steps: int = 0) -> Cuts | None:
        relaxation, block = problem.relaxation, problem.relaxation.blocks[i]
        if not (relaxation.region.is_box and block.is_hinge and block.size):
            return None
        stored = sum(relaxation.fan_in_cost(j)[1] for j in (*relaxation.before(i), i))
        if COPIES_FOR_CUTS * stored > problem.budget.memory:
            return None
        if not relaxation.map.fan_in(i).links.widths:
            return None
        own = FanInConstraints(relaxation, i)
        # The first theta is larger, the nearer the box comes to the neuron's own bounds.
        cuts = cls(own, torch.cat([own.fill, torch.zeros_like(own.radius)], 1))
        cuts.products, cuts.calls = 4 * own.weights.products, 4 * own.weights.calls
        cuts.width = own.parameters
        return cuts

    @classmethod
    def work_to_make(cls, problem: Problem, i: int) -> float:
        return problem.relaxation.fan_in_cost(i)[0]

    def is_promising(self, problem: Problem) -> bool:
        unstable = problem.relaxation.blocks[self.constraints.block].unstable
        return bool((self.constraints.fill[..., 0] * unstable).sum() > _LEAST_FILL * unstable.sum())

    def advance(self, earlier: dict[int, Tensor], x: Tensor, z: Tensor, adam: Adam) -> Tensor:
        own, point = self.constraints, self.parameters
        read = [earlier[j] for j in own.sources]
        inputs = torch.cat(read, 1) if len(read) > 1 else read[0]
        toward = own.sizes.times(_toward(inputs, own.middle, point))
        cuts = own.moved, own.at_middle, own.below, own.above, own.reach
        moments = adam.operands((self, "theta"), self.theta, _PACE / 2)
        z, on_kink = _advance_theta(
            x, z, toward, self.weight, self.relaxed, self.theta, *cuts, *moments
        )
        on_point = own.weights.transposed_times(on_kink)
        moments = adam.operands((self, "point"), point, _PACE)
        _advance_point(point, on_point, inputs, own.on_inputs, own.middle, own.radius, *moments)
        return z


@fused
def _toward(inputs: Tensor, middle: Tensor, point: Tensor) -> Tensor:
    return (inputs - middle).mul_(point)


@fused
def _advance_theta(
    x: Tensor,
    z: Tensor,
    toward: Tensor,
    weight: Tensor,
    relaxed: Tensor,
    theta: Tensor,
    moved: Tensor,
    at_middle: Tensor,
    below: Tensor,
    above: Tensor,
    reach: Tensor,
    *moments: Any,
) -> tuple[Tensor, Tensor]:
    """Returns ``z``, and the bound's gradient in each cut's kink."""
    kink, a, half_b = touching(moved, at_middle, below, above)
    on_chord = (weight * relaxed).neg_().relu_()
    twice_y, from_lower = (x - kink).add_(reach).sub_(toward), x + below
    violation = (z - a * from_lower).addcmul_(half_b, twice_y, value=-1).mul_(on_chord.sign())
    # -d cut / d K in units of b / 2. Its formula depends on the side of zero that K is on.
    right = kink.sign().relu_()
    run = (above - kink).lerp_(kink + below, right)
    rate = 1 - twice_y.lerp(2 * from_lower - twice_y, right).div_(run)
    z, on_kink = torch.addcmul(z, violation, theta, value=-1), rate.mul_(half_b * on_chord * theta)
    climb(theta, violation * on_chord, *moments).clamp_(0, 1)
    return z, on_kink


@fused
def _advance_point(
    point: Tensor,
    on_point: Tensor,
    inputs: Tensor,
    on_inputs: Tensor,
    middle: Tensor,
    radius: Tensor,
    *moments: Any,
) -> None:
    climb(point, (on_point * radius).addcmul_(inputs - middle, on_inputs), *moments).clamp_(-1, 1)
