"""Properties under which a few groups of rows may fail: ``TopK``, and ``PerPixel`` with a share.

Two questions are asked in turn. The first *excuses* the groups that look worst, and asks that all
others hold. That is more than the property, but it has plain rows and goes in a batch. If it is
not proved, the second asks for the property itself, with the count as layers after the network.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from krelu_torch._base.errors import OutOfTimeError
from krelu_torch._base.resources import Budget
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.graph.ranks import all_but
from krelu_torch._model.graph.rules.activations import smallest
from krelu_torch._model.graph.rules.arithmetic import reduce, scaled
from krelu_torch._model.graph.rules.arrangement import rearrange
from krelu_torch._model.inputs import InputSet
from krelu_torch._proof.known import KnownBounds, ProvedBound
from krelu_torch._proof.objectives import Objective
from krelu_torch._solve.counting import counting_attack, sampled
from krelu_torch._solve.methods import Crown, Propagating
from krelu_torch._solve.query import Query

from ..network import Network
from .data import Batch
from .posing import Examples, Failure
from .settings import Settings

#: Stands for a point that breaks the question that was asked, but not the property.
SPURIOUS = Failure(None)
# The layers count among no more groups than this. Any others that are open are excused.
_MOST_COUNTED = 256
# The pass that ranks the groups may take this part of the time limit, and the attack as much.
_FRACTION = 0.25


class Excusing(Examples):
    """The first question."""

    def __init__(self, network: Network, batch: Batch, settings: Settings) -> None:
        super().__init__(network, batch, settings)
        self._size, self._spare = settings.ensure._groups_of(network)
        self._is_exact = False
        #: For each image, a proved lower bound on each group, and the groups from worst to best.
        self._ranked: dict[int, tuple[Tensor, Tensor]] = {}

    def pose(self, rows: list[int], precise: bool) -> Query:
        graph, inputs, objective = self._whole(rows, precise)
        if not self._ranked.keys() >= set(rows):
            self._rank(rows, Query.of(KnownBounds(graph, inputs, objective), self.network.budget))
        kept = torch.stack([self._ranked[row][1][self._spare :] for row in rows])
        return self._query(rows, graph, inputs, self._rows_of(kept, objective))

    def _rank(self, rows: list[int], query: Query) -> None:
        """By a pass, and where that says nothing, by the values that have been seen."""
        settings, query.budget = self.settings, self._part_of_time(len(rows))
        seen = sampled(query)
        if settings.norm and settings.perturbation is None:
            method = settings.method if isinstance(settings.method, Propagating) else Crown()
            with suppress(OutOfTimeError):
                query.within_memory(method._run)
        lower, seen = (t.unflatten(1, (-1, self._size)).amin(2).cpu() for t in (query.lower, seen))
        order = seen.argsort(dim=1, stable=True)
        order = order.gather(1, lower.gather(1, order).argsort(dim=1, stable=True))
        self._ranked.update(zip(rows, zip(lower, order, strict=True), strict=True))

    def _part_of_time(self, count: int) -> Budget:
        return self.network.budget.within(_FRACTION * self.settings.timeout * count)

    def _rows_of(self, groups: Tensor, objective: Objective) -> Objective:
        rows = groups[..., None] * self._size + torch.arange(self._size, device="cpu")
        return objective.take(rows.flatten(1).to(objective.weight.device))

    def confirm(self, row: int, point: Tensor) -> Failure | None:
        return super().confirm(row, point) or (None if self._is_exact else SPURIOUS)


class Counting(Excusing):
    """The second question, for one ``row`` of the ``first``, which has taken ``seconds``."""

    def __init__(self, first: Excusing, row: int, settings: Settings, seconds: float) -> None:
        super().__init__(first.network, first.batch[row : row + 1], settings)
        self.seconds, (lower, order) = seconds, first._ranked[row]
        count = max(self._spare + 1, int((~(lower > 0)).sum()))
        excused = min(self._spare, max(0, count - _MOST_COUNTED))
        self._counted, self._is_exact = order[excused:count], not excused
        self._left_spare = self._spare - excused
        #: The least bound of the groups that need no more work.
        self._others = float(lower[order[count:]].min()) if count < len(order) else math.inf

    def pose(self, rows: list[int], precise: bool) -> Query:
        graph, inputs, objective = self._whole(rows, precise)
        query = self._query(rows, *self._counting(graph, inputs, objective))
        if self.settings.attack and not precise:
            whole = Query.of(KnownBounds(graph, inputs, objective), self._part_of_time(1))
            query.offer(counting_attack(whole, self._size, self._spare)[:, None])
        return query

    def _counting(
        self, graph: Graph, inputs: InputSet, objective: Objective
    ) -> tuple[Graph, InputSet, Objective]:
        own, like = self._rows_of(self._counted[None], objective), inputs.center
        if not self._left_spare:
            return graph, inputs, own
        assert own.index is not None
        outputs = graph.resume(like).reshape(graph.nodes[-1].size)
        terms = scaled(
            rearrange(partial(torch.take, index=own.index[0].cpu()), outputs), own.weight[0]
        )
        groups = smallest(reduce(torch.sum, terms, 1).reshape(len(self._counted), self._size), 1)
        counting = replace(all_but(groups, self._left_spare).graph(), deployed=graph.deployed)
        return counting, inputs, Objective.entries(1, counting.nodes[-1].size, like)

    def margin(self, row: int, bound: ProvedBound | None) -> float:
        return min(super().margin(row, bound), self._others)
