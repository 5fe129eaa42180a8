"""The methods that are one pass over the network."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from .._propagation.passes import Effort, Propagation
from .._query import Query
from .base import Method


class Propagating(Method):
    """A method that is one pass over the network, and differentiable."""

    _effort: ClassVar[Effort] = Effort.UNSTABLE
    _parallel: ClassVar[bool] = False

    def _propagate(self, query: Query, *, lines: bool = True) -> Propagation:
        every = query.every_neuron and self._effort is Effort.UNSTABLE
        propagation = Propagation(query.graph, query.region, query.budget, query.inner)
        return propagation.run(
            Effort.ALL if every else self._effort, lines=lines, parallel=self._parallel
        )

    def _run(self, query: Query) -> None:
        query.lower = self._propagate(query).lower(query.objective)


@dataclass(frozen=True)
class IBP(Propagating):
    """Interval propagation."""

    _name, _effort = "ibp", Effort.NONE

    def _run(self, query: Query) -> None:
        query.lower = self._propagate(query, lines=False).interval_lower(query.objective)


@dataclass(frozen=True)
class FastLin(Propagating):
    """Back-substitution with parallel lines (Fast-Lin, DeepZ)."""

    _name, _parallel = "fastlin", True


@dataclass(frozen=True)
class Crown(Propagating):
    """Back-substitution with the lines that leave the least area (CROWN, DeepPoly)."""

    _name = "crown"


@dataclass(frozen=True)
class CrownIBP(Propagating):
    """Intervals inside the network, and one back-substitution at the end."""

    _name, _effort = "crown-ibp", Effort.NONE
