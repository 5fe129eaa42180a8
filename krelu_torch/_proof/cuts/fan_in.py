"""Cuts from a ReLU's hull over the box of its inputs, for all neurons and rows in two products.

That hull (Anderson et al., 2020; Tjandraatmadja et al., 2020) has a facet for each subset of a
neuron's inputs. Here a row picks one point ``p`` of the box for the whole block, and so one subset
for each neuron. In the cube from -1 to 1, ``|v - p| <= 1 - p v``. So if ``x`` is ``K`` at ``p``,

    |x - K|  <=  s  =  sum of |weight| (1 - p v),

and ``y = (x - K + s) / 2`` is at least ``relu(x - K)``. The cut is

    z  <=  a (x - lower) + b y,

which touches the ReLU at ``lower``, ``K`` and ``upper``. It is exact where ``v = p`` is a corner.
"""

from __future__ import annotations

import torch
from torch import Tensor

from krelu_torch._base.bounds import Bounds, radius_around
from krelu_torch._base.fusion import fused
from krelu_torch._base.rounding import gamma, grown, tiny, up
from krelu_torch._base.tensors import parts

from ..dual.constraints import Coefficients, Constraints, CutChoice
from ..dual.terms import Constant
from ..intervals import FEW
from ..relaxation.maps import cut_roundings
from ..relaxation.relaxation import Relaxation


class FanInConstraints(Constraints):
    """One cut for each neuron of block i and each row. The parameters are the point ``p``.

    Two results of the latest choice stay for the gradient: how far ``p`` has ``moved`` each neuron
    from the middle of the box, and ``on_inputs``, the weight of each input in ``s``.
    """

    def __init__(self, relaxation: Relaxation, i: int) -> None:
        block, affine = relaxation.blocks[i], relaxation.map
        assert block.is_hinge and relaxation.region.is_box
        links, offsets, errors = affine.fan_in(i)
        #: The block's weights on the variables of its ``sources``, and their absolute values.
        self.weights, self.sizes, self.sources = links, abs(links), list(links.widths)
        super().__init__(relaxation, i, block.size, sum(links.widths.values()))
        sides, dtype = zip(*map(relaxation.box, self.sources), strict=True), affine.unit.dtype
        lower, upper = (torch.cat(side, 1)[..., None] for side in sides)
        # Each box holds zero, so its middle is no larger than its radius.
        self.middle = lower / 2 + upper / 2
        self.radius = up(radius_around(Bounds(lower, upper), self.middle)) + tiny(dtype)
        self.below, self.above = (
            side.clamp(min=tiny(dtype))[..., None] for side in (-block.lower, block.upper)
        )
        offsets, errors = offsets[..., None], errors[..., None]
        self.at_middle, span = offsets + links.times(self.middle), self.below + self.above
        # K, s, the coefficients and the sums with them err by 8 reach in all, at most.
        count = self.parameters + block.size + cut_roundings(i) + 2 * FEW
        error, reach = gamma(count, dtype), self.sizes.times(self.radius + tiny(dtype))
        #: ``s`` at the middle, with room for the errors of ``x``, of ``K`` and of the coefficients.
        self.reach = (
            reach + errors + (error * (8 * reach + 3 * (offsets.abs() + errors)) + tiny(dtype))
        )
        #: How much of what ``x`` reaches on the box lies within its own bounds.
        self.fill = (span / (2 * self.reach)).nan_to_num(0).clamp(max=1)
        self._slack = gamma(block.size + 2 * FEW, dtype) * (3 * span)
        total = (self.reach + span).sum(1) + 2 * self.radius.sum(1)
        self._floor = grown(tiny(dtype) * (1 + error * total), count)

    def _weighted(self, choice: CutChoice, constant: Constant) -> Coefficients:
        multipliers, point = choice
        assert point is not None
        self.moved = moved = self.weights.times(_from_middle(point, self.radius))
        cuts = moved, self.at_middle, self.below, self.above
        on_x, on_z, on_s, term, slack = _on_neurons(multipliers, self.reach, self._slack, *cuts)
        self.on_inputs = on_inputs = self.sizes.transposed_times(on_s)
        earlier, at_middle = _onto_inputs(on_inputs, point, self.middle)
        constant.terms.extend([term, at_middle])
        constant.losses.extend([slack, self._floor.expand_as(slack)])
        each = zip(self.sources, parts(earlier, [*self.weights.widths.values()], 1), strict=True)
        return Coefficients(dict(each), on_x, on_z)


def touching(
    moved: Tensor, at_middle: Tensor, below: Tensor, above: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """``K``, ``a`` and ``b / 2``. Within the neuron's bounds, K is only nearer to x."""
    kink = (moved + at_middle).clamp_(min=-below).clamp_(max=above)
    rise = kink.relu()
    run = rise + below
    return kink, rise / run, (below / run).mul_(above / (rise - kink).add_(above)).mul_(0.5)


@fused
def _from_middle(point: Tensor, radius: Tensor) -> Tensor:
    return point.clamp(-1, 1).mul_(radius)


@fused
def _on_neurons(
    multipliers: Tensor,
    reach: Tensor,
    slack: Tensor,
    moved: Tensor,
    at_middle: Tensor,
    below: Tensor,
    above: Tensor,
) -> tuple[Tensor, ...]:
    on_z, (kink, a, half_b) = multipliers.relu(), touching(moved, at_middle, below, above)
    on_x, on_s = on_z * a, on_z * half_b
    constant = (kink - reach).mul_(on_s).addcmul_(on_x, below, value=-1)
    return on_x.add_(on_s).neg_(), on_z, on_s, constant.sum(1), (on_z * slack).sum(1)


@fused
def _onto_inputs(on_inputs: Tensor, point: Tensor, middle: Tensor) -> tuple[Tensor, Tensor]:
    earlier = on_inputs * point.clamp(-1, 1)
    return earlier, (earlier * -middle).sum(1)
