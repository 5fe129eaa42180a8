"""The methods for regions on which one pass says little. ``certify`` picks them by the region."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch

from ..query import Query
from ..search.parameters import ParameterSearch, try_grid
from ..search.places import PlaceSearch, try_places
from .base import Method
from .searching import Auto, Branch, Searching


class Splitting(Searching):
    """It begins by splitting the region, and has an attack of its own."""

    _together = 1

    def _run(self, query: Query) -> None:
        query.forget_rounding()
        with torch.no_grad():
            self._refine(query)

    def _attack(self, query: Query) -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class Halving(Splitting):
    """What ``auto`` is on a box of a few parameters."""

    _name = Branch._name

    def _attack(self, query: Query) -> None:
        try_grid(query)

    def _search(self, query: Query) -> None:
        ParameterSearch(query).go_on()


@dataclass(frozen=True)
class Covering(Splitting):
    """Covers a patch or an l_0 ball with boxes, of which the smallest get the user's ``method``."""

    method: Method = field(default_factory=Auto)

    @property
    def _label(self) -> str:
        return Branch._name if isinstance(self.method, Auto) else self.method._label

    @property
    def _precise(self) -> bool:  # type: ignore[override]
        return self.method._precise

    def _attack(self, query: Query) -> None:
        try_places(query)

    def _search(self, query: Query) -> None:
        PlaceSearch(query, self.method).go_on()
