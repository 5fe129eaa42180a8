"""Cuts that separation has found, which all rows of one image have in common."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from krelu_torch._base.tensors import converted
from krelu_torch._proof.cuts.sparse import Inequalities, SparseConstraints, Variables

from ..ascent.adam import Adam
from ..ascent.cuts import Cuts

# An entry of a sparse matrix takes as long as so many of a dense one.
_FOR_AN_ENTRY = 4


class SparseCuts(Cuts):
    """The first of them start from this ``theta``, and the others from zero."""

    constraints: SparseConstraints
    rank = 2

    def __init__(self, cuts: Inequalities, theta: np.ndarray | None = None) -> None:
        own, start = SparseConstraints(cuts), np.zeros(len(cuts))
        if theta is not None:
            start[: len(theta)] = theta
        like = own.limits
        state = converted(torch.from_numpy(start), like.dtype, like.device)
        super().__init__(own, state[None, :, None])
        self._lead = torch.from_numpy(cuts.lead).to(like.device)
        self._shared_leads = len(np.unique(cuts.lead)) < len(cuts)
        self.products = 2 * _FOR_AN_ENTRY * cuts.matrix.nnz

    def of_leads(self, values: Tensor) -> Tensor:
        return values.index_select(1, self._lead)

    def advance(self, earlier: dict[int, Tensor], x: Tensor, z: Tensor, adam: Adam) -> Tensor:
        own = self.constraints
        value = own.matrix.times(torch.cat([*(earlier[j] for j in own.sources), x, z], 1))
        change = self.advance_theta(value, own.limits[..., None], adam)
        if self._shared_leads:
            # A neuron's cuts take no more than its whole weight together.
            total = torch.zeros_like(z).index_add_(1, self._lead, self.theta).clamp_(min=1)
            self.theta.div_(self.of_leads(total))
        return z.index_add_(1, self._lead, change)

    def for_lp(self, variables: Variables, row: int, lead: np.ndarray) -> Inequalities:
        return self.constraints.inequalities
