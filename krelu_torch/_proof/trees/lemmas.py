"""A case analysis on ReLUs in which a case, once bounded, can be used any number of times.

A *literal* is the sign of a neuron, counted through all blocks: ``2 j`` says ``x[j] >= 0``, and
``2 j + 1`` says ``x[j] <= 0``. A *lemma* bounds one row wherever all of its literals hold. It comes
from the dual function, or from two earlier lemmas by resolution. Every point has ``l`` or its
opposite ``l ^ 1``, so for any literal

    row >= p on A,   row >= q on B    give    row >= min(p, q) on (A - {l}) | (B - {l ^ 1}).

A lemma with no literal left bounds the row on the whole region.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from krelu_torch._base.tensors import converted, parts

from ..dual.lagrangian import DualFunction, Plane
from ..dual.targets import Targets


class Lemmas:
    """The lemmas on one target of one image, numbered as they are added."""

    def __init__(self, target: Targets) -> None:
        relaxation = target.relaxation
        if target._lower.shape != (1, 1) or not relaxation.graph.piecewise_linear:
            raise ValueError("lemmas are for one row of one image, on a piecewise linear network")
        self._target = target
        self._sizes = {i: relaxation.blocks[i].size for i in relaxation.before(target.stop)}
        self._literals: list[frozenset[int]] = []
        self._bounds: list[float] = []

    def __len__(self) -> int:
        return len(self._bounds)

    def add_cases(self, cases: Sequence[Iterable[int]]) -> DualFunction:
        """Adds a lemma for each set of literals. What the dual function reports is their bounds."""
        target, first, bounds = self._target, len(self), self._bounds
        added = [frozenset(map(int, literals)) for literals in cases]
        signs = np.zeros((1, sum(self._sizes.values()), len(added)), np.float32)
        for row, literals in enumerate(added):
            for literal in literals:
                if not 0 <= literal < 2 * signs.shape[1]:
                    raise ValueError(f"there is no literal {literal}")
                # Of two opposite literals only one is used, which makes the case larger.
                signs[0, literal // 2, row] = 1 - 2 * (literal % 2)
        objective = target.coefficients().repeat(1, 1, len(added))
        splits = converted(torch.from_numpy(signs), objective.dtype, objective.device)
        by_block = dict(zip(self._sizes, parts(splits, [*self._sizes.values()], 1), strict=True))

        def take(lower: Tensor, plane: Plane) -> None:
            for number, bound in enumerate(lower[0].cpu().tolist(), first):
                bounds[number] = max(bounds[number], bound)

        self._literals += added
        bounds += [-math.inf] * len(added)
        return DualFunction(
            target.relaxation, target.stop, objective, splits=by_block, on_report=take
        )

    def add_resolvent(self, first: int, steps: Iterable[tuple[int, int]]) -> int:
        """Resolves lemma ``first`` with others in turn. A step is a literal of it and a lemma."""
        literals, bound = self._literals[first], self._bounds[first]
        for literal, other in steps:
            literals = (literals - {literal}) | (self._literals[other] - {literal ^ 1})
            bound = min(bound, self._bounds[other])
        self._literals.append(literals)
        self._bounds.append(bound)
        if not literals:
            self._target._lower.clamp_(min=bound)
        return len(self) - 1
