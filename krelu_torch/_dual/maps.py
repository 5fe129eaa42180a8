"""The affine part of the relaxed problem: each block's ``x`` from the input and earlier ``z``.

Tensors here are ``[batch, neurons, rows]``. Blocks are numbered in order, and the number after the
last stands for the network's outputs. The input counts from the region's centre.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .._bounds import Bounds
from .._graph.graph import Graph
from .._layers.rows import Rows
from .._propagation.substitution import pull_back
from .._regions import InputSet, steepest_descent
from .._resources import Budget
from .._tensors import slices
from .blocks import Block

#: Takes a block's number and the coefficients on its ``z``, and gives those on its ``x``.
Relax = Callable[[int, Tensor], Tensor]
#: Takes a block's number and its ``x``, and gives its ``z``.
Activate = Callable[[int, Tensor], Tensor]


class AffineMap(ABC):
    """``offsets[k]`` is block k's ``x`` ``[batch, neurons]`` at the centre, all ``z`` zero."""

    offsets: list[Tensor]

    def __init__(self, graph: Graph, region: InputSet, blocks: list[Block]) -> None:
        self.graph, self.region, self.blocks = graph, region, blocks
        self.sources = [graph.source(block.node) for block in blocks] + [graph.output]
        self.sizes = [block.size for block in blocks] + [graph.nodes[-1].size]
        #: The blocks on which each block depends.
        self.upstream = [
            [k for k, block in enumerate(blocks) if block.node in ancestors]
            for ancestors in (set(graph.ancestors([source])) for source in self.sources)
        ]
        #: The unit in which each input is measured: a box becomes the cube from -1 to 1.
        self.unit = (region.radius if region.is_box else torch.ones_like(region.center)).flatten(1)

    @abstractmethod
    def width(self, stop: int) -> int:
        """The most numbers that a row takes in any one tensor."""

    @abstractmethod
    def backward(self, stop: int, objective: Tensor, relax: Relax) -> Tensor:
        """From coefficients on block ``stop``'s ``x``, to those on the start of ``forward``."""

    @abstractmethod
    def forward(self, stop: int, start: Tensor, activate: Activate) -> None:
        """Hands the ``x`` of each block before ``stop`` to ``activate``, in order."""

    def lowest(self, weight: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        """The least value ``[batch, rows]`` of what ``backward`` gave, and the start that has it.

        The start comes as a function, as the last step of an ascent has no need of it.
        """
        weight = self.on_input(weight)
        if self.region.is_box:
            return -weight.abs().sum(1), lambda: self._as_start(weight.sign(), -1)
        fall, step = self._descent(weight)
        return -fall, lambda: self._as_start(step, 1)

    def _as_start(self, step: Tensor, sign: int) -> Tensor:
        return step if sign > 0 else step.neg_()

    def minimiser(self, weight: Tensor) -> Tensor:
        """The network's input ``[batch, rows, inputs]`` at which ``lowest`` is reached."""
        step = self._descent(self.on_input(weight))[1].mT
        return self.region.center.flatten(1)[:, None] + step * self.unit[:, None]

    def on_input(self, weight: Tensor) -> Tensor:
        """What ``backward`` gave, as coefficients on the input in its ``unit``."""
        return weight

    def _descent(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        region = self.region
        if region.is_box:
            return weight.abs().sum(1), weight.sign().neg_()
        sides = (region.center - region.lower, region.upper - region.center)
        room = Bounds(*(side.flatten(1)[:, None] for side in sides)) if region.cut else None
        fall, step = steepest_descent(weight.mT, region.eps[:, None, None], region.norm, room)
        return fall, step.mT.contiguous()


class GraphMap(AffineMap):
    """Walks the network's own layers. It needs no memory of its own, so any network fits."""

    def __init__(self, graph: Graph, region: InputSet, blocks: list[Block]) -> None:
        super().__init__(graph, region, blocks)
        self._numbers = {block.node: k for k, block in enumerate(blocks)}
        self.offsets = []

        def note(k: int, x: Tensor) -> Tensor:
            self.offsets.append(x[..., 0])
            return torch.zeros_like(x)

        note(-1, self._walk(len(blocks), torch.zeros_like(self.unit)[..., None], note))

    def width(self, stop: int) -> int:
        return max(node.size for node in self.graph.nodes[: self.sources[stop] + 1])

    def backward(self, stop: int, objective: Tensor, relax: Relax) -> Tensor:
        return self.pull(stop, objective, relax, 0) * self.unit[..., None]

    def pull(self, stop: int, objective: Tensor, relax: Relax, node: int) -> Tensor:
        """Like ``backward``, to the coefficients on a ``node`` that all paths go through."""

        def through(index: int, rows: Rows) -> Rows:
            k = self._numbers[index]
            block, values = self.blocks[k], rows.values.flatten(2)
            places = block.index[:, None].expand(-1, values.shape[1], -1)
            on_z = (values.gather(2, places) * block.gain[:, None]).mT.contiguous()
            values = values * block.through.flatten(1)[:, None]
            values = values.scatter_add_(2, places, relax(k, on_z).mT)
            return rows.holding(values.reshape(rows.values.shape))

        source, values = self.graph.nodes[self.sources[stop]], objective.mT
        if stop < len(self.blocks):
            places = self.blocks[stop].index[:, None].expand_as(values)
            values = values.new_zeros(*values.shape[:2], source.size).scatter_(2, places, values)
        first = Rows(values.reshape(*values.shape[:2], *source.shape), slice(None))
        rows = pull_back(self.graph, {self.sources[stop]: first}, through, node)
        assert rows is not None
        return rows.values.flatten(2).mT

    def forward(self, stop: int, start: Tensor, activate: Activate) -> None:
        self._walk(stop, start, activate)

    def _walk(self, stop: int, start: Tensor, activate: Activate) -> Tensor:
        batch, _, rows = start.shape
        inputs = self.region.center.flatten(1)[:, None] + start.mT * self.unit[:, None]
        values = {0: inputs.reshape(batch * rows, *self.graph.nodes[0].shape)}

        def inputs_of(k: int) -> tuple[Tensor, Tensor]:
            whole = values[self.sources[k]].reshape(batch, rows, -1)
            if k == len(self.blocks):
                return whole, whole.mT
            block = self.blocks[k]
            x = whole.gather(2, block.index[:, None].expand(-1, rows, -1)) - block.knot[:, None]
            return whole, x.mT.contiguous()

        for index in self.graph.ancestors([self.sources[stop]])[1:]:
            node = self.graph.nodes[index]
            if index not in self._numbers:
                values[index] = node.layer.forward(*(values[source] for source in node.inputs))
                continue
            k = self._numbers[index]
            block, (whole, x) = self.blocks[k], inputs_of(k)
            z = activate(k, x).mT * block.gain[:, None]
            whole = block.constant.flatten(1)[:, None] + block.through.flatten(1)[:, None] * whole
            whole = whole.scatter_add_(2, block.index[:, None].expand_as(z), z)
            values[index] = whole.reshape(batch * rows, *node.shape)
        return inputs_of(stop)[1]


class Matrix:
    """``[batch, outputs, inputs]``, multiplied as a sparse matrix where that is faster."""

    def __init__(self, dense: Tensor) -> None:
        self.dense = dense
        self._bags: tuple[Tensor, Tensor, Tensor] | None = None
        if dense.device.type == "cpu" and dense[0].numel() > 1 << 14:
            mask = dense != 0
            if int(mask.sum()) < 0.25 * dense.numel():
                image, row, column = slices(mask.nonzero(), 1)
                counts = mask.sum(2).flatten()
                starts = counts.cumsum(0) - counts
                self._bags = image * dense.shape[2] + column, starts, dense[image, row, column]

    def times(self, x: Tensor, plus: Tensor | None = None) -> Tensor:
        """The product, added in place to ``plus``."""
        if self._bags is None:
            return self.dense @ x if plus is None else plus.baddbmm_(self.dense, x)
        columns, starts, entries = self._bags
        rows = F.embedding_bag(
            columns, x.flatten(0, 1), starts, mode="sum", per_sample_weights=entries
        )
        rows = rows.reshape(len(x), -1, x.shape[2])
        return rows if plus is None else plus.add_(rows)


class MatrixMap(AffineMap):
    """A ``GraphMap`` multiplied out, so that a sweep touches only the neurons of the blocks.

    ``links[k][j]`` takes block j's ``z`` to block k's ``x``, and ``links[k][-1]`` takes the start.
    That is the input, or ``basis @ input`` if the first layer's live neurons are fewer.
    """

    def __init__(self, walk: GraphMap, budget: Budget) -> None:
        super().__init__(walk.graph, walk.region, walk.blocks)
        self.offsets, self._walk, self._budget = walk.offsets, walk, budget
        self.links: dict[int, dict[int, Matrix]] = {}
        self._transposes: dict[int, dict[int, Matrix]] = {}
        self.basis: Matrix | None = None
        self._hub, self._live = self._bottleneck()
        if self._live is not None:
            hub = self.graph.nodes[self._hub]
            units = F.one_hot(self._live, hub.size).to(self.unit.dtype)
            first = Rows(units.reshape(*units.shape[:2], *hub.shape), slice(None))
            rows = pull_back(self.graph, {self._hub: first}, lambda index, rows: None)
            assert rows is not None
            basis = rows.values.flatten(2) * self.unit[:, None]
            self.basis, self._basis_transposed = Matrix(basis), Matrix(basis.mT.contiguous())

    def _bottleneck(self) -> tuple[int, Tensor | None]:
        if not self.blocks:
            return 0, None
        first, hub = self.blocks[0], self.sources[0]
        later = enumerate(self.graph.nodes[hub + 1 :], hub + 1)
        if any(min(node.inputs) <= hub for index, node in later if index != first.node):
            return 0, None
        live = (first.through != 0).to(self.unit.dtype).flatten(1).scatter(1, first.index, 1.0)
        count, inputs, neurons = max(1, int(live.sum(1).max())), self.unit.shape[1], sum(self.sizes)
        if count * (inputs + neurons) > 0.8 * inputs * neurons:
            return 0, None
        return hub, live.topk(count, 1).indices

    def prepare(self, stop: int) -> None:
        """Multiplies out the links that a sweep from block ``stop`` needs."""
        for k in [*self.upstream[stop], stop]:
            if k not in self.links:
                size = self._budget.fit(len(self.region) * self._walk.width(k), self.unit)
                pieces = self._budget.pieces(self.sizes[k], size, lambda rows: self._piece(k, rows))  # noqa: B023
                joined = {j: torch.cat([p[j] for p in pieces], 2) for j in (pieces or [{}])[0]}
                joined = {j: matrix for j, matrix in joined.items() if matrix.numel()}
                self._transposes[k] = {j: Matrix(m) for j, m in joined.items()}
                self.links[k] = {j: Matrix(m.mT.contiguous()) for j, m in joined.items()}

    def _piece(self, k: int, rows: slice) -> dict[int, Tensor]:
        found = {}

        def note(j: int, on_z: Tensor) -> Tensor:
            found[j] = on_z
            return torch.zeros_like(on_z)

        every = torch.arange(self.sizes[k], device=self.unit.device)
        units = (every[:, None] == every[rows]).to(self.unit.dtype).expand(len(self.region), -1, -1)
        start = self._walk.pull(k, units, note, self._hub)
        if self._live is None:
            found[-1] = start * self.unit[..., None]
        else:
            found[-1] = start.gather(1, self._live[..., None].expand(-1, -1, start.shape[2]))
        return found

    def width(self, stop: int) -> int:
        return max(self.unit.shape[1], *self.sizes[: stop + 1])

    def backward(self, stop: int, objective: Tensor, relax: Relax) -> Tensor:
        self.prepare(stop)
        weights: dict[int, Tensor] = {}
        on_x = objective
        for k in [stop, *reversed(self.upstream[stop])]:
            if k != stop and self.sizes[k]:
                on_x = relax(k, weights.pop(k))
            for j, matrix in self._transposes[k].items():
                weights[j] = matrix.times(on_x, weights.get(j))
        return weights[-1]

    def forward(self, stop: int, start: Tensor, activate: Activate) -> None:
        values = {-1: start}
        for k in self.upstream[stop]:
            if self.sizes[k]:
                x = self.links[k][-1].times(start).add_(self.offsets[k][..., None])
                for j, matrix in self.links[k].items():
                    x = x if j < 0 else matrix.times(values[j], x)
                values[k] = activate(k, x)

    def _as_start(self, step: Tensor, sign: int) -> Tensor:
        return super()._as_start(step if self.basis is None else self.basis.times(step), sign)

    def on_input(self, weight: Tensor) -> Tensor:
        return weight if self.basis is None else self._basis_transposed.times(weight)


def matrix_elements(graph: Graph, neurons: int) -> int:
    """About how many numbers a ``MatrixMap`` holds for one image."""
    return (neurons + graph.nodes[-1].size) * (2 * math.prod(graph.nodes[0].shape) + neurons)
