"""Branching on the input for all rows at once: each node is a box, which is bounded afresh.

A node's bound is that of its least row. Unlike a ``BoxTree`` it keeps no intermediate bounds, and
so takes only a few numbers.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Generic

import torch
from torch import Tensor

from krelu_torch._base.bounds import Bounds
from krelu_torch._model.inputs import InputSet
from krelu_torch._model.sparse import SparseSet

from ..known import KnownBounds
from .tree import Notes, Parents, Tree


class Cover(Tree[Notes], ABC):
    """The one root is the region of one question. A node is its ends along some axes."""

    def __init__(self, known: KnownBounds, ends: Bounds, notes: Notes, memory: int) -> None:
        assert len(known) == 1
        self._known = known
        super().__init__(known.lower.amin(1), [side.clone() for side in ends], notes, memory)

    def record(self) -> None:
        self._known._raise(None, self.lower()[:, None].expand_as(self._known.lower))

    def ends(self, nodes: Tensor) -> Bounds:
        return Bounds(*self._regions(nodes))

    def known_at(self, nodes: Tensor) -> KnownBounds:
        """These open nodes as questions of their own."""
        return self._as_questions(self.ends(nodes))

    def children(self, parents: Tensor, axis: Tensor) -> Parts[Notes]:
        """``axis`` ``[parents]`` is the one along which each is halved."""
        ends = self._halved(self.ends(parents), axis.reshape(len(parents), 1))
        return Parts(self, self._parents(parents), ends)

    def _as_questions(self, ends: Bounds) -> KnownBounds:
        whole, count = self._known, len(ends.lower)
        objective = whole.objective.map(lambda t: t.expand(count, -1, -1))
        return KnownBounds(whole.graph, self._boxes(ends), objective)

    @abstractmethod
    def _halved(self, ends: Bounds, axis: Tensor) -> Bounds:
        """The lower halves and then the upper ones. One is empty if its ends cross on an axis."""

    @abstractmethod
    def _boxes(self, ends: Bounds) -> InputSet: ...


class Parts(Generic[Notes]):
    """The children of some nodes, as questions that any method may work on."""

    def __init__(self, tree: Cover[Notes], parents: Parents, ends: Bounds) -> None:
        self._tree, self._parents, self.ends = tree, parents, ends
        self.known, self.is_empty = tree._as_questions(ends), (ends.lower > ends.upper).any(1)

    def replace_parents(self, notes: Notes) -> None:
        whole = self._tree._known
        whole._on_trust = whole._on_trust | self.known._on_trust.any()
        bound = self.known.lower.amin(1).masked_fill(self.is_empty, math.inf)
        self._tree._branch(self._parents, bound, [*self.ends, *notes])


def _halves(ends: Bounds, axis: Tensor, end: Tensor, start: Tensor) -> Bounds:
    lower, upper = ends
    return Bounds(
        torch.cat([lower, lower.scatter(1, axis, start)]),
        torch.cat([upper.scatter(1, axis, end), upper]),
    )


class BoxCover(Cover[Notes]):
    """The axes are the inputs of a box."""

    def __init__(self, known: KnownBounds, notes: Notes, memory: int) -> None:
        assert known.region.is_box
        ends = Bounds(known.region.lower.flatten(1), known.region.upper.flatten(1))
        super().__init__(known, ends, notes, memory)

    def _halved(self, ends: Bounds, axis: Tensor) -> Bounds:
        lower, upper = (side.gather(1, axis) for side in ends)
        middle = lower.lerp(upper, 0.5).nan_to_num().clamp(lower, upper)
        return _halves(ends, axis, middle, middle)

    def _boxes(self, ends: Bounds) -> InputSet:
        shape = self._known.region.center.shape[1:]
        return InputSet.box(*(side.reshape(-1, *shape) for side in ends))


class PlaceCover(Cover[Notes]):
    """For a sparse set, whose places are numbered in the order of their ``scores``.

    A point of the set has its changes at places ``i_1 <= i_2 <= ...``, and each of those numbers is
    an axis. A node's box frees every place that is between the ends on any axis.
    """

    def __init__(self, known: KnownBounds, scores: Tensor, notes: Notes, memory: int) -> None:
        region = known.region
        assert isinstance(region, SparseSet)
        self._region, places = region, math.prod(region.grid)
        self._numbers, self.count = (
            scores.reshape(places).argsort().argsort(),
            int(region.eps.clamp(max=places)),
        )
        first = self._numbers.new_zeros(1, max(1, self.count))
        super().__init__(
            known, Bounds(first, first + (places - 1) * (self.count > 0)), notes, memory
        )

    def _halved(self, ends: Bounds, axis: Tensor) -> Bounds:
        middle = (ends.lower + ends.upper).gather(1, axis) // 2
        lower, upper = _halves(ends, axis, middle, middle + 1)
        # Each number bounds those after it from below, and those before it from above.
        in_order = torch.ones(2 * lower.shape[1:], dtype=torch.bool, device=lower.device).tril()
        return Bounds(
            (lower[:, None] * in_order).amax(2),
            upper[:, None].masked_fill(~in_order.T, len(self._numbers)).amin(2),
        )

    def places(self, ends: Bounds) -> Tensor:
        """``[nodes, places]``: marks those that are free."""
        lower, upper = (side[..., None] for side in ends)
        return ((lower <= self._numbers) & (self._numbers <= upper)).any(1) & (self.count > 0)

    def _boxes(self, ends: Bounds) -> InputSet:
        return self._region.boxes(self.places(ends))
