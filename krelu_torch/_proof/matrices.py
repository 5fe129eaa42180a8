"""The affine map multiplied out into matrices, for problems that are swept many times."""

from __future__ import annotations

import copy
import math
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._bounds import Bounds
from .._graph.graph import Graph
from .._layers.rows import Rows
from .._resources import Budget
from .._rounding import gamma, grown, tiny
from .._tensors import array, converted, slices
from .errors import FEW, scaled
from .maps import INPUT, Activate, Added, AffineMap, GraphMap, Relax, dot
from .walking import pull_back

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A sparse product is as fast as a dense one when this share of the entries is not zero.
_SPARSE_SHARE, _LEAST_SPARSE = 0.25, 1 << 14


class SparseMatrix(NamedTuple):
    """Rows one after another: where each ``starts`` among the ``entries`` and their ``columns``.

    For a batch, each image's rows and columns follow those of the one before.
    """

    columns: Tensor
    starts: Tensor
    entries: Tensor

    @staticmethod
    def of(matrix: csr_array, like: Tensor) -> SparseMatrix:
        columns, starts = (
            torch.from_numpy(places.astype(np.int64)).to(like.device)
            for places in (matrix.indices, matrix.indptr[:-1])
        )
        return SparseMatrix(
            columns, starts, converted(torch.from_numpy(matrix.data), like.dtype, like.device)
        )

    def times(self, x: Tensor) -> Tensor:
        rows = F.embedding_bag(
            self.columns, x.flatten(0, 1), self.starts, mode="sum", per_sample_weights=self.entries
        )
        return rows.reshape(len(x), -1, x.shape[2])


class Matrix:
    """``[batch, outputs, inputs]``, multiplied as a sparse matrix where that is faster."""

    def __init__(self, dense: Tensor) -> None:
        self.dense = dense
        self._sparse: SparseMatrix | None = None
        if dense.device.type == "cpu" and dense[0].numel() > _LEAST_SPARSE:
            mask = dense != 0
            if int(mask.sum()) < _SPARSE_SHARE * dense.numel():
                image, row, column = slices(mask.nonzero(), 1)
                counts = mask.sum(2).flatten()
                columns, starts = image * dense.shape[2] + column, counts.cumsum(0) - counts
                self._sparse = SparseMatrix(columns, starts, dense[image, row, column])

    def __abs__(self) -> Matrix:
        sizes = copy.copy(self)
        sizes.dense = self.dense.abs()
        sizes._sparse = self._sparse and self._sparse._replace(entries=self._sparse.entries.abs())
        return sizes

    @property
    def cost(self) -> float:
        """About what a product takes, in entries of a sparse matrix."""
        if self._sparse is None:
            return _SPARSE_SHARE * self.dense.numel()
        return len(self._sparse.entries)

    def on_host(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | np.ndarray:
        """The one image's matrix in float64, as scipy's ``csr_array`` takes it."""
        if self._sparse is None:
            return array(self.dense)
        columns, starts, entries = (part.numpy() for part in self._sparse)
        return entries.astype(np.float64), columns, np.append(starts, len(entries))

    def times(self, x: Tensor, plus: Tensor | None = None) -> Tensor:
        """The product, added in place to ``plus``."""
        if self._sparse is None:
            return self.dense @ x if plus is None else plus.baddbmm_(self.dense, x)
        return self._sparse.times(x) if plus is None else plus.add_(self._sparse.times(x))


class Basis(NamedTuple):
    """The ``live`` neurons of the node ``hub``, which all paths go through, from the input."""

    hub: int
    live: Tensor
    matrix: Matrix
    transposed: Matrix


def _basis(walk: GraphMap) -> Basis | None:
    """The first layer's, if a sweep is clearly cheaper through it."""
    if not walk.blocks:
        return None
    first, hub, graph = walk.blocks[0], walk.sources[0], walk.graph
    later = enumerate(graph.nodes[hub + 1 :], hub + 1)
    if any(min(node.inputs) <= hub for index, node in later if index != first.node):
        return None

    def rows_of(neurons: Tensor) -> Tensor:
        units = F.one_hot(neurons, graph.nodes[hub].size).to(walk.unit.dtype)
        start = Rows(units.reshape(*units.shape[:2], *graph.nodes[hub].shape), slice(None))
        rows = pull_back(graph, {hub: start}, lambda index, rows: None)
        assert rows is not None
        return rows.values.flatten(2) * walk.unit[:, None]

    live = (first.through != 0).to(walk.unit.dtype).flatten(1).scatter(1, first.index, 1.0)
    count, inputs, neurons = max(1, int(live.sum(1).max())), walk.unit.shape[1], sum(walk.sizes)
    live = live.topk(count, 1).indices
    if count * (inputs + neurons) > 0.8 * inputs * neurons:
        # A convolution's basis is sparse, and then costs next to nothing.
        worth_a_look = 2 * count <= inputs and count * inputs > _LEAST_SPARSE and live.is_cpu
        if not worth_a_look or (rows_of(live[:, :8]) != 0).float().mean() > _SPARSE_SHARE / 8:
            return None
    matrix = rows_of(live)
    return Basis(hub, live, Matrix(matrix), Matrix(matrix.mT.contiguous()))


class MatrixMap(AffineMap):
    """A ``GraphMap`` multiplied out, so that a sweep touches only the neurons of the blocks.

    ``links[k][j]`` takes block j's ``z`` to block k's ``x``, and ``links[k][-1]`` takes the start.
    That is the input, or ``basis @ input`` if the first layer's live neurons are fewer.
    """

    def __init__(self, walk: GraphMap, budget: Budget, first: Basis | None = None) -> None:
        super().__init__(walk.graph, walk.region, walk.blocks)
        self.offsets, self._walk, self._budget = walk.offsets, walk, budget
        self.errors, self.floor = list(walk.errors), walk.floor
        #: The size of the start, and what underflow has cost it.
        self.start_size, self._start_floor = torch.ones_like(self.unit), 0.0 * self.floor[:, None]
        if not self.region.is_box:
            self.start_size = torch.maximum(*self.region.room).flatten(1)
        self.links: dict[int, dict[int, Matrix]] = {}
        self._transposes: dict[int, dict[int, Matrix]] = {}
        self.basis: Matrix | None = None
        self.first = first or _basis(walk)
        self._hub = self.first.hub if self.first else 0
        if self.first is not None:
            self.basis, self._basis_transposed = self.first.matrix, self.first.transposed
            size = dot(self.start_size, self._basis_transposed.dense.abs())
            self._start_floor = self.floor[:, None]
            self.start_size = grown(size, self.unit.shape[1]) + self._start_floor
        underflow = gamma(2 * sum(self.sizes) + FEW, self.unit.dtype) * self.start_size.sum(1)
        self.floor = self.floor + underflow * tiny(self.unit.dtype)

    def prepare(self, stop: int) -> None:
        """Multiplies out the links that a sweep from block ``stop`` needs."""
        for k in [*self.upstream[stop], stop]:
            if k not in self.links:
                size = self._budget.fit(len(self.region) * self._walk.width(k), self.unit)
                pieces = self._budget.pieces(self.sizes[k], size, partial(self._piece, k))
                joined = {j: torch.cat([p[j] for p in pieces], 2) for j in (pieces or [{}])[0]}
                losses = joined.pop(k, None)
                joined = {j: matrix for j, matrix in joined.items() if matrix.numel()}
                if losses is not None:
                    self.errors[k] = self._errors(k, joined, losses[:, 0])
                self._transposes[k] = {j: Matrix(m) for j, m in joined.items()}
                self.links[k] = {j: Matrix(m.mT.contiguous()) for j, m in joined.items()}

    def ending_at(self, node: int, entries: Tensor) -> MatrixMap:
        """The same map, with ``entries`` ``[batch, count]`` of a node as its outputs."""
        view, walk, last = copy.copy(self), self._walk.ending_at(node, entries), len(self.blocks)
        view._walk, view.offsets, view.errors = (
            walk,
            walk.offsets,
            [*self.errors[:last], walk.errors[last]],
        )
        view.sources, view.sizes, view.upstream = walk.sources, walk.sizes, walk.upstream
        view.links, view._transposes = (
            {k: own for k, own in table.items() if k != last}
            for table in (self.links, self._transposes)
        )
        view.prepare(last)
        return view

    def from_outputs(self, weight: Tensor) -> Added:
        """From coefficients on the outputs, to those on what they are linked to."""
        return {j: link.times(weight) for j, link in self._transposes[len(self.blocks)].items()}

    def outputs(self, values: dict[int, Tensor]) -> Tensor:
        links = self.links[len(self.blocks)].items()
        return sum((link.times(values[j]) for j, link in links), self.offsets[-1][..., None])

    def cost(self, stop: int) -> float:
        """What a sweep from block ``stop`` takes for a row, in entries of a sparse matrix."""
        links = [link for k in (*self.upstream[stop], stop) for link in self.links[k].values()]
        return sum(link.cost for link in [*links, self.basis] if link is not None)

    def fan_in(self, k: int) -> dict[int, Matrix]:
        """Block k's links from the sources that lie in the smallest box, in their order."""
        self.prepare(k)
        if k == 0 and self.basis is not None and self.region.is_box:
            return {INPUT: self._first_from_input}
        return dict(sorted(self.links[k].items()))

    @cached_property
    def _first_from_input(self) -> Matrix:
        """The first block's link only picks rows of the basis, so the product is exact."""
        assert self.basis is not None
        return Matrix(self.links[0][-1].dense @ self.basis.dense)

    def box(self, j: int) -> Bounds:
        """Bounds on block j's ``z``, on the start, or on the ``INPUT`` from a box."""
        if j >= 0 and self.blocks[j].fans is None:
            return Bounds(torch.zeros_like(self.blocks[j].reach), self.blocks[j].reach)
        size = torch.ones_like(self.unit) if j == INPUT else self.start_size
        size = size if j < 0 else self.blocks[j].reach
        return Bounds(-size, size)

    def terms(self, k: int, j: int = -1) -> int:
        """The terms in one sum on the way from block k to block j, or to the input."""
        through_basis = self.start_size.shape[1] if j < 0 and self.basis is not None else 0
        # Each block on the way adds its own product, and those of up to three kinds of cuts.
        return sum(self.sizes[j + 1 : k + 1]) + 4 * (k - j) + through_basis

    def _errors(self, k: int, transposes: dict[int, Tensor], losses: Tensor) -> Tensor:
        """The walk's errors, those of multiplying out, and those of every later product."""
        total, dtype = self._walk.errors[k] + losses + self.floor[:, None], losses.dtype
        for j, matrix in transposes.items():
            share = gamma(self.terms(k, j) + FEW, dtype)
            if j < 0:
                error = scaled(self.start_size, share) + self._start_floor
            else:
                error = scaled(self.blocks[j].reach, share)
            total = total + grown(dot(error, matrix.abs()), matrix.shape[1])
        return grown(total, self.sizes[k] + len(self.sizes) + FEW)

    def _piece(self, k: int, rows: slice) -> dict[int, Tensor]:
        """Some columns of block k's transposed links. Under ``k`` itself is what they have lost."""
        found = {}

        def note(j: int, on_z: Tensor) -> Tensor:
            found[j] = on_z
            return torch.zeros_like(on_z)

        every = torch.arange(self.sizes[k], device=self.unit.device)
        units = (every[:, None] == every[rows]).to(self.unit.dtype).expand(len(self.region), -1, -1)
        start, losses = self._walk.pull(k, units, note, self._hub)
        found[k] = sum(losses, torch.zeros_like(start[:, 0]))[:, None]
        if self.first is None:
            found[-1] = start * self.unit[..., None]
        else:
            found[-1] = start.gather(1, self.first.live[..., None].expand(-1, -1, start.shape[2]))
        return found

    def width(self, stop: int) -> int:
        return max(self.unit.shape[1], *self.sizes[: stop + 1])

    def backward(
        self, stop: int, objective: Tensor, relax: Relax, added: Added | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        self.prepare(stop)
        weights = {} if added is None else added
        on_x = objective
        for k in [stop, *reversed(self.upstream[stop])]:
            if k != stop and self.sizes[k]:
                on_x = relax(k, weights.pop(k))
            for j, matrix in self._transposes[k].items():
                weights[j] = matrix.times(on_x, weights.get(j))
        if self.basis is None:
            return weights[-1], []
        return self._basis_transposed.times(weights[-1], weights.get(INPUT)), []

    def forward(self, stop: int, start: Tensor, activate: Activate) -> None:
        values = {-1: start}
        for k in self.upstream[stop]:
            if self.sizes[k]:
                x = self.links[k][-1].times(start).add_(self.offsets[k][..., None])
                for j, matrix in self.links[k].items():
                    x = x if j < 0 else matrix.times(values[j], x)
                values[k] = activate(k, x)

    def start(self, step: Tensor) -> Tensor:
        return step if self.basis is None else self.basis.times(step)


def matrix_elements(graph: Graph, neurons: int) -> int:
    """About how many numbers a ``MatrixMap`` holds for one image."""
    return (neurons + graph.nodes[-1].size) * (2 * math.prod(graph.nodes[0].shape) + neurons)
