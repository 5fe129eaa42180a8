"""The multipliers of a block's cuts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .multipliers import Multipliers, Triangles

if TYPE_CHECKING:
    from .._proof.cuts import CutTerms


class Shares:
    """``state`` ``[1, cuts, rows]`` is the share of its lead's weight that each cut takes over.

    So a multiplier follows that weight from one node of a search to the next, and a cut that has
    replaced the chord sits at a limit, not at a kink. A split neuron's cuts are idle.
    """

    def __init__(self, terms: CutTerms, state: Tensor, block: Multipliers) -> None:
        assert isinstance(block, Triangles)
        free = block.free
        self.terms, self.state = terms, state
        self._free = free.index_select(1, terms.lead).neg()
        self._neurons = free.shape[1]

    def suggest(self, weight: Tensor) -> Tensor:
        self.weight = weight
        self._pull = weight.index_select(1, self.terms.lead).mul_(self._free).relu_()
        return self._pull * self.state

    def forward(self, earlier: dict[int, Tensor], x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """``z`` on the mixture of its line and its cuts, and the gradient in ``state``."""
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
