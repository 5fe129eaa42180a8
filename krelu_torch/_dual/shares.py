"""The multipliers of a block's cuts.

Each is a share of its neuron's weight that the cut takes over. So it follows that weight from one
node of a search to the next, and a cut that has replaced the chord sits at a limit, not at a kink.
A split neuron's cuts are idle.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._proof.dual import Constraints
from .._proof.fanin import FanInCuts
from .._proof.windows import WindowCuts
from .._tensors import halves, parts
from .multipliers import Multipliers, Triangles

if TYPE_CHECKING:
    from .._proof.cuts import CutTerms


class Shares(ABC):
    """``state`` is ``[batch, variables, rows]``, and ``weight`` the latest before these cuts."""

    terms: Constraints[Any]
    state: Tensor
    weight: Tensor
    #: The size of a step in ``state``, against that in a slope.
    pace = 1.0

    @abstractmethod
    def __init__(self, terms: Any, state: Tensor, block: Multipliers) -> None: ...

    def resumed(self, state: Tensor, block: Multipliers) -> Shares:
        """The same cuts with other variables, for other multipliers of the block."""
        return type(self)(self.terms, state, block)

    @abstractmethod
    def suggest(self, weight: Tensor) -> Any:
        """What the ``terms`` are to pull, for these coefficients on ``z``."""

    @abstractmethod
    def forward(self, earlier: dict[int, Tensor], x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """``z`` on the mixture of its line and its cuts, and the gradient in ``state``."""

    @abstractmethod
    def project(self) -> None:
        """Puts ``state`` back within its limits."""


def _relaxed(block: Multipliers) -> Tensor:
    assert isinstance(block, Triangles)
    return block.free


class SparseShares(Shares):
    """Cuts that all rows of one image have in common, with one variable each."""

    terms: CutTerms

    def __init__(self, terms: CutTerms, state: Tensor, block: Multipliers) -> None:
        self.terms, self.state = terms, state
        self._free = _relaxed(block).index_select(1, terms.lead).neg()
        self._neurons = _relaxed(block).shape[1]

    @staticmethod
    def fresh(terms: CutTerms, rows: int, block: Multipliers) -> SparseShares:
        return SparseShares(terms, terms.limits.new_zeros(*terms.limits.shape, rows), block)

    def suggest(self, weight: Tensor) -> Tensor:
        self.weight = weight
        self._pull = weight.index_select(1, self.terms.lead).mul_(self._free).relu_()
        return self._pull * self.state

    def forward(self, earlier: dict[int, Tensor], x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        terms = self.terms
        excess = terms.matrix.times(torch.cat([*(earlier[j] for j in terms.sources), x, z], 1))
        excess = excess.sub_(terms.limits[..., None]).mul_(self._pull.sign())
        return z.index_add(1, terms.lead, excess * self.state, alpha=-1), excess.mul_(self._pull)

    def project(self) -> None:
        self.state = self.state.clamp_(0, 1)
        if self.terms.shared:
            total = self.state.new_zeros(1, self._neurons, self.state.shape[2])
            total = total.index_add_(1, self.terms.lead, self.state).clamp_(min=1)
            self.state = self.state.div_(total.index_select(1, self.terms.lead))


class FanInShares(Shares):
    """Each row's own cuts over the neurons' inputs: a share for each neuron, and then the point.

    A share runs from -1 to 1 as the point does.
    """

    terms: FanInCuts
    pace = 2.5

    def __init__(self, terms: FanInCuts, state: Tensor, block: Multipliers) -> None:
        self.terms, self.state, self._free = terms, state, _relaxed(block) / -2
        self._sizes = [terms.reach.shape[1], terms.radius.shape[1]]

    @staticmethod
    def fresh(terms: FanInCuts, rows: int, block: Multipliers) -> FanInShares:
        """A cut's first share is larger, the nearer the box comes to the neuron's own bounds."""
        state = torch.cat([2 * terms.fill - 1, torch.zeros_like(terms.radius)], 1)
        return FanInShares(terms, state.expand(-1, -1, rows).clone(), block)

    @property
    def choice(self) -> Tensor:
        return parts(self.state, self._sizes, 1)[1]

    def suggest(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        share, point = parts(self.state, self._sizes, 1)
        self.weight, self._pull, self._share = weight, (weight * self._free).relu_(), share + 1
        self._multipliers = self._pull * self._share
        return self._multipliers, point

    def forward(self, earlier: dict[int, Tensor], x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        terms, links = self.terms, self.terms.links
        moved = torch.cat([earlier[j] for j in links.sources], 1).sub_(terms.middle)
        twice_y = (x - terms.kink).add_(terms.reach).sub_(links.sizes.times(moved * terms.point))
        x = x + terms.below
        excess = (z - terms.alpha * x).addcmul_(terms.half_beta, twice_y, value=-1)
        # How fast the cut falls as its kink rises, in units of half of beta.
        fall = 1 - torch.where(
            terms.kink > 0,
            (2 * x - twice_y) / (terms.kink + terms.below),
            twice_y / (terms.above - terms.kink),
        )
        on_point = links.weights_transposed.times(
            fall.mul_(terms.half_beta).mul_(self._multipliers)
        )
        on_point = on_point.mul_(terms.radius).addcmul_(moved, terms.flow)
        gradient = torch.cat([excess.mul_(self._pull.sign()) * self._pull, on_point], 1)
        return torch.addcmul(z, excess, self._share, value=-0.5), gradient

    def project(self) -> None:
        self.state = self.state.clamp_(-1, 1)


class WindowShares(Shares):
    """Each row's own cuts over the windows of a maximum: a share for each, and then its level."""

    terms: WindowCuts

    def __init__(self, terms: WindowCuts, state: Tensor, block: Multipliers) -> None:
        self.terms, self.state, self._free = terms, state, -_relaxed(block)

    @staticmethod
    def fresh(terms: WindowCuts, rows: int, block: Multipliers) -> WindowShares:
        batch, windows, _ = terms.span.shape
        return WindowShares(terms, terms.span.new_full((batch, 2 * windows, rows), 0.5), block)

    @property
    def choice(self) -> Tensor:
        return halves(self.state, 1)[1]

    def suggest(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        share, level = halves(self.state, 1)
        self.weight, self._pull = weight, (weight * self._free).relu_()
        return self._pull * share, level

    def forward(self, earlier: dict[int, Tensor], x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        terms, share, values = self.terms, halves(self.state, 1)[0], {**earlier, self.terms.k: z}
        risen = terms.taps.outputs(values).reshape(terms.slopes.shape) - terms.lower
        excess = terms.tops.outputs(values) - terms.level - (terms.slopes * risen).sum(2)
        excess = excess.mul_(self._pull.sign())
        on_level = (terms.slopes.sign() * terms.inverse).mul_(risen).sum(2).sub_(1).mul_(share)
        gradient = torch.cat([excess * self._pull, on_level.mul_(self._pull)], 1)
        return torch.addcmul(z, excess, share, value=-1), gradient

    def project(self) -> None:
        self.state = self.state.clamp_(0, 1)


def fresh_shares(terms: Any, rows: int, block: Multipliers) -> Shares:
    if isinstance(terms, FanInCuts):
        return FanInShares.fresh(terms, rows, block)
    kind = WindowShares if isinstance(terms, WindowCuts) else SparseShares
    return kind.fresh(terms, rows, block)
