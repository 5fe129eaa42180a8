"""The Lagrangian dual function of the relaxed problem, at whatever multipliers are suggested.

A sweep goes backwards from the objective. It reaches each block with a weight ``w`` on its ``z``,
adds the block's cuts, and for any coefficients ``c`` on its ``x`` it has

    w . z  >=  c . x  +  the least of (w . z - c . x) over the block's neurons.

The first term goes on through the affine map, and the second is a constant. What reaches the input
is a linear function, and its least value on the region completes the bound. This is CROWN's
back-substitution, with alpha-CROWN's slopes and beta-CROWN's splits as the multipliers.

Every tensor is ``[batch, neurons, rows]``, and each row has multipliers of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krelu_torch._base.fusion import fused
from krelu_torch._base.norms import length
from krelu_torch._base.rounding import gamma
from krelu_torch._model.layers.planes import Coupled

from ..intervals import FEW, scaled
from ..l2.constraints import BallChoice, Squares
from ..relaxation.blocks import Block
from ..relaxation.maps import MOST_KINDS_OF_CUTS, BySource, noise_of
from ..relaxation.relaxation import Relaxation
from .constraints import Constraints, CutChoice
from .curves import Couplings, Curves
from .groups import Groups
from .relus import ReLUs
from .terms import Choice, Constant, Neurons, Onward, check_suggestion

#: Takes a block's number and the weight on its ``z``.
Choose = Callable[[int, Tensor], Choice]
#: For each block: its cuts, each with a function from the weight on ``z`` to their choice.
ChooseCuts = Mapping[int, Sequence[tuple[Constraints, Callable[[Tensor], CutChoice]]]]


class Plane(NamedTuple):
    """A linear function of the input below each row, with its ``least`` value on the region.

    ``weight`` is on the input in the map's ``unit``, and ``step`` is where the function is least.
    """

    least: Tensor
    weight: Tensor
    step: Tensor


class DualFunction:
    """Bounds ``objective . x`` for the ``x`` of block ``stop``, in nodes with these ``splits``.

    ``lower`` ``[batch, rows]`` is the best of all its values so far, and ``plane`` the latest.
    Whoever made it gets both through ``on_report``, and knows what they are bounds on.
    """

    plane: Plane
    #: The terms of the balls' constraints in the latest evaluation, if it had them.
    squares: Squares | None

    def __init__(
        self,
        relaxation: Relaxation,
        stop: int,
        objective: Tensor,
        *,
        splits: Mapping[int, Tensor] | None = None,
        groups: Mapping[int, Groups] | None = None,
        on_report: Callable[[Tensor, Plane], None] | None = None,
    ) -> None:
        self.relaxation, self.stop, self.objective = relaxation, stop, objective
        self.neurons = {
            i: _neurons(relaxation.blocks[i], (splits or {}).get(i), (groups or {}).get(i))
            for i in relaxation.before(stop)
        }
        self.lower = objective.new_full((len(objective), objective.shape[2]), -math.inf)
        self._on_report = on_report
        relaxation.map.prepare(stop)

    def report(self) -> None:
        if self._on_report is not None:
            self._on_report(self.lower, self.plane)

    def evaluate(
        self, choose: Choose, cuts: ChooseCuts | None = None, ball: BallChoice | None = None
    ) -> None:
        """One sweep. A block's ``cuts`` change its weight in turn, before ``choose`` sees it."""
        affine = self.relaxation.map
        constant = Constant([], [affine.floor[:, None].expand_as(self.lower)])
        added: BySource = {}
        self._set_squares(ball)

        def onward(i: int, from_cuts: Tensor | None = None) -> Onward:
            return Onward(affine.offsets[i].unsqueeze(2), affine.errors[i].unsqueeze(2), from_cuts)

        def relax(i: int, weight: Tensor) -> Tensor:
            if not affine.sizes[i]:
                return weight
            from_cuts = None
            if noise_of(i) in added:
                weight, from_cuts = self._off_noise(i, added.pop(noise_of(i)), weight, constant)
            for number, (constraints, choose_cuts) in enumerate((cuts or {}).get(i, ())):
                self._check_cuts(constraints, i, number)
                earlier, on_x, on_z = constraints.weighted(choose_cuts(weight), weight, constant)
                for j, part in earlier.items():
                    added[j] = part.add_(added[j]) if j in added else part
                weight = on_z + weight
                from_cuts = on_x if from_cuts is None else on_x.add_(from_cuts)
            return self.neurons[i].least(weight, choose(i, weight), onward(i, from_cuts), constant)

        objective = onward(self.stop).take(self.objective, constant)
        weight, losses = affine.backward(self.stop, objective, relax, added)
        assert not added, "coefficients would be lost"
        constant.losses.extend(losses)
        if self.squares is not None:
            # A block that is left out only leaves out squares, which are not negative.
            weight = weight + self.squares.on_input
            size = length(weight.mT.flatten(0, 1)).reshape(self.lower.shape)
            rounding = scaled(size * affine.region.eps[:, None], gamma(FEW, size.dtype))
            constant.losses.extend([self.squares.limit, rounding])
        lowest, step = affine.lowest(weight)
        constant.terms.append(lowest)
        self.plane = Plane(constant.lower(), weight, step)
        self.lower = torch.maximum(self.lower, self.plane.least)

    def _off_noise(
        self, i: int, on_noise: Tensor, on_z: Tensor, constant: Constant
    ) -> tuple[Tensor, Tensor]:
        """The coefficients on block i's ``z`` and ``x``, once those on its noise have joined."""
        slope = self.relaxation.map.walk.noise_slopes[i][..., None]
        errors = self.relaxation.blocks[i].noise_error
        on_z, on_x, loss = _from_noise(on_noise, on_z, slope, errors)
        constant.losses.append(loss)
        return on_z, on_x

    def _check_cuts(self, constraints: Constraints, i: int, number: int) -> None:
        if constraints.block != i or not constraints.holds_on(self.relaxation):
            raise ValueError("these cuts are for another block, or for another relaxation")
        if number >= MOST_KINDS_OF_CUTS:
            raise ValueError(f"the error terms allow {MOST_KINDS_OF_CUTS} kinds of cuts on a block")

    def _set_squares(self, ball: BallChoice | None) -> None:
        self.squares = None
        if ball is not None and (constraints := self.relaxation.ball_constraints(self.stop)):
            check_suggestion(ball.point, self.objective, self.relaxation.map.unit.shape[1])
            check_suggestion(ball.multipliers, self.objective, len(constraints.blocks))
            self.squares = constraints.at(ball)
        for i, neurons in self.neurons.items():
            if isinstance(neurons, ReLUs):
                neurons.parabolas = self.squares and self.squares.parabolas.get(i)


@fused
def _from_noise(
    on_noise: Tensor, on_z: Tensor, slope: Tensor, errors: Tensor
) -> tuple[Tensor, ...]:
    return on_z + on_noise, (on_noise * slope).neg_(), on_noise.abs().mul_(errors).sum(1)


def _neurons(block: Block, splits: Tensor | None, groups: Groups | None) -> Neurons:
    if block.is_hinge:
        return ReLUs(block, splits, groups)
    if isinstance(block.layer, Coupled):
        return Couplings(block, splits)
    return Curves(block, splits, groups)
