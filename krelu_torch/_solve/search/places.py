"""The search on a patch or an l_0 ball: it frees many places at once, and splits the set.

This is the covering by boxes of Shapira et al. (2023), and the merging of places of Chiang et al.
(2020). Which pass closes a box of which size is learnt along the way, so that boxes that are too
large are halved without one.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from krelu_torch._base.threads import Team
from krelu_torch._model.sparse import SparseSet
from krelu_torch._proof.trees.covers import PlaceCover

from ..attacks import attack
from ..methods.base import Method
from ..methods.propagating import Crown, CrownIBP, Propagating
from ..methods.searching import Searching
from ..query import Query
from .covers import CoverSearch, open_among

# A pass goes over the boxes of a size if it has closed this part of those that it has tried. It
# first tries so many, and after that one in so many whatever they have shown.
_WORTH, _FIRST_TRIES, _RETRIED = 0.3, 6, 32
# Sizes within this factor count as one.
_SIZE_STEP = 1.3
# The attack tries the network at so many places for each that it changes, and at most so many.
_CANDIDATES, _MOST_ROUNDS = 48, 16


class Notes(NamedTuple):
    #: How many places are free.
    sizes: Tensor


def try_places(query: Query) -> None:
    """Changes one place after another, each the best of those that the gradient favours."""
    region = query.region
    assert isinstance(region, SparseSet)
    lower, upper, point = (t.flatten(1) for t in (region.lower, region.upper, region.center))
    rounds = min(_MOST_ROUNDS, int(region.eps.max()))
    for _ in range(rounds):
        query.budget.check()
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            slope = torch.autograd.grad(
                query.objective.at(query.graph(point)).amin(1).sum(), point
            )[0]
        point, slope = point.detach(), slope.nan_to_num()
        corner = torch.where(slope > 0, lower, upper)
        gains = region.at_places(slope * (point - corner))
        order = gains.argsort(dim=1, descending=True)
        numbers = torch.arange(order.shape[1], device=order.device)
        # With more places than rounds, each round changes its share of them.
        ranks, others = order.argsort(dim=1), (region.eps[:, None] / rounds).ceil() - 1
        for some in numbers[:_CANDIDATES].split(
            query.budget.fit(len(query) * query.graph.widest, point)
        ):
            marks = (ranks[:, None] == some[:, None] + others[:, None]) | (ranks < others)[:, None]
            free = region.freed(marks).unflatten(0, marks.shape[:2])
            query.offer(torch.where(free, corner[:, None], point[:, None]))
        point = query.witness


def _z_order(region: SparseSet) -> Tensor:
    """Places that are near in this order are near in the image, so their squares overlap."""
    rows, columns = (torch.arange(size, device=region.center.device) for size in region.grid)
    order = rows.new_zeros(region.grid)
    for bit in range(max(region.grid).bit_length()):
        order += (2 * (rows[:, None] >> bit & 1) + (columns >> bit & 1)) << 2 * bit
    return order


class _Pass:
    """A pass, with how many boxes of each kind it has been offered, has tried and has closed."""

    def __init__(self, method: Method) -> None:
        self.method = method
        self._offered, self._tried, self._closed = (Counter[int]() for _ in range(3))

    def go_over(self, boxes: Query, rows: list[int], kinds: list[int]) -> None:
        """First a few trials among the ``rows``, and then the others of the kinds that pay."""
        trials, others, planned = list[int](), list[int](), Counter[int]()
        for row in rows:
            kind = kinds[row]
            self._offered[kind] += 1
            is_due = not self._pays(kind) and self._offered[kind] % _RETRIED == 0
            is_trial = is_due or self._tried[kind] + planned[kind] < _FIRST_TRIES
            planned[kind] += is_trial
            (trials if is_trial else others).append(row)
        self._run(boxes, trials, kinds)
        self._run(boxes, [row for row in others if self._pays(kinds[row])], kinds)

    def _pays(self, kind: int) -> bool:
        return self._closed[kind] >= _WORTH * self._tried[kind]

    def _run(self, boxes: Query, rows: list[int], kinds: list[int]) -> None:
        if rows:
            boxes.among(torch.tensor(rows, device=boxes.lower.device), self.method._run)
            proved = boxes.proved.tolist()
            self._tried.update(kinds[row] for row in rows)
            self._closed.update(kinds[row] for row in rows if proved[row])


class PlaceSearch(CoverSearch):
    """A *leaf* is a box that lies within the set. Those that no pass closes get the ``method``."""

    tree: PlaceCover[Notes]

    def __init__(self, query: Query, method: Method) -> None:
        super().__init__(query, query.budget.fit(query.graph.total // 2, query.lower))
        assert isinstance(query.region, SparseSet)
        notes = Notes(torch.full((1,), -1, device=query.lower.device))
        self.tree = PlaceCover(query.known, _z_order(query.region), notes, query.budget.memory // 4)
        last = method if isinstance(method, Propagating) else Crown()
        self._passes = [*map(_Pass, [CrownIBP(), last] if isinstance(last, Crown) else [last])]
        self._method = method

    def _split(self, parents: Tensor, team: Team) -> None:
        query, tree, nodes = self._query, self.tree, parents[0]
        if query.settled or self._is_stuck:
            return
        first, last = tree.ends(nodes)
        parts = tree.children(nodes, (last - first).argmax(1))
        sizes, boxes = (
            tree.places(parts.ends).sum(1),
            Query.of(parts.known, query.budget, goal=query.goal),
        )
        query.budget.spend_on(boxes.witness, 100, 20 * boxes.witness.numel())
        is_leaf = (sizes <= tree.count) & ~parts.is_empty
        # A child may free the same places as its parent.
        is_new = (sizes != tree.note("sizes", nodes).repeat(2)) & ~parts.is_empty & ~is_leaf
        kinds = (sizes.clamp(min=1).log() / math.log(_SIZE_STEP)).long().tolist()
        try:
            for own in self._passes:
                own.go_over(boxes, open_among(boxes, is_new).tolist(), kinds)
                if len(leaves := open_among(boxes, is_leaf)):
                    boxes.among(leaves, own.method._run)
            if len(leaves := open_among(boxes, is_leaf)):
                boxes.among(leaves, self._finish)
        finally:
            parts.replace_parents(Notes(sizes))
            query.failures += boxes.failures

    def _finish(self, leaves: Query) -> None:
        """Each of these has to be proved, so the first that is not ends the search."""
        query = self._query
        if isinstance(self._method, Searching):
            attack(leaves, rows=3, starts=4, steps=10)
            query.offer(leaves.witness[None])
        for row in leaves.lower.amin(1).argsort().split(1):
            if query.settled or self._is_stuck:
                return
            if not isinstance(self._method, Propagating):
                leaves.among(row, self._method._run)
                query.offer(leaves.witness[row][None])
            self._is_stuck = not bool(leaves.proved[row])
