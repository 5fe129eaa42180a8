"""A relaxation with the groups and the cuts that a method has chosen to add to it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable

import torch

from krelu_torch._proof.dual.groups import Groups
from krelu_torch._proof.dual.targets import IntermediateBounds, Targets
from krelu_torch._proof.relaxation.layout import Layout
from krelu_torch._proof.relaxation.relaxation import Relaxation

from .ascent.ascent import Ascent, step_work
from .ascent.cuts import Cuts
from .query import Query
from .records.ascents import Keeper
from .records.journal import UNRECORDED, note_gap, note_targets

#: Cuts over the neurons' inputs keep two more copies of the matrices.
COPIES_FOR_CUTS = 3
# Multiplying the map out again pays once this fraction of the neurons up to a block, and a few
# more, have become stable in it.
_STABLE_FRACTION, _FEW_NEURONS = 0.05, 4


class Problem:
    """``relaxation`` is replaced as the intermediate bounds tighten, and the cuts keep up."""

    def __init__(self, query: Query, *, multiplied: bool = True) -> None:
        self.relaxation = Relaxation(query.known, query.budget, multiplied=multiplied)
        self.budget, self.journals = query.budget, query.journals
        self.groups: dict[int, Groups] = {}
        #: For each block's bounds: the neurons before it at the last trial, and if the ball paid.
        self.ball_trials: dict[int, tuple[int, bool]] = {}
        #: By block and kind. Those that are ``None`` are made when an ascent first needs them.
        self._cuts: dict[tuple[int, type[Cuts]], Cuts | None] = {}

    def add(self, cuts: Cuts | None) -> None:
        """They take the place of any cuts of their kind on their block."""
        if cuts is not None:
            self._cuts[cuts.constraints.block, type(cuts)] = cuts

    def use(self, kind: type[Cuts], blocks: Iterable[int]) -> None:
        """From now on, just these blocks have cuts of this kind."""
        others = {key: cuts for key, cuts in self._cuts.items() if key[1] is not kind}
        self._cuts = others | {(i, kind): self._cuts.get((i, kind)) for i in blocks}

    def blocks_with(self, kind: type[Cuts]) -> set[int]:
        return {i for i, own in self._cuts if own is kind}

    def cuts_on(self, i: int, kind: type[Cuts]) -> Cuts | None:
        """Block i's cuts of a kind that it uses. They are made now if need be."""
        if self._cuts[i, kind] is None:
            self._cuts[i, kind] = kind.make(self, i)
        return self._cuts[i, kind]

    def cuts_for(self, targets: Targets) -> dict[int, list[Cuts]]:
        """The cuts on the blocks that the targets depend on."""
        found, before = dict[int, list[Cuts]](), targets.relaxation.before(targets.stop)
        for i, kind in sorted(self._cuts, key=lambda key: key[1].rank):
            if i in before and (cuts := self.cuts_on(i, kind)) is not None:
                found.setdefault(i, []).append(cuts)
        return found

    def tighten(self, bounds: IntermediateBounds) -> None:
        """Takes up these bounds, and drops the cuts that no longer fit."""
        i, relaxation = bounds.stop, bounds.tightened()
        stable = relaxation.blocks[i].size - int(relaxation.blocks[i].unstable.sum(1).max())
        neurons = sum(block.size for block in relaxation.blocks[: i + 1])
        if i not in self.groups and stable > _STABLE_FRACTION * neurons + _FEW_NEURONS:
            relaxation = relaxation.without_stable_neurons(i)
        self.relaxation = relaxation
        for (j, kind), cuts in [*self._cuts.items()]:
            holds = cuts is None or cuts.constraints.holds_on(relaxation)
            if kind.follows_bounds and (j >= i or not holds):
                self._cuts[j, kind] = None
            elif not holds:
                del self._cuts[j, kind]

    def without(self, kind: type[Cuts]) -> Problem:
        """A view with no cuts of this kind."""
        view = copy.copy(self)
        view.use(kind, ())
        return view

    def with_first_groups(self, count: int) -> Problem:
        """A view with only so many groups in each block."""
        view = copy.copy(self)
        view.groups = {i: groups.first(count) for i, groups in self.groups.items() if count}
        return view

    def ascent(self, targets: Targets, some: slice = slice(None), *, ball: bool = False) -> Ascent:
        """The l_2 ``ball`` competes with groups and cuts for the same weights, so it goes alone."""
        if ball:
            return Ascent(targets.dual(some), ball=True)
        dual, keeper = targets.dual(some, self.groups), self.keeper(targets, some)
        return Ascent(dual, self.cuts_for(targets), keeper=keeper)

    def keeper(self, targets: Targets, some: slice = slice(None)) -> Keeper | None:
        """For an ascent on some targets, if proofs are to be exported and it can be in one."""
        if (journals := self.journals) is None:
            return None
        if self.groups.keys() & targets.relaxation.before(targets.stop):
            note_gap(journals, UNRECORDED)
            return None
        return Keeper(lambda cases: note_targets(journals, targets, some, cases.lower, cases))

    def step_work(self, targets: Targets) -> float:
        """The counted work of one step of ascent on all of them."""
        cuts = self.cuts_for(targets)
        return step_work(targets.relaxation, targets.stop, targets.count, cuts, self.groups)

    def rows_at_once(self, targets: Targets, caches: float = 4) -> int:
        """How many rows of each image go into one ascent."""
        relaxation, before = targets.relaxation, targets.relaxation.before(targets.stop)
        # A row's variables and moments in all blocks are alive together.
        neurons = sum(relaxation.blocks[i].size for i in before)
        vertices = sum(
            self.groups[i].vertices[0, ..., 0].numel() for i in self.groups.keys() & before
        )
        cuts = max(
            (own.width for kinds in self.cuts_for(targets).values() for own in kinds), default=0
        )
        width = max(relaxation.map.width(targets.stop), neurons, vertices // 4, cuts)
        return self.budget.fit(
            3 * len(relaxation.region) * width, relaxation.map.unit, caches=caches
        )


def images_at_once(query: Query) -> int:
    """How many images' matrices fit in one relaxation."""
    return query.budget.fit(_matrix_elements(query), query.lower)


def memory_for_cuts(query: Query) -> int:
    """The least budget in which one image's relaxation has its matrices and all its cuts."""
    return COPIES_FOR_CUTS * _matrix_elements(query) * query.lower.element_size()


def _matrix_elements(query: Query) -> int:
    """About how many numbers the links of one image take."""
    graph, known, counts = query.graph, query.known.intermediate, []
    for node, layer in graph.activations.items():
        unstable = layer.unstable(known[node])
        live = ~unstable & layer.is_live(known[node].lower / 2 + known[node].upper / 2)
        counts.append(torch.stack([unstable, live]).flatten(2).sum(2).amax(1))
    pairs = [*(torch.stack(counts).tolist() if counts else ()), (graph.nodes[-1].size, 0)]
    return Layout(graph, query.lower).best(*zip(*pairs, strict=True))[1]


def in_problems(
    query: Query,
    work: Callable[[Query, Problem], None],
    *,
    alone: bool = False,
    multiplied: bool = True,
) -> None:
    """Runs ``work`` on parts of a query that fit in memory, or on each image ``alone``."""
    size = 1
    if not multiplied:
        size = query.budget.fit(query.graph.total * query.objective.rows // 2, query.lower)
    elif not alone:
        size = images_at_once(query)

    def relaxed(part: Query) -> None:
        if not part.settled:
            work(part, Problem(part, multiplied=multiplied))

    query.in_parts(size, relaxed)
