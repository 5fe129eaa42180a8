"""Best-first search over the signs of unstable ReLUs, for many rows of one image at once."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable

import torch
from torch import Tensor

from .._dual.adam import Schedule
from .._dual.ascent import Ascent, rows_at_once
from .._dual.multipliers import Triangles, typical_size
from .._dual.relaxation import Relaxation
from .._dual.tied import ascent_kind
from .._proof.frontier import Frontier
from .._tensors import parts
from .choosing import most_urgent

#: Takes a root and the signs of all neurons before it, and returns that linear piece's bound.
LeafSolver = Callable[[int, Tensor], float]

# A split's multiplier starts from zero, so it moves at this rate however slowly the slopes do.
_MULTIPLIER_RATE = 0.2
_MOST_RUNS = 6


class NeuronSearch:
    """Searches for the least value of each column of ``objective`` ``[1, neurons, roots]``.

    A node fixes some neurons' signs. It stores them, its dual variables, from which its children
    start, and the neuron to split next, or -1 if none is left. ``start`` is the ascent for a
    root, or the one root's own with its cuts, and ``step`` that for any other node.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        stop: int,
        objective: Tensor,
        start: Schedule | Ascent,
        step: Schedule,
    ) -> None:
        self.relaxation, self.stop, self._step = relaxation, stop, step
        self.objective = objective[0].T.contiguous()
        self.blocks = relaxation.before(stop)
        self.sizes = [relaxation.blocks[k].size for k in self.blocks]
        self._at_once = rows_at_once(relaxation, stop)
        #: If set, it gets the inputs ``[1, points, inputs]`` at which the worst nodes are least.
        self.watch: Callable[[Tensor], None] | None = None

        def root_nodes(roots: slice) -> list[Tensor]:
            if isinstance(start, Ascent):
                ascent = start.run(Schedule(1, 0.0))
            else:
                kind = ascent_kind(relaxation, stop, objective)
                ascent = kind(relaxation, stop, objective[:, :, roots].contiguous()).run(start)
            self._first = ascent
            self._state_sizes = [state.shape[1] for state in ascent.states()]
            scale = torch.cat([typical_size(ascent.weight(k))[0] for k in self.blocks]).T
            scale = scale + 0.01 * scale.amax(1, keepdim=True) + 1e-30
            return [ascent.lower[0], scale, *self._stored(ascent)]

        pieces = relaxation.budget.pieces(objective.shape[2], self._at_once, root_nodes)
        bound, scale, state, neuron = map(torch.cat, zip(*pieces, strict=True))
        self._scale = scale * (_MULTIPLIER_RATE / step.rate)
        signs = torch.zeros(len(bound), sum(self.sizes), dtype=torch.int8, device=bound.device)
        starts = itertools.accumulate(self._state_sizes, initial=0)
        own = (
            start + torch.arange(size, device=bound.device)
            for start, size in zip(starts, self.sizes, strict=False)
        )
        #: Where each neuron's own variable is in a node's state.
        self._variable = torch.cat(list(own))
        self.frontier = Frontier(bound, [signs, state, neuron], relaxation.budget.memory // 2)

    def run(
        self,
        seconds: float,
        share: Tensor,
        finished: Callable[[Frontier], Tensor],
        leaves: LeafSolver | None = None,
    ) -> Tensor:
        """Splits nodes for some time, and returns each root's bound.

        ``finished`` says which nodes need no more work. Nodes with nothing left to split go to
        ``leaves``, or else keep their bound.
        """
        frontier, budget = self.frontier, self.relaxation.budget.within(seconds)
        # A piece may not take so long that the deadline slips.
        size = min(32, self._at_once)
        while True:
            frontier.close(finished(frontier))
            if not len(frontier) or budget.seconds <= 0:
                break
            nodes = most_urgent(frontier, share, max(1, self._at_once // 2))
            if not len(nodes):
                break
            is_leaf = frontier.tables[2][frontier.slot[nodes]] < 0
            solved, nodes = nodes[is_leaf], nodes[~is_leaf]
            while len(nodes) and budget.seconds > 0:
                began, half = time.monotonic(), max(1, size // 2)
                self._split(nodes[:half])
                quick = time.monotonic() - began < 0.05
                nodes, size = nodes[half:], min(self._at_once, 4 * size) if quick else size
            if len(solved):
                done = torch.zeros_like(frontier.bound, dtype=torch.bool)
                for node in solved.tolist():
                    if leaves is not None and budget.seconds > 0:
                        exact = leaves(
                            int(frontier.root[node]), frontier.tables[0][frontier.slot[node]]
                        )
                        frontier.bound[node] = max(exact, float(frontier.bound[node]))
                    done[node] = leaves is None or budget.seconds > 0
                frontier.close(done)
        return frontier.lower()

    def ascent_at(self, nodes: Tensor) -> Ascent:
        """The ascent of these open nodes, from where it stopped."""
        signs, state, _ = self.frontier.rows(nodes)
        return self._resumed(self.frontier.root[nodes], signs, state)

    def _resumed(self, root: Tensor, signs: Tensor, state: Tensor) -> Ascent:
        dtype, layout = self.objective.dtype, torch.contiguous_format
        states = parts(state.T.to(dtype, memory_format=layout)[None], self._state_sizes, 1)
        splits = parts(signs.T.to(dtype, memory_format=layout)[None], self.sizes, 1)
        scales = parts(self._scale.index_select(0, root).T.contiguous()[None], [1] * len(splits), 1)
        objective = self.objective.index_select(0, root).T.contiguous()[None]
        return self._first.resumed(objective, states, splits, scales)

    def _split(self, parents: Tensor) -> None:
        frontier = self.frontier
        signs, state, neuron = frontier.rows(parents)
        neuron, root = neuron[:, None], frontier.root[parents].repeat(2)
        signs = torch.cat([signs.scatter(1, neuron, 1), signs.scatter(1, neuron, -1)])
        # The split neuron's variable turns from a slope into a multiplier, starting at zero.
        state.scatter_(1, self._variable[neuron], 0)
        ascent = self._resumed(root, signs, torch.cat([state, state]))
        self._converge(ascent, frontier.bound[parents].repeat(2))
        frontier.branch(parents, ascent.lower[0], [signs, *self._stored(ascent)])
        if self.watch is not None:
            self.watch(
                ascent.minimiser(ascent.lower[0].topk(min(4, len(root)), largest=False).indices)
            )

    def _converge(self, ascent: Ascent, inherited: Tensor) -> None:
        """Goes on while steps gain about as much as the split did, as they do with few inputs."""
        # Cuts bring more variables, which take longer to follow a split.
        enough = 0.25 if ascent.shares else 0.4
        for _ in range(_MOST_RUNS):
            before = torch.maximum(ascent.lower[0], inherited)
            after = torch.maximum(ascent.run(self._step).lower[0], inherited)
            if not (after - before).sum() > enough * (after - inherited).sum():
                break

    def _stored(self, ascent: Ascent) -> list[Tensor]:
        state = torch.cat(ascent.states(), 1)[0].T
        state = state.to(torch.float16, memory_format=torch.contiguous_format)
        own = [ascent.multipliers[k] for k in self.blocks]
        uncut = {k: ascent.weight(k) for k in ascent.shares}
        gains = [
            m.gains(uncut.get(k))[0]
            if isinstance(m, Triangles)
            else torch.full_like(m.weight[0], -1)
            for k, m in zip(self.blocks, own, strict=True)
        ]
        best, neuron = torch.cat(gains).max(0)
        return [state, neuron.masked_fill(best < -0.5, -1)]
