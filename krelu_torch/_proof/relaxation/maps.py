"""The affine part of the relaxed problem: each block's ``x`` from the input and earlier ``z``.

Tensors here are ``[batch, neurons, rows]``. Blocks are numbered in order, and the number after the
last stands for the network's outputs. The input counts from the region's centre.
Some maps keep a layer's stable neurons as variables: each is its input's deviation from the
reference. A backward sweep is part of a proof, and a forward one only gives the ascent its
gradient.

Cuts may also read a ReLU's *noise* ``z - slope x``, where the slope is its chord's. That is the
error term of DeepZ (Singh et al., 2018). As a function of the input and the noise, a later neuron
reaches little more on their box than it truly does, however deep it is.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from krelu_torch._base.bounds import Bounds
from krelu_torch._base.fusion import fused
from krelu_torch._base.norms import steepest_descent
from krelu_torch._base.resources import Budget
from krelu_torch._base.rounding import grown, tiny
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.inputs import InputSet

from ..links.products import Links
from .blocks import Block
from .layout import INPUT

if TYPE_CHECKING:
    from .walk import GraphMap

#: Takes a block's number and the coefficients on its ``z``, and gives those on its ``x``.
Relax = Callable[[int, Tensor], Tensor]
#: Takes a block's number and its ``x``, and gives its ``z``.
Activate = Callable[[int, Tensor], Tensor]
#: Tensors for some sources of links, by their keys: the ``INPUT``, a block's number for its ``z``,
#: or ``kept_of`` or ``noise_of`` that number.
BySource = dict[int, Tensor]

#: The error terms have room for the coefficients of so many sets of cuts on each block.
MOST_KINDS_OF_CUTS = 4


def kept_of(i: int) -> int:
    """The key of block i's kept variables."""
    return -2 - 2 * i


def noise_of(i: int) -> int:
    """The key of block i's noise."""
    return -3 - 2 * i


def block_of(key: int) -> int:
    return key if key >= INPUT else (-2 - key) // 2


def in_order(keys: Iterable[int]) -> list[int]:
    """As a forward sweep reaches them."""
    return sorted(set(keys), key=lambda key: (block_of(key), -key))


def cut_roundings(i: int) -> int:
    """The roundings that a coefficient of block i's cuts passes before its variable takes it up."""
    return MOST_KINDS_OF_CUTS * (i + 2) + 4


def dot(values: Tensor, columns: Tensor) -> Tensor:
    """``[batch, rows]`` from ``[batch, neurons]`` and ``[batch, neurons, rows]``."""
    return torch.bmm(values.unsqueeze(1), columns).squeeze(1)


@fused
def _to_corner(weight: Tensor) -> tuple[Tensor, Tensor]:
    return weight.abs().sum(1), weight.sign().neg_()


class FanIn(NamedTuple):
    """A block's ``x`` is ``offsets`` plus ``links`` of their sources, give or take ``errors``."""

    links: Links
    offsets: Tensor
    errors: Tensor


class AffineMap(ABC):
    """``offsets[i]`` is block i's ``x`` ``[batch, neurons]`` at the centre, all ``z`` zero.

    Coefficients ``c`` on that ``x`` lose ``|c| . errors[i]`` to rounding, on their way back and in
    their sum with the offsets. Any row also loses ``floor`` ``[batch]`` to underflow.
    """

    offsets: list[Tensor]
    errors: list[Tensor]
    floor: Tensor
    walk: GraphMap
    #: How many of the first blocks have their stable neurons kept as variables.
    kept = 0

    def __init__(
        self, graph: Graph, region: InputSet, blocks: Sequence[Block], budget: Budget
    ) -> None:
        self.graph, self.region, self.blocks, self._budget = graph, region, blocks, budget
        self._fan_ins: dict[int, FanIn] = {}
        self.sources = [graph.source(block.node) for block in blocks] + [graph.output]
        self.sizes = [block.size for block in blocks] + [graph.nodes[-1].size]
        #: The blocks on which each block depends.
        self.upstream = [self._blocks_before(source) for source in self.sources]
        #: The unit in which each input is measured: a box becomes the cube from -1 to 1.
        unit = region.radius if region.is_box else region.unit
        self.unit = (torch.ones_like(region.center) if unit is None else unit).flatten(1)

    def _blocks_before(self, node: int) -> list[int]:
        ancestors = set(self.graph.ancestors([node]))
        return [i for i, block in enumerate(self.blocks) if block.node in ancestors]

    def variables(self, i: int) -> dict[int, int]:
        """The width of each source that cuts on block i may read, by its key."""
        widths = {INPUT: self.unit.shape[1]}
        for j in (*self.upstream[i], i):
            widths[j] = self.sizes[j] * (j < i)
            widths[kept_of(j)] = self.blocks[j].linear.shape[1] if j < self.kept else 0
            widths[noise_of(j)] = widths[j] * self.blocks[j].is_hinge
        return {key: width for key, width in widths.items() if width}

    def box(self, key: int, blocks: Sequence[Block] | None = None) -> Bounds:
        """Bounds on a source's variables that hold zero, by its own ``blocks`` or tighter ones."""
        if key < INPUT and key == kept_of(block_of(key)):
            return self.walk.box_of_kept(block_of(key))
        if key == INPUT:
            size = torch.ones_like(self.unit)
            size = size if self.region.is_box else torch.maximum(*self.region.room).flatten(1)
            return Bounds(-size, size)
        block = (blocks or self.blocks)[i := block_of(key)]
        if key == noise_of(i):
            slope = self.walk.noise_slopes[i]
            most = torch.maximum(-block.lower * slope, block.reach * (1 - slope))
            return Bounds(torch.zeros_like(most), grown(most, 2) + tiny(most.dtype))
        return Bounds(
            torch.zeros_like(block.reach) if block.is_hinge else -block.reach, block.reach
        )

    def fan_in(self, i: int) -> FanIn:
        """Block i's links from the sources whose box is about the smallest, side by side."""
        if i not in self._fan_ins:
            self._fan_ins[i] = self._read_fan_in(i)
        return self._fan_ins[i]

    def kept_for_cuts(self, i: int) -> int:
        """How many first blocks have their kept variables in block i's ``fan_in``."""
        return 0

    def has_fan_in(self, i: int) -> bool:
        """Whether its links have been read already."""
        return i in self._fan_ins

    def noisy_for_cuts(self, i: int) -> list[int]:
        """The blocks whose noise stands for their ``z`` in block i's ``fan_in``."""
        return [j for j in self.walk.noisy_before(i) if j >= self.kept_for_cuts(i)]

    def _read_fan_in(self, i: int) -> FanIn:
        return self.walk.fan_in_over(i, self.kept_for_cuts(i), self.noisy_for_cuts(i))

    @abstractmethod
    def width(self, stop: int) -> int:
        """The most numbers that a row takes in any one tensor."""

    @abstractmethod
    def sweep_work(self, stop: int, rows: int) -> float:
        """The work of one sweep with so many rows for each image, apart from the blocks' own."""

    @abstractmethod
    def backward(
        self, stop: int, objective: Tensor, relax: Relax, added: BySource | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        """From coefficients on block ``stop``'s ``x``, to those on the input in its ``unit``.

        With them come the losses ``[batch, rows]`` to rounding that ``errors`` leaves out.
        ``relax`` may add coefficients on earlier sources to ``added``.
        """

    def prepare(self, stop: int) -> None:  # noqa: B027
        """Gets ready for sweeps from block ``stop``. ``errors`` hold only after this."""

    @abstractmethod
    def forward(self, stop: int, known: BySource, activate: Activate) -> None:
        """Hands the ``x`` of each block before ``stop`` to ``activate``, in order.

        It begins at the ``known`` input, in its ``unit``, and adds any kept variables there.
        """

    def lowest(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The least value ``[batch, rows]`` of what ``backward`` gave, and the input with it."""
        drop, step = self._descent(weight)
        return -drop, step

    def minimiser(self, weight: Tensor) -> Tensor:
        """The network's input ``[batch, rows, inputs]`` at which ``lowest`` is reached."""
        step = self._descent(weight)[1].mT
        return self.region.center.flatten(1)[:, None] + step * self.unit[:, None]

    def _descent(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        region = self.region
        if region.is_box:
            size, step = _to_corner(weight)
            return grown(size, weight.shape[1] + 2), step
        room = Bounds(*(side.flatten(1)[:, None] for side in region.room)) if region.cut else None
        drop, step = steepest_descent(weight.mT, region.eps[:, None, None], region.norm, room)
        return drop, step.mT.contiguous()
