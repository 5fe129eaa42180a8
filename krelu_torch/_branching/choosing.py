"""Which open nodes to split next."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._proof.frontier import Frontier


def most_urgent(frontier: Frontier, share: Tensor, least: int) -> Tensor:
    """About ``least`` nodes or more to split, the most urgent first.

    Each root's worst nodes are taken, so that its splits approach its ``share`` of them all.
    When memory runs short the deepest nodes go first instead: they close soonest.
    """
    room = frontier.capacity - len(frontier)
    if room < frontier.capacity // 4:
        return frontier.depth.topk(min(len(frontier), least, -(-room // 32))).indices
    order = frontier.bound.argsort()
    order = order.index_select(0, frontier.root.index_select(0, order).argsort(stable=True))
    root = frontier.root.index_select(0, order)
    open_nodes = torch.zeros_like(frontier.closed).index_add_(
        0, root, torch.ones_like(frontier.bound)
    )
    rank = (
        torch.arange(len(frontier), device=root.device)
        - (open_nodes.long().cumsum(0) - open_nodes.long())[root]
    )
    turn = (frontier.spent[root] + rank + 1) / share[root].clamp(min=1e-30)
    # Splitting all of a root's nodes at once would lose what best-first search gains.
    eligible = rank < (open_nodes[root] / 2).clamp(min=max(1, least // (4 * len(share))))
    count = min(int(eligible.sum()), max(least, len(frontier) // 8), max(1, room // 4))
    return order[turn.masked_fill(~eligible, math.inf).topk(count, largest=False).indices]
