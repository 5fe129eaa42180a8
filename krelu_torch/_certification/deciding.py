"""From bounds and attacks to verdicts: first cheaply for a batch, then with effort for the rest."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._attacks import attack
from .._bounds import Bounds
from .._errors import OutOfTimeError
from .._graph.graph import Graph
from .._methods import IBP, Crown, Method, Propagating
from .._propagation.objectives import Objective
from .._propagation.rounding import rounding_allowance
from .._query import Query
from .._regions import Ball
from .._resources import Budget, exact_arithmetic
from .data import Batch

# The first pass may overrun by this much, so that even a tiny limit gives CROWN's result.
_GRACE_SECONDS = 0.5


@dataclass
class Finding:
    """What is known of one image. ``witness`` has yet to be checked on the model."""

    margin: float = -math.inf
    proved: bool = False
    witness: Tensor | None = None
    step: str = ""
    seconds: float = 0.0
    error: str | None = None
    #: Whether the margin is too near zero for this arithmetic to tell.
    close: bool = False
    failures: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class Examiner:
    """Works on images with a network's logits in one arithmetic. It can travel to a worker."""

    graph: Graph
    dtype: torch.dtype
    device: torch.device
    domain: Bounds | None
    norm: float
    method: Method
    attacking: bool
    memory: int
    workers: int = 1

    def screen(self, batch: Batch, seconds: float, correct: Tensor) -> list[Finding]:
        """One pass and the attack. Images that are not ``correct`` get only the pass."""
        first = self.method if isinstance(self.method, Propagating) else Crown()

        def work(query: Query) -> None:
            query.step = first._label
            try:
                first._run(query)
            except OutOfTimeError:
                query.budget = replace(query.budget, deadline=math.inf)
                IBP()._run(query)
                raise
            query.inner.clear()
            if self.attacking:
                wrong = ~correct.to(self.device)[:, None]
                query.offer(query.region.center.flatten(1)[:, None])
                query.upper = query.upper.masked_fill(wrong, -math.inf)
                attack(query, rows=1, starts=1, steps=15)
                attack(query, rows=10, starts=2, steps=40, seed=1)

        findings = self._examine(batch, len(batch) * seconds + _GRACE_SECONDS, work)
        return [f if f.witness is None else replace(f, step="attack") for f in findings]

    def refine(self, batch: Batch, seconds: float) -> list[Finding]:
        """The method itself, for ``seconds`` in all."""

        def work(query: Query) -> None:
            query.step = self.method._label
            self.method._run(query)

        return self._examine(batch, seconds, work)

    def _examine(
        self, batch: Batch, seconds: float, work: Callable[[Query], None]
    ) -> list[Finding]:
        assert batch.labels is not None
        began, error = time.monotonic(), None
        with exact_arithmetic(self.device), torch.no_grad():
            region = Ball(batch.images.to(self.device), batch.eps, self.norm)._resolve(
                self.domain, self.dtype
            )
            objective = Objective.margins(
                batch.labels.to(self.device), self.graph.nodes[-1].size, region.center
            )
            query = Query.of(self.graph, region, objective, Budget(self.memory, began + seconds))
            query.goal, query.workers = rounding_allowance(self.graph, region), self.workers
            try:
                work(query)
            except OutOfTimeError:
                pass
            except Exception as failure:
                error = f"{query.step} failed with {type(failure).__name__}: {failure}"
            margin, seen = query.lower.amin(1), query.upper.amin(1)
            close = ~query.proved & (
                (margin > -query.goal) | (query.refuted & (seen > -query.goal))
            )
            # A value seen below a proved bound would show the proof to be wrong.
            proved = query.proved & (seen > 0)
            columns = [column.cpu().tolist() for column in (margin, proved, query.refuted, close)]
        spent = (time.monotonic() - began) / len(batch)
        return [
            Finding(
                margin,
                proved and error is None,
                query.witness[row].clone() if refuted else None,
                query.step,
                spent,
                error,
                close,
                query.failures if row == 0 else Counter(),
            )
            for row, (margin, proved, refuted, close) in enumerate(zip(*columns, strict=True))
        ]
