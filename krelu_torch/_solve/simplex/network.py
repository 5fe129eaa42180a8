"""One row of a small relaxation, as plain arrays on the host."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from krelu_torch._base.tensors import array
from krelu_torch._proof.dual.targets import Targets
from krelu_torch._proof.relaxation.layout import INPUT

# A sum counts as zero if it is below this part of its terms.
_CANCELLED = 1e-5
# The dual function's own sums have about so many roundings beside one for each term.
_ROUNDINGS = 32


class Estimate(NamedTuple):
    """About what the dual function gives for some multipliers, with its rounding taken off."""

    bound: float
    #: What the bound would lose without each neuron's split.
    savings: np.ndarray
    #: On each neuron's ``z``.
    weights: np.ndarray


class FlatNetwork:
    """With ``v`` for the inputs in their unit, followed by all ``z = relu(x)``, the row is

        cost . v + constant,    where    x = offsets + links v,    lower <= x <= upper.

    Neurons are counted through all blocks.
    """

    @np.errstate(all="ignore")
    def __init__(self, target: Targets) -> None:
        relaxation, affine, stop = target.relaxation, target.relaxation.map, target.stop
        affine.prepare(stop)
        blocks = {i: relaxation.blocks[i] for i in relaxation.before(stop)}
        self.inputs, self.sizes = affine.unit.shape[1], {i: own.size for i, own in blocks.items()}
        widths = {INPUT: self.inputs, **self.sizes}

        def links_to(i: int) -> sparse.csr_array:
            found = affine.walk.links_to(i, 0)[0]
            return sparse.hstack(
                [
                    found[key].on_host() if key in found else sparse.csr_array((affine.sizes[i], n))
                    for key, n in widths.items()
                ],
                format="csr",
            )

        self.links = sparse.csr_array(sparse.vstack([links_to(i) for i in blocks], format="csr"))
        self._transposed = sparse.csr_array(self.links.T)
        self.offsets = np.concatenate([array(affine.offsets[i]) for i in blocks])
        self.errors = np.concatenate([array(affine.errors[i]) for i in blocks])
        self.lower = np.concatenate([array(own.lower) for own in blocks.values()]).clip(max=0)
        self.upper = np.concatenate([array(own.upper) for own in blocks.values()]).clip(min=0)
        self.width = self.upper - self.lower
        #: The height of each chord over the kink.
        self.intercept = -self.lower * self.upper / np.where(self.width > 0, self.width, 1)
        row = array(target.coefficients())[:, 0]
        self.cost = row @ links_to(stop)
        self.constant = row @ array(affine.offsets[stop]) - abs(row) @ array(affine.errors[stop])
        self._relative = torch.finfo(affine.unit.dtype).eps * (len(self.cost) + _ROUNDINGS)

    def __len__(self) -> int:
        return len(self.offsets)

    @property
    def is_finite(self) -> bool:
        own = self.links.data, self.offsets, self.errors, self.lower, self.upper, self.cost
        return all(np.isfinite(part).all() for part in (*own, self.constant))

    @cached_property
    def harm(self) -> np.ndarray:
        """How fast the row can fall as each ``z`` rises, whatever the later neurons' slopes.

        Where that is zero, as for the ReLUs of a maximum of rows, the LP is exact without a split.
        """
        least, most, size, end = self.cost.copy(), self.cost.copy(), abs(self.cost), len(self)
        for count in reversed(self.sizes.values()):
            links, own = self.links[end - count : end].T, slice(end - count, end)
            low, high = least[self.inputs :][own].clip(max=0), most[self.inputs :][own].clip(min=0)
            middle, radius = links @ (high + low) / 2, abs(links) @ (high - low) / 2
            least, most = least + middle - radius, most + middle + radius
            size, end = size + radius, end - count
        return np.where(least < -_CANCELLED * size, -least, 0)[self.inputs :]

    @property
    def splittable(self) -> int:
        """How many neurons may need a split."""
        return int(np.count_nonzero(self.harm))

    def estimate(self, on_x: np.ndarray, signs: np.ndarray, *, with_row: bool = True) -> Estimate:
        """The formula of ``_proof/dual/relus.py``. Without the row it shows a case to be empty."""
        weights = self._transposed @ on_x + with_row * self.cost
        off = (on_x * self.lower).clip(min=0)
        on = ((on_x - weights[self.inputs :]) * self.upper).clip(min=0)
        free = np.maximum(off, on)
        losses = np.where(signs > 0, on, np.where(signs < 0, off, free))
        lost = abs(weights[: self.inputs]).sum() + losses.sum()
        rounding = abs(on_x) @ self.errors + self._relative * lost
        bound = with_row * self.constant + on_x @ self.offsets - lost - rounding
        return Estimate(float(bound), free - losses, weights[self.inputs :])
