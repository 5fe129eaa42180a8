"""What the searches on a cover of one question's region share."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from krelu_torch._proof.trees.covers import Cover

from .. import tuning
from ..query import Query
from .loop import Search


class CoverSearch(Search):
    tree: Cover[Any]

    def __init__(self, query: Query, largest_piece: int) -> None:
        super().__init__(largest_piece, tuning.QUICK_BOXES)
        self._query = query
        #: Whether it has met a node that it cannot close, so that going on would prove nothing.
        self._is_stuck = False

    def go_on(self) -> None:
        query, tree, goal = self._query, self.tree, self._query.goal
        assert goal is not None

        def finished() -> Tensor:
            tree.record()
            return (tree.bound > goal) | (query.settled or self._is_stuck)

        try:
            self.run(query.budget, torch.ones_like(tree.splits_made)[None], finished)
        finally:
            tree.record()


def open_among(query: Query, wanted: Tensor) -> Tensor:
    """The indices of the ``wanted`` questions that are not proved."""
    return (wanted & ~query.proved).nonzero()[:, 0]
