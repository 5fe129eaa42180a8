"""A block's variables in the dual, what they suggest to the proof, and their gradient.

Every tensor is ``[batch, neurons, rows]``, and every row has variables of its own.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._bounds import Bounds
from .._layers.hinges import relu_chord
from .._proof.blocks import Block
from .._proof.dual import Choice, Curves, Neurons, ReLUs
from .._tensors import halves

_UNCUT = 0.7


class Multipliers(ABC):
    """``state`` holds the variables, ``[batch, variables, rows]``, each on a scale of about one."""

    state: Tensor
    neurons: Neurons
    #: The coefficients on ``z`` in the latest backward sweep, and ``x`` averaged over forward ones.
    weight: Tensor
    typical: Tensor | None = None

    @abstractmethod
    def suggest(self, weight: Tensor) -> Choice:
        """How to bound ``weight . z``."""

    @abstractmethod
    def forward(self, x: Tensor, cooling: float) -> tuple[Tensor, Tensor]:
        """``z`` on the lines that ``suggest`` chose, and the gradient in ``state``.

        ``cooling`` falls from 1 over the ascent, as its steps do.
        """

    @abstractmethod
    def project(self) -> None:
        """Puts ``state`` back within its limits."""

    def observe(self, x: Tensor) -> None:
        self.typical = x if self.typical is None else self.typical.lerp(x, 0.3)


def typical_size(weight: Tensor) -> Tensor:
    """``[batch, 1, rows]``: the size of the coefficients that matter in each row."""
    size = weight.abs()
    return (size * size).sum(1, keepdim=True) / size.sum(1, keepdim=True).clamp(min=1e-30)


class Triangles(Multipliers):
    """ReLUs, each relaxed alone. A neuron's variable is the slope of its lower line.

    ``splits`` holds 1 or -1 where a row has fixed ``x >= 0`` or ``x <= 0``. Such a neuron is exact,
    and its variable is that constraint's multiplier, in units of ``scale``.
    """

    neurons: ReLUs

    def __init__(
        self,
        block: Block,
        rows: int,
        state: Tensor | None = None,
        splits: Tensor | None = None,
        scale: Tensor | None = None,
    ) -> None:
        self.block, self.neurons = block, ReLUs(block, splits)
        self.chord, self.intercept = relu_chord(
            Bounds(block.lower[..., None], block.upper[..., None])
        )
        self.free = self.intercept.sign()
        self.pressure = None
        if splits is not None:
            assert scale is not None
            unsplit = 1 - splits.abs()
            self.free, self.intercept = self.free * unsplit, self.intercept * unsplit
            self.chord = torch.addcmul(splits.relu(), self.chord, unsplit)
            self.pressure = splits * -scale
        self.fixed_slope = torch.addcmul(self.chord, self.chord, self.free, value=-1)
        # A slope is at most one, and a multiplier as large as a half-precision number can store.
        self.limit = (1 - self.free).mul_(6e4).add_(1)
        self.state = self.chord.round().expand(-1, -1, rows).clone() if state is None else state

    def _lines(self, weight: Tensor, own: Tensor) -> Tensor:
        """Chooses each neuron's line by its coefficient's sign. Returns those on ``x``."""
        self.weight, self.positive = weight, weight.sign().relu_()
        if self.pressure is None:
            # torch does not vectorise an operation in which two operands broadcast.
            lower = (own * self.free).add_(self.fixed_slope)
        else:
            lower = torch.addcmul(self.fixed_slope, own, self.free)
        self.slope = torch.lerp(self.chord, lower, self.positive)
        on_x = weight * self.slope
        return on_x if self.pressure is None else on_x.addcmul_(own, self.pressure)

    def _offset(self) -> Tensor:
        if self.pressure is None:
            return (1 - self.positive).mul_(self.intercept)
        return torch.addcmul(self.intercept, self.intercept, self.positive, value=-1)

    def suggest(self, weight: Tensor) -> Choice:
        return Choice(self._lines(weight, self.state))

    def forward(self, x: Tensor, cooling: float) -> tuple[Tensor, Tensor]:
        return self._offset().addcmul_(self.slope, x), self._pull().mul_(x)

    def _pull(self) -> Tensor:
        """How fast each neuron's coefficient on ``x`` rises with its variable."""
        pull = self.weight.relu().mul_(self.free)
        return pull if self.pressure is None else pull.add_(self.pressure)

    def project(self) -> None:
        self.state = torch.minimum(self.state.relu_(), self.limit)

    def gains(self, before_cuts: Tensor | None = None) -> Tensor:
        """About what splitting each neuron would add to the bound.

        That is the geometric mean, over the two branches, of the chord's distance from the branch
        at the minimiser. A share of the intercept stands in for the minimiser's moving. With cuts,
        most of the weight ``before_cuts`` counts too, as a split removes what they leave.
        """
        assert self.typical is not None
        chord = torch.addcmul(self.intercept, self.chord, self.typical)
        weight = self.weight if before_cuts is None else self.weight.lerp(before_cuts, _UNCUT)
        both = (chord - self.typical).mul_(chord).relu_().sqrt_().mul_(self.free)
        return both.add_(self.intercept, alpha=0.07).mul_(
            weight.neg().relu_().add_(weight.abs(), alpha=1e-3)
        )

    def sensitivity(self) -> Bounds:
        """How fast each row's bound rises as each neuron's lower and upper bound is tightened."""
        assert self.typical is not None
        lower, upper = self.block.lower[..., None], self.block.upper[..., None]
        width = (upper - lower).clamp(min=1e-30)
        where = ((self.typical - lower) / width).clamp(0.1, 0.9)
        pull = self.weight.neg().relu() * self.free
        return Bounds(pull * self.chord * (1 - where), pull * (1 - self.chord) * where)


class Fans(Multipliers):
    """Any other activation. A neuron's two variables are places in its fans of lines."""

    neurons: Curves

    def __init__(self, block: Block, rows: int, state: Tensor | None = None) -> None:
        self.neurons = Curves(block)
        shape = (len(block.lower), 2 * block.size, rows)
        self.state = block.lower.new_full(shape, 0.5) if state is None else state

    def suggest(self, weight: Tensor) -> Choice:
        self.weight = weight
        return Choice(places=self.state)

    def forward(self, x: Tensor, cooling: float) -> tuple[Tensor, Tensor]:
        twice, lines, changes = torch.cat([x, x], 1), self.neurons.lines, self.neurons.changes
        below, above = halves(torch.addcmul(lines[1], lines[0], twice), 1)
        gradient = self.neurons.sides * torch.addcmul(changes[1], changes[0], twice)
        return torch.where(self.weight > 0, below, above), gradient

    def project(self) -> None:
        self.state = self.state.clamp(0, 1)
