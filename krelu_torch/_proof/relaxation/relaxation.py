"""The relaxed problem of a batch of images (Salman et al., 2019).

With ``s`` for the step from the region's centre, and blocks numbered in order by ``i``, it is

    minimise    c . x[stop]
    subject to  x[i]  =  offset[i]  +  link[i][input] s  +  sum over j < i of link[i][j] z[j],
                (x[i], z[i]) in the convex hull of each neuron's graph over its bounds,
                s in the region.

Stable neurons are multiplied into the links, or kept as variables with equations of their own.
The number after the last block stands for the network's outputs. The dual and the LP both read
this problem, so each is the other's test.
"""

from __future__ import annotations

import copy
from functools import cached_property

from torch import Tensor

from krelu_torch._base.bounds import Bounds
from krelu_torch._base.resources import Budget

from ..crown.relevance import relevant_inputs
from ..known import KnownBounds
from ..l2.balls import Balls, has_ball
from ..l2.constraints import BallConstraints
from .blocks import Block
from .layout import STORED_FOR_A_PRODUCT, Layout
from .maps import AffineMap
from .matrices import MatrixMap
from .maxima import Windows, windows_of
from .walk import GraphMap


class Relaxation:
    """It starts from the ``known`` intermediate bounds, and never changes: a tighter one is new.

    The map is ``multiplied`` out into matrices if they fit in memory. That does not pay for a row
    or two.
    """

    def __init__(self, known: KnownBounds, budget: Budget, *, multiplied: bool = True) -> None:
        self.known, self.graph, self.region, self.budget = known, known.graph, known.region, budget
        self._relevant = relevant_inputs(self.graph, self.region.center) if multiplied else {}
        self.blocks = tuple(map(self._block_at, self.graph.activations))
        self._multiplied = multiplied
        #: For each block, a token that stands for the numbering of all variables up to it.
        self._numberings: tuple[object, ...] = ()
        self._connect()

    def _block_at(self, node: int) -> Block:
        return Block.of(self.graph, node, self.known.intermediate[node], self._relevant.get(node))

    def _connect(self, earlier: AffineMap | None = None, first: int = 0) -> None:
        """Makes the map. Before block ``first``, it may be the same as an ``earlier`` one."""
        graph, like, kept = self.graph, self.region.center, None
        if self._multiplied:
            best, stored = self._layout.best(*self._counts)
            if len(like) * stored * like.element_size() <= self.budget.memory / 2:
                kept = best
        if earlier is not None and (kept or 0) != earlier.kept:
            first = min(first, kept or 0, earlier.kept)
        walk = GraphMap(graph, self.region, self.blocks, self.budget, earlier, first)
        self.map: AffineMap = walk
        if kept is not None:
            dear = self._layout.dear_blocks(kept, *self._counts)
            self.map = MatrixMap(walk, kept, dear, earlier, first)
        self.budget.spend(graph.pass_work(like, len(like), effort=30))
        self._numberings = (*self._numberings[:first], *(object() for _ in self.blocks[first:]))
        self._ends_at_outputs = True
        self._ball_constraints: dict[tuple[int, ...], BallConstraints] = {}

    @property
    def _counts(self) -> tuple[list[int], list[int]]:
        """Each block's neurons and its stable ones that are not dead. The outputs come last."""
        sizes = [*(block.size for block in self.blocks), self.graph.nodes[-1].size]
        return sizes, [*(block.linear.shape[1] for block in self.blocks), 0]

    def fan_in_cost(self, i: int) -> tuple[float, float]:
        """About the work that block i's ``fan_in`` still takes to read, and its bytes."""
        like, (sizes, stable), kept = self.region.center, self._counts, self.map.kept_for_cuts(i)
        for j in self.map.noisy_for_cuts(i):
            stable[j] += sizes[j]
        work = len(like) * sizes[i] * self._layout.reading_work(i, kept, stable)
        products = self._layout.products(kept, sizes, [*stable[:i], 0, *stable[i + 1 :]])[i]
        stored = len(like) * STORED_FOR_A_PRODUCT * products * like.element_size()
        return 0.0 if self.map.has_fan_in(i) else work, stored

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.graph, self.region.center)

    @property
    def matrices(self) -> MatrixMap:
        """The map, for those who need it multiplied out."""
        assert isinstance(self.map, MatrixMap)
        return self.map

    @property
    def is_multiplied(self) -> bool:
        return isinstance(self.map, MatrixMap)

    @property
    def output(self) -> int:
        """The number that stands for the network's outputs."""
        return len(self.blocks)

    def before(self, stop: int) -> list[int]:
        """The blocks with neurons on which block ``stop`` depends."""
        return [i for i in self.map.upstream[stop] if self.blocks[i].size]

    def box(self, key: int) -> Bounds:
        """Bounds on the variables of one of the map's sources."""
        return self.map.box(key, self.blocks)

    def ball_constraints(self, stop: int) -> BallConstraints | None:
        """What the l_2 balls say of the blocks before ``stop``, if they say anything."""
        if not has_ball(self.region.norm):
            return None
        if (numbers := tuple(self.before(stop))) not in self._ball_constraints:
            blocks = {i: self.blocks[i] for i in numbers}
            self._ball_constraints[numbers] = BallConstraints(self._balls, blocks)
        return self._ball_constraints[numbers] if self._ball_constraints[numbers].blocks else None

    @cached_property
    def _balls(self) -> Balls:
        return Balls(self.graph, self.region, self.budget)

    @cached_property
    def windows(self) -> dict[int, Windows]:
        """The windows that each ReLU of a maximum decides, by its node."""
        return windows_of(self.graph, self.region.center.device)

    def without_stable_neurons(self, i: int) -> Relaxation:
        """The same problem, with those neurons of block i that are now stable in the map."""
        other = self._with_block(i, self._block_at(self.blocks[i].node))
        other._connect(self.map, i)
        return other

    def _tightened(self, i: int, lower: Tensor, upper: Tensor) -> Relaxation:
        """With these proved bounds on block i's ``x``, which also become known."""
        block, known = self.blocks[i]._within(lower, upper), self.known._intermediate
        known[block.node] = block._written_into(known[block.node])
        return self._with_block(i, block)

    def _with_block(self, i: int, block: Block) -> Relaxation:
        other = copy.copy(self)
        other.blocks = (*self.blocks[:i], block, *self.blocks[i + 1 :])
        return other

    def _ending_at(self, node: int, entries: Tensor) -> Relaxation:
        """A view whose outputs are the ``entries`` ``[batch, count]`` of a node."""
        other = copy.copy(self)
        other.map, other._ends_at_outputs = self.matrices.ending_at(node, entries), False
        return other
