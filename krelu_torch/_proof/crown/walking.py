"""CROWN's backward walk over the graph, in pieces that fit in memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from krelu_torch._base.resources import Budget
from krelu_torch._base.tensors import slices
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.layers.base import AffineLayer
from krelu_torch._model.layers.rows import Rows

from ..objectives import Objective


def pull_back(
    graph: Graph,
    pending: dict[int, Rows],
    through: Callable[[int, Rows], Rows | None],
    stop: int = 0,
    visit: Callable[[int, Rows], None] | None = None,
) -> Rows | None:
    """Carries the ``pending`` rows back to the node ``stop``, through which all their paths go.

    ``through(node, rows)`` gives the rows on an activation's input for those on its output, or
    ``None`` to end that path. ``visit`` sees the rows on each node after ``stop``. ``pending`` is
    consumed.
    """
    while pending and (index := max(pending)) > stop:
        rows, node = pending.pop(index), graph.nodes[index]
        if visit is not None:
            visit(index, rows)
        if isinstance(node.layer, AffineLayer):
            pulled: Any = node.layer.pull(rows, graph.input_shapes(index))
        else:
            pulled = [through(index, rows)]
        for source, part in zip(node.inputs, pulled, strict=True):
            if part is not None:
                pending[source] = pending[source] + part if source in pending else part
    assert min(pending, default=stop) >= stop, "rows would be lost"
    return pending.get(stop)


def counting(graph: Graph, budget: Budget) -> Callable[[int, Rows], None]:
    """A ``visit`` that counts the work of each step back."""

    def count(index: int, rows: Rows) -> None:
        numbers, layer = rows.values.numel(), graph.nodes[index].layer
        budget.spend_on(rows.values, 6, 3 * numbers, numbers * layer.products_per_output)

    return count


def seed(graph: Graph, node: int, objective: Objective, owner: Tensor | slice) -> dict[int, Rows]:
    """The objective as pending rows. Looking them up in a last dense layer saves a product."""
    node = graph.before_reshapes(node)
    layer, shape = graph.nodes[node].layer, graph.nodes[node].shape
    if objective.index is not None and isinstance(layer, AffineLayer):
        source = graph.source(node)
        values = None
        for index, weight in zip(
            slices(objective.index, 2), slices(objective.weight, 2), strict=True
        ):
            units = layer.pull_units(index, graph.nodes[source].shape)
            if units is None:
                break
            weight = weight.reshape(*weight.shape, *[1] * (units.dim() - 2))
            values = units * weight if values is None else torch.addcmul(values, units, weight)
        if values is not None:
            return {source: Rows(values, owner)}
    values = objective.dense(graph.nodes[node].size)
    return {node: Rows(values.reshape(*values.shape[:2], *shape), owner)}


def in_pieces(
    objective: Objective, width: int, budget: Budget, work: Callable[[Objective, slice], Tensor]
) -> Tensor:
    """Runs ``work(part, images)`` on parts that fit in memory, at ``width`` numbers a row."""
    batch, count = objective.weight.shape[:2]
    fit = budget.fit(width, objective.weight)

    def some_images(images: slice) -> Tensor:
        def some_rows(rows: slice) -> Tensor:
            return work(objective.map(lambda t: t[images, rows]), images)

        if images.stop - images.start > 1:
            return some_rows(slice(None))
        return torch.cat(budget.pieces(count, fit, some_rows), 1)

    if not count:
        return objective.weight.new_zeros(batch, 0)
    return torch.cat(budget.pieces(batch, max(1, fit // count), some_images))
