"""CROWN's intermediate bounds: one row of back-substitution for each side of a chosen neuron."""

from __future__ import annotations

import math
from contextlib import suppress

import torch
from torch import Tensor

from krelu_torch._base.errors import OutOfTimeError
from krelu_torch._base.resources import Budget, recomputing
from krelu_torch._base.tensors import slices
from krelu_torch._model.layers.rows import Rows

from .backsubstitution import BackSubstitution, Route
from .units import Units


def neuron_deviations(
    linear: BackSubstitution,
    node: int,
    wanted: Tensor,
    budget: Budget,
    both_sides: bool = False,
    anchor: int = 0,
) -> Tensor:
    """How far neurons can get from the reference, downwards and upwards: ``[1, batch, 2, *shape]``.

    ``wanted`` is a mask ``[batch, 2, *shape]``. The other entries are infinite, and so are those
    that the ``budget`` has no time for. With ``both_sides``, a second table has rougher bounds for
    each wanted entry's opposite direction, in its place. The rows stop at an ``anchor``, if there
    is one.
    """
    graph, like = linear.graph, linear.region.center
    deviations = like.new_full((1 + both_sides, wanted.numel()), math.inf)
    if budget.seconds <= 0 or not len(places := wanted.flatten(2).nonzero()):
        return deviations.reshape(-1, *wanted.shape)
    owner, side, entry = slices(places, 1)
    units = Units(graph, node, len(wanted), (owner, entry, 1 - 2 * side.to(like.dtype)), _tile_size)
    chain = linear.chain
    chained, width = chain.route(node, anchor, len(places), budget) if chain else (0, 1)

    def measure(index: int, rows: Rows) -> None:
        nonlocal width
        width = max(width, rows.width)

    def work(tiles: slice) -> Tensor:
        return linear.deviation(units.pending(tiles), Route(both_sides, anchor, chained, measure))

    # A first tile shows how wide the patches get.
    if units.image is None:
        width = max(graph.nodes[index].size for index in graph.ancestors([node]))
    else:
        work(slice(1))
    size = budget.fit(width * units.size, like, caches=2)
    kept = len(units) * units.size * width * node * like.element_size()
    each = recomputing(work, kept, budget.memory / len(graph.activations))
    pieces: list[Tensor] = []
    with suppress(OutOfTimeError):
        budget.pieces(len(units), size, lambda piece: pieces.append(each(piece)))
    if late := len(units) - sum(piece.shape[1] for piece in pieces):
        pieces.append(like.new_full((1 + both_sides, late, units.size), math.inf))
    found = torch.cat(pieces, 1).flatten(1).index_select(1, units.slots)
    index = (2 * owner + side) * graph.nodes[node].size + entry
    return deviations.index_copy(1, index, found).reshape(-1, *wanted.shape)


def _tile_size(counts: Tensor) -> int:
    """Larger tiles share more of the look-ups, and waste more on padding."""
    size = max(2, min(16, round(1.5 * math.sqrt(int(counts.sum()) / len(counts)))))
    return size if size < 6 else size // 4 * 4
