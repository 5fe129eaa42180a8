"""The search that halves the few parameters of a perturbation.

A pass gives up more than in proportion to a box's width, so a few narrow boxes beat any ascent on a
wide one. Running the network at a box's faces shows whether a pass is worth trying, and which
parameter matters most.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from krelu_torch._base.rounding import has_float64
from krelu_torch._base.threads import Team
from krelu_torch._model.inputs import InputSet
from krelu_torch._model.layers.hinges import BoundedHinge
from krelu_torch._proof.crown.passes import Effort
from krelu_torch._proof.crown.proving import Pass
from krelu_torch._proof.trees.covers import BoxCover

from ..methods.propagating import Crown
from ..query import Query
from .covers import CoverSearch, open_among

# A box is bounded once the shares of the layers' hinges that flip on it sum to less than this.
_FLIPPING = 0.2
# After a failure that sum falls, but not below this. A pass loses about this power of it.
_LEAST_FLIPS, _STEEPNESS = 0.05, 6
# Below this, a box that zonotopes leave open calls for float64.
_HARDLY_FLIPPING = 0.06
# A layer counts as having at least so many neurons. A narrow one can flip at no great cost.
_NARROW = 1024
# Zonotopes go on while their generators are at most this part of the neurons, and about so many.
_GENERATORS, _MOST_GENERATORS = 0.3, 4000
# CROWN follows where the first pass has left more than this part of the last layer unstable.
_MOST_UNSTABLE = 0.5
# After so many halvings for each parameter, rounding may be all that keeps a box open.
_DEEP = 8
_GRID_POINTS, _TYPICAL_GENERATORS = 64, 256


class Notes(NamedTuple):
    #: For each parameter, how far the network's neurons move along it.
    scores: Tensor


def try_grid(query: Query) -> None:
    """Offers a grid with the box's corners. So few dimensions need no gradient."""
    lower, upper = (side.flatten(1)[:, None] for side in (query.region.lower, query.region.upper))
    count = lower.shape[2]
    steps = torch.linspace(0, 1, max(2, int(_GRID_POINTS ** (1 / count))), device="cpu")
    shares = torch.cartesian_prod(*[steps] * count).reshape(-1, count).to(lower)
    for some in shares.split(query.budget.fit(len(query) * query.graph.widest, lower)):
        query.budget.check()
        query.offer(lower.lerp(upper, some))


class ParameterSearch(CoverSearch):
    tree: BoxCover[Notes]

    def __init__(self, query: Query) -> None:
        super().__init__(query, query.budget.fit(8 * query.graph.total, query.lower))
        graph, notes = query.graph, Notes(self._probed(query.region)[0])
        self.tree = BoxCover(query.known, notes, query.budget.memory // 4)
        neurons = sum(graph.nodes[index].size for index in graph.activations)
        self._zonotopes = min(_GENERATORS, _MOST_GENERATORS / max(1, neurons))
        self._zonotopes *= has_float64(query.lower.device)
        #: Whether they have reached the last layer in the latest pass.
        self._has_zonotopes = False
        self._deepest, self._most_flips = _DEEP * query.witness.shape[1], _FLIPPING
        self._together = query.budget.fit(_TYPICAL_GENERATORS * graph.widest, query.lower, caches=8)
        self._margin = query.objective.at(graph(query.region.center)).amin().abs()

    def _probed(self, boxes: InputSet) -> tuple[Tensor, Tensor]:
        """The scores ``[boxes, parameters]``, and the summed shares of the hinges that flip."""
        query, graph = self._query, self._query.graph
        steps = torch.diag_embed(boxes.radius.flatten(1))
        points = boxes.center.flatten(1)[:, None] + torch.cat([-steps, steps], 1)
        values = graph.values(points.flatten(0, 1))
        query.budget.spend(graph.pass_work(points, points.shape[:2].numel(), effort=6))
        least = (
            query.objective.map(lambda t: t.expand(len(values[0]), -1, -1)).at(values[-1]).amin(1)
        )
        query.offer(points.flatten(0, 1)[least.nan_to_num(torch.inf).argmin()][None, None])
        scores, flips = torch.zeros_like(steps[:, 0]), torch.zeros_like(steps[:, 0, 0])
        for index in [*graph.activations, None]:
            seen = values[-1 if index is None else graph.source(index)]
            low, high = seen.unflatten(0, (len(boxes), 2, -1)).unbind(1)
            moved = (high - low).abs().flatten(2).sum(2)
            scores += (moved / moved.sum(1, keepdim=True)).nan_to_num(0)
            if index is not None and isinstance(layer := graph.activations[index], BoundedHinge):
                flipped = (low - layer.knot) * (high - layer.knot) < 0
                flips += flipped.flatten(1).sum(1) / max(_NARROW, graph.nodes[index].size)
        # A parameter that seems idle still gets its turn once the others are narrow.
        widths = (boxes.radius / query.region.radius).flatten(1).nan_to_num(0)
        return (scores + 0.01 * widths) * boxes.free.flatten(1), flips

    def _split(self, parents: Tensor, team: Team) -> None:
        query, tree, nodes = self._query, self.tree, parents[0]
        if query.settled:
            return
        if int(tree.depth[nodes[0]]) >= self._deepest:
            self._deepest += query.witness.shape[1]
            self._check_rounding(nodes[:1])
        parts = tree.children(nodes, tree.note("scores", nodes).argmax(1))
        scores, flips = self._probed(parts.known.region)
        boxes = Query.of(parts.known, query.budget, goal=query.goal)
        try:
            for rows in flips.argsort().split(self._together):
                if len(rows := rows[flips[rows] <= self._most_flips]) and not query.settled:
                    boxes.among(rows, self._bound)
                    self._learn(flips[rows], boxes.lower[rows].amin(1))
                    self._check_zonotopes(flips[rows], boxes.proved[rows])
        finally:
            parts.replace_parents(Notes(scores))

    def _bound(self, boxes: Query) -> None:
        """CROWN's rows are dear, and follow only where zonotopes and intervals both fail."""
        passed = Pass(boxes.known, boxes.budget, Effort.NONE, zonotopes=self._zonotopes)
        passed.prove()
        graph, last = boxes.graph, max(boxes.graph.activations, default=0)
        self._has_zonotopes = not last or graph.source(last) in passed.propagation.limits
        if not self._has_zonotopes:
            unstable = graph.activations[last].unstable(boxes.known.intermediate[last]).flatten(1)
            if len(loose := open_among(boxes, unstable.float().mean(1) > _MOST_UNSTABLE)):
                boxes.among(loose, Crown()._run)

    def _learn(self, flips: Tensor, lower: Tensor) -> None:
        """A bound that is far too low shows that boxes with as many flips are not worth a pass."""
        excess = (-lower / self._margin).nan_to_num(torch.inf).clamp(1, 2**_STEEPNESS)
        wanted = (flips / excess ** (1 / _STEEPNESS)).masked_fill(excess <= 1, torch.inf)
        self._most_flips = max(_LEAST_FLIPS, min(self._most_flips, float(wanted.min())))

    def _check_zonotopes(self, flips: Tensor, proved: Tensor) -> None:
        """Their errors grow as intervals do, so in float32 they can keep the narrowest box open."""
        query = self._query
        in_single = self._has_zonotopes and query.lower.dtype != torch.float64
        if in_single and bool((~proved & (flips < _HARDLY_FLIPPING)).any()):
            query.rounding = torch.full_like(query.rounding, torch.inf)

    def _check_rounding(self, node: Tensor) -> None:
        """An image that only rounding keeps undecided counts as refuted, and goes on in float64."""
        query = self._query
        box = Query.of(self.tree.known_at(node), query.budget, goal=query.goal)
        self._bound(box)
        query.measure_rounding(box.known)
        query.rounding = query.rounding.masked_fill(~query.refuted, 0)
        self._is_stuck = not bool(box.region.free.any() | box.proved.all())
