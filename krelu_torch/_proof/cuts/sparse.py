"""Cuts that are written out as a sparse matrix, for a block of ReLUs of one image.

Any coefficients ``a`` may be suggested for a cut ``a . variables <= limit``. Its limit is always
computed here, as the most that they reach on a box or on a group's vertices. Such cuts are made on
the host in float64, where the LP takes them too. The dual gets a copy on the device.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import sparse
from torch import Tensor

from krelu_torch._base.rounding import gamma, rounded_up, tiny
from krelu_torch._base.tensors import array, converted, parts

from ..dual.constraints import Coefficients, Constraints, CutChoice
from ..dual.groups import Groups
from ..dual.terms import Constant
from ..intervals import FEW
from ..relaxation.maps import cut_roundings, dot
from ..relaxation.relaxation import Relaxation


class Variables:
    """What block i's cuts may read: the variables before it, then its own ``x`` and ``z``.

    ``sources`` names the first of these as the map does. All lie between ``lower`` and ``upper``.
    """

    def __init__(self, relaxation: Relaxation, i: int) -> None:
        self.relaxation, self.map, self.block = relaxation, relaxation.map, i
        block = relaxation.blocks[i]
        assert block.is_hinge and len(relaxation.region) == 1
        self.sources = list(self.map.variables(i))
        lower, upper = zip(*map(relaxation.box, self.sources), strict=True)
        self.widths = [size.shape[1] for size in upper] + [block.size] * 2
        self.lower = array(torch.cat([*lower, block.lower, torch.zeros_like(block.reach)], 1))
        self.upper = array(torch.cat([*upper, block.upper, block.reach], 1))
        self.size = np.maximum(-self.lower, self.upper)
        #: The columns of the block's first ``x`` and first ``z``.
        self.x, self.z = len(self.size) - 2 * block.size, len(self.size) - block.size

    def _check_same(self, other: Relaxation, i: int) -> None:
        if i != self.block or other._numberings[i] is not self.relaxation._numberings[i]:
            raise ValueError("these cuts are on other variables")

    @cached_property
    def links(self) -> sparse.csr_array:
        """The block's ``x`` from the variables before it, as its ``fan_in`` has it."""
        matrices, rows = self.map.fan_in(self.block).links.matrices, self.widths[-1]
        each = zip([*self.sources, None], [*self.widths[:-2], 2 * rows], strict=True)
        return sparse.hstack(
            [
                matrices[key].on_host() if key in matrices else sparse.csr_array((rows, width))
                for key, width in each
            ],
            "csr",
        )

    def of_groups(self, groups: Groups, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some groups' columns ``[groups, 2 k]``, and the values of those at each vertex."""
        groups.check_on(self.relaxation.blocks[self.block])
        members, vertices = groups.members.cpu().numpy()[0, which], array(groups.vertices)[which]
        columns = np.concatenate([self.x + members, self.z + members], 1)
        return columns, np.concatenate([vertices, np.maximum(vertices, 0)], 2)

    def most(self, rows: sparse.csr_array) -> np.ndarray:
        """The most that these rows reach on the variables' box."""
        middle, radius = (self.upper + self.lower) / 2, (self.upper - self.lower) / 2
        return np.asarray(rows @ middle + abs(rows) @ radius)

    def error(self, rows: sparse.csr_array, count: int, dtype: torch.dtype) -> np.ndarray:
        """How far the rows' values move if each coefficient is rounded ``count`` times."""
        underflow = tiny(dtype) * (1 + gamma(count, dtype) * self.size.sum())
        return np.asarray(2 * gamma(count, dtype) * (abs(rows) @ self.size) + underflow)


@dataclass(frozen=True, eq=False)
class Inequalities:
    """``matrix @ variables <= limits``. Each bounds the ``z`` of its ``lead`` neuron from above."""

    variables: Variables
    matrix: sparse.csr_array
    limits: np.ndarray
    lead: np.ndarray

    def __len__(self) -> int:
        return len(self.limits)

    def __getitem__(self, rows: np.ndarray) -> Inequalities:
        return Inequalities(self.variables, self.matrix[rows], self.limits[rows], self.lead[rows])

    def __add__(self, other: Inequalities) -> Inequalities:
        self.variables._check_same(other.variables.relaxation, other.variables.block)
        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        limits = np.concatenate([self.limits, other.limits])
        return Inequalities(self.variables, matrix, limits, np.concatenate([self.lead, other.lead]))

    def excess(self, point: np.ndarray) -> np.ndarray:
        """By how much a point violates each."""
        return np.asarray(np.nan_to_num(self.matrix @ point - self.limits, nan=-1.0))

    def merged(self, weights: np.ndarray) -> Inequalities:
        """One cut for each lead, in their order: the sum of its cuts with these weights."""
        lead, row = np.unique(self.lead, return_inverse=True)
        places = (row, np.arange(len(self)))
        mixing = sparse.csr_array((np.maximum(weights, 0), places), (len(lead), len(self)))
        error = self.variables.error(self.matrix, len(self) + FEW, torch.float64)
        error += 2 * gamma(len(self) + FEW, torch.float64) * np.abs(self.limits)
        return Inequalities(
            self.variables, mixing @ self.matrix, mixing @ (self.limits + error), lead
        )


def box_cuts(variables: Variables, lead: np.ndarray, slopes: sparse.csr_array) -> Inequalities:
    """``z <= slopes . variables + limit``, on the box of the variables that ``x`` is a sum of.

    The ReLU is the larger of 0 and ``x``, so the limit is the larger of two linear maxima.
    """
    lead, slopes = lead % variables.widths[-1], slopes.astype(np.float64)
    links, affine, i = variables.links[lead], variables.map, variables.block
    offsets, errors = (array(own)[lead] for own in affine.fan_in(i)[1:])
    limits = np.maximum(variables.most(-slopes), variables.most(links - slopes) + offsets + errors)
    count = len(variables.size) + FEW
    limits += variables.error(abs(links) + abs(slopes), count, torch.float64)
    limits += gamma(FEW, torch.float64) * (np.abs(offsets) + errors)
    own = (np.ones(len(lead)), (np.arange(len(lead)), variables.z + lead))
    return Inequalities(variables, sparse.csr_array(own, slopes.shape) - slopes, limits, lead)


def group_cuts(
    variables: Variables, groups: Groups, which: np.ndarray, normals: np.ndarray, lead: np.ndarray
) -> Inequalities:
    """``normals . (x, z) <= limit`` on the members of some groups, by their vertices."""
    columns, lifted = variables.of_groups(groups, which)
    normals, width = np.reshape(normals, columns.shape).astype(np.float64), columns.shape[1]
    error = gamma(width + FEW, torch.float64) * (np.abs(lifted) @ np.abs(normals)[..., None])
    limits = (lifted @ normals[..., None] + error).max((1, 2), initial=-np.inf)
    starts = np.arange(len(columns) + 1) * width
    shape = (len(columns), len(variables.size))
    matrix = sparse.csr_array((normals.ravel(), columns.ravel(), starts), shape)
    return Inequalities(variables, matrix, limits, lead)


def written_out(
    variables: Variables, cuts: Constraints, parameters: Tensor, lead: np.ndarray
) -> Inequalities:
    """The cuts ``lead`` of a family, which one row's ``parameters`` ``[1, count, 1]`` pick."""
    if cuts.block != variables.block or not cuts.holds_on(variables.relaxation):
        raise ValueError("these cuts are on other variables")
    like, constant = variables.map.unit, Constant([], [])
    every = torch.arange(cuts.count, device=like.device)[:, None]
    units = (every == torch.from_numpy(lead).to(like.device)).to(like.dtype)[None]
    choice = CutChoice(units, parameters.expand(-1, -1, len(lead)))
    earlier, on_x, on_z = cuts.weighted(choice, units, constant)
    widths = zip(variables.sources, variables.widths, strict=False)
    read = [earlier.pop(j, units.new_zeros(1, width, len(lead))) for j, width in widths]
    assert not earlier
    matrix = array(torch.cat([*read, on_x, on_z], 1)).T
    terms = np.stack([*(-array(term) for term in constant.terms), *map(array, constant.losses)])
    limits = terms.sum(0) + gamma(len(terms) + FEW, torch.float64) * np.abs(terms).sum(0)
    return Inequalities(variables, sparse.csr_array(matrix), limits, lead)


class SparseMatrix(NamedTuple):
    """Rows one after another: where each ``starts`` among the ``entries`` and their ``columns``."""

    columns: Tensor
    starts: Tensor
    entries: Tensor

    @staticmethod
    def of(matrix: sparse.csr_array, like: Tensor) -> SparseMatrix:
        columns, starts = (
            torch.from_numpy(places.astype(np.int64)).to(like.device)
            for places in (matrix.indices, matrix.indptr[:-1])
        )
        entries = converted(torch.from_numpy(matrix.data), like.dtype, like.device)
        return SparseMatrix(columns, starts, entries)

    def times(self, x: Tensor) -> Tensor:
        """For the one image's ``[1, inputs, rows]``."""
        return F.embedding_bag(
            self.columns, x[0], self.starts, mode="sum", per_sample_weights=self.entries
        )[None]


class SparseConstraints(Constraints):
    """Inequalities on the device. The ``limits`` have room for every rounding on the way back.

    ``sources`` are those that they read. ``matrix`` has only their columns, and ``x`` and ``z``.
    """

    def __init__(self, cuts: Inequalities) -> None:
        variables, like, self.inequalities = cuts.variables, cuts.variables.map.unit, cuts
        super().__init__(variables.relaxation, variables.block, len(cuts))
        ends = np.cumsum(variables.widths)
        read = np.isin(
            np.arange(len(ends)), np.searchsorted(ends, np.unique(cuts.matrix.indices), "right")
        )
        read[-2:] = True
        self.sources = [j for j, used in zip(variables.sources, read, strict=False) if used]
        self._widths = [width for width, used in zip(variables.widths, read, strict=True) if used]
        place = np.cumsum(np.repeat(read, variables.widths)) - 1
        entries = (cuts.matrix.data, place[cuts.matrix.indices], cuts.matrix.indptr)
        matrix = sparse.csr_array(entries, (len(cuts), sum(self._widths)))
        self.matrix = SparseMatrix.of(matrix, like)
        self._transposed = SparseMatrix.of(matrix.T.tocsr(), like)
        # A coefficient is summed over the cuts, and with those of other blocks.
        readers = np.bincount(cuts.matrix.indices, minlength=1).max()
        count = readers + cut_roundings(variables.block)
        limits = cuts.limits + variables.error(cuts.matrix, int(count) + FEW, like.dtype)
        limits += 2 * gamma(len(cuts) + FEW, like.dtype) * np.abs(limits)
        self.limits = rounded_up(torch.from_numpy(limits), like.dtype).to(like.device)[None]
        # What the coefficients can lose to underflow, however small the multipliers are.
        self._floor = tiny(like.dtype) * (1 + gamma(int(count), like.dtype) * variables.size.sum())

    def _weighted(self, choice: CutChoice, constant: Constant) -> Coefficients:
        multipliers = choice.multipliers.relu()
        constant.terms.append(-dot(self.limits, multipliers))
        constant.losses.append(torch.full_like(constant.terms[-1], self._floor))
        *earlier, on_x, on_z = parts(self._transposed.times(multipliers), self._widths, 1)
        return Coefficients(dict(zip(self.sources, earlier, strict=True)), on_x, on_z)
