"""Each row's own cuts over the neurons' inputs. ``_proof/cuts/fan_in.py`` has the inequality.

Their parameters are the ascent's ``Point``, which the cuts of all blocks share.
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
from ..ascent.point import Point
from ..problem import COPIES_FOR_CUTS, Problem

# They gain nothing where the box of a neuron's inputs is twice as wide as its own bounds.
_LEAST_FILL = 0.45
# The size of a step in theta, against that in a slope.
_PACE = 1.7
# The first theta, for a neuron whose bounds fill its box.
_FIRST_THETA = 0.35


class FanInCuts(Cuts):
    constraints: FanInConstraints
    rank, follows_bounds, has_point = 1, True, True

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
        cuts = cls(own, _FIRST_THETA * own.fill)
        cuts.products, cuts.calls = 3 * own.weights.products, 3 * own.weights.calls
        cuts.width = own.parameters
        return cuts

    def is_promising(self, problem: Problem) -> bool:
        unstable = problem.relaxation.blocks[self.constraints.block].unstable
        return bool((self.constraints.fill[..., 0] * unstable).sum() > _LEAST_FILL * unstable.sum())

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
        return _advance_theta(x, z, self.weight, self.relaxed, self.theta, *cuts, *moments)


@fused
def _advance_theta(
    x: Tensor,
    z: Tensor,
    weight: Tensor,
    relaxed: Tensor,
    theta: Tensor,
    toward: Tensor,
    moved: Tensor,
    at_middle: Tensor,
    below: Tensor,
    above: Tensor,
    reach: Tensor,
    *moments: Any,
) -> Tensor:
    kink, a, half_b = touching(moved, at_middle, below, above)
    on_chord = (weight * relaxed).neg_().relu_()
    twice_y = (x - kink).add_(reach).sub_(toward)
    violation = (z - a * (x + below)).addcmul_(half_b, twice_y, value=-1).mul_(on_chord.sign())
    z = torch.addcmul(z, violation, theta, value=-1)
    climb(theta, violation * on_chord, *moments).clamp_(0, 1)
    return z
