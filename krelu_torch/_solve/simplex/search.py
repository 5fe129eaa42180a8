"""Gives each open row of a small problem a search with LPs."""

from __future__ import annotations

from typing import TYPE_CHECKING

from krelu_torch._base.resources import Budget
from krelu_torch._proof.dual.targets import OutputRows
from krelu_torch._proof.relaxation.relaxation import Relaxation

from .. import tuning
from ..query import Query

if TYPE_CHECKING:
    from .cases import CaseSearch

# The nominal seconds of reading a row's program.
_SETTING_UP = 0.01


class SimplexSearch:
    """It takes the rows in turn, the worst first, and keeps its place from round to round."""

    def __init__(self, query: Query) -> None:
        self._query, self._closed = query, set[int]()
        self._search: CaseSearch | None = None
        self._row, self._has_failed = 0, False
        #: Whether it has come to a case that only float64 could decide.
        self.needs_float64 = False

    def go_on(self, relaxation: Relaxation, whole: Budget, stalled: bool) -> None:
        """Takes a part of the ``whole``, which is larger if the other searches are ``stalled``.

        A row that it begins now gets this ``relaxation``, if that is small enough.
        """
        if self._has_failed or not (self._search or _has_few_entries(self._query, relaxation)):
            return
        # Most searches never come here, and so never import the solver.
        from .cases import End

        budget = None
        while not (self._query.settled or (budget or whole).is_spent):
            rows = [row for row in self._query.open_rows()[0].tolist() if row not in self._closed]
            if self._search is None or self._row not in rows:
                self._search = self._begin(relaxation, rows[0]) if rows else None
            if self._search is None:
                return
            budget = budget or _part_of(whole, self._search.network.splittable, stalled)
            if (end := self._search.go_on(budget)) is End.DONE:
                self._closed.add(self._row)
            elif end is not None:
                self._search, self._has_failed = None, True
                self.needs_float64 = end is End.ROUNDING
                return

    def _begin(self, relaxation: Relaxation, row: int) -> CaseSearch | None:
        from .cases import CaseSearch
        from .network import FlatNetwork

        if not relaxation.before(relaxation.output):
            return None
        self._row = row
        target = OutputRows(relaxation, self._query.lower.new_full((1, 1), row).long())
        network = FlatNetwork(target)
        relaxation.budget.spend(_SETTING_UP)
        if not network.is_finite or network.links.nnz * network.splittable > tuning.LARGEST_FOR_LPS:
            return None
        return CaseSearch(self._query, target, network)


def _part_of(whole: Budget, splittable: int, stalled: bool) -> Budget:
    """The LPs show no progress until they finish, so their chances have to be guessed."""
    if stalled:
        return whole.fraction(tuning.LPS_FRACTION_IF_STALLED)
    if splittable <= tuning.FEW_SPLITS and tuning.LPS_FRACTION * whole.work < tuning.MOST_IF_FEW:
        return whole.fraction(tuning.LPS_FRACTION_IF_FEW).allowing(tuning.MOST_IF_FEW)
    return whole.fraction(tuning.LPS_FRACTION)


def _has_few_entries(query: Query, relaxation: Relaxation) -> bool:
    """Whether it asks for a verdict on one box, and makes an exact LP with few coefficients."""
    suits = len(query) == 1 and query.goal is not None and query.region.is_box
    if not (suits and query.graph.piecewise_linear and relaxation.is_multiplied):
        return False
    blocks, entries = relaxation.before(relaxation.output), 0
    neurons = sum(relaxation.blocks[i].size for i in blocks)
    if neurons * (neurons + query.witness.shape[1]) > tuning.MOST_DENSE_ENTRIES:
        return False
    for i in blocks:
        relaxation.map.prepare(i)
        entries += sum(own.on_host().nnz for own in relaxation.matrices.links[i].matrices.values())
        if entries > tuning.MOST_ENTRIES:
            return False
    return True
