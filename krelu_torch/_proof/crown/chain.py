"""CROWN's way back through one image's live neurons alone, for layers that many rows pass.

A neuron is *dead* if both of its lines are flat, as for a ReLU that is always off. About half are,
so the links between the others have a quarter of the network's products. A row takes the same lines
here as it would in the graph. The links' rounding is added to the gaps of the envelopes.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krelu_torch._base.fusion import fused
from krelu_torch._base.resources import Budget
from krelu_torch._base.rounding import gamma, grown, tiny, up
from krelu_torch._base.work import READING_ROWS, work_on
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.layers.planes import Coupled
from krelu_torch._model.layers.rows import Rows

from ..intervals import FEW, scaled
from ..links.fields import READING, receptive_field
from ..links.products import Matrix, most_lost
from ..links.reading import Passage, Source, read_links
from .envelopes import Envelope, LineEnvelope
from .reference import References
from .units import by_position

# Below this count of multiply-adds, if every neuron took a whole row, the graph is as fast.
_LEAST_PRODUCTS = 2e9
# What a row costs on its way through a layer, in multiply-adds of a dense product. In the graph it
# pays for each product and each neuron of its patch. In the chain it pays for each entry of the
# links near its patch, and for all live neurons.
_GRAPH_PRODUCT, _GRAPH_NEURON, _CHAIN_ENTRY, _CHAIN_NEURON, _NEAR = 0.65, 50, 1.45, 25, 1.7


def is_worth_chaining(graph: Graph, like: Tensor) -> bool:
    """Whether CROWN's rows may gain by a chain, in which case images are best taken one by one.

    An accelerator does better on the layers themselves, and a chain has no gradient.
    """
    layers = graph.activations
    rows = sum(graph.nodes[i].size * graph.products(j) for j, i in itertools.pairwise(layers))
    plain = graph.proved and not any(isinstance(layer, Coupled) for layer in layers.values())
    return plain and rows >= _LEAST_PRODUCTS and like.is_cpu and not torch.is_grad_enabled()


class _Layer(NamedTuple):
    """An activation's links, and its envelope on its live neurons, each ``[1, neurons, 1]``."""

    links: dict[int, Matrix]
    slope: Tensor
    spread: Tensor
    gap: Tensor
    beyond: Tensor


class Chain:
    """Rows are ``[1, live neurons, rows]`` on each activation, and end at the node ``origin``."""

    def __init__(
        self,
        references: References,
        envelopes: Mapping[int, Envelope],
        origin: int,
        budget: Budget,
    ) -> None:
        self._references, self._graph, self._envelopes = references, references.graph, envelopes
        self._origin, self._budget = origin, budget
        everything = torch.ones_like(references.value(origin), dtype=torch.bool)
        self._passages = {origin: Passage([self._source(origin, everything)])}
        self._layers: dict[int, _Layer] = {}
        #: The roundings that a coefficient on each node passes as the layers so far add to it.
        self._summed = Counter[int]()
        #: Each activation's live neurons and the entries of its links, and the work of reading
        #: them.
        self._estimates: dict[int, tuple[int, float, float]] = {}
        #: The work that the chain has saved, or would have saved, all rows so far.
        self._saved = 0.0

    def route(self, node: int, anchor: int, rows: int, budget: Budget) -> tuple[int, int]:
        """The activation at which so many unit rows on a node enter, or zero, and their width.

        The links are read only if they fit the ``budget``, and once the rows make up for that work.
        """
        graph, like = self._graph, self._references.value(self._origin)
        field, savings, before = receptive_field(graph, node, like, onward=True), {0: 0.0}, 0
        for index in self._envelopes:
            if index not in self._estimates:
                self._estimates[index] = self._estimate(index, like)
            (live, entries, _), part = (
                self._estimates[index],
                field.get(index, 0.0) * (index > anchor),
            )
            products = graph.products(index) - graph.products(before)
            in_graph = part * (_GRAPH_PRODUCT * products + _GRAPH_NEURON * graph.nodes[index].size)
            in_chain = min(1, _NEAR * part) * _CHAIN_ENTRY * entries + _CHAIN_NEURON * live
            savings[index], before = savings[before] + (in_graph - in_chain) * (part > 0), index
        best = max(savings, key=savings.__getitem__)
        self._saved += work_on(like, products=rows * savings[best])
        needed = {index: own for index, own in self._estimates.items() if index <= best}
        work = sum(own[2] for index, own in needed.items() if index not in self._layers)
        stored = 2 * like.element_size() * sum(own[1] for own in needed.values())
        if (
            not best
            or work > min(self._saved, budget.work_in_time / 2)
            or stored > budget.memory / 2
        ):
            return 0, 1
        return best, 2 * max(own[0] for index, own in needed.items() if index >= anchor)

    def _estimate(self, index: int, like: Tensor) -> tuple[int, float, float]:
        graph, live = self._graph, int(self._live(index).sum())
        field = receptive_field(graph, graph.source(index), like, onward=False)
        read = {j: self._estimates[j][0] if j else graph.nodes[0].size for j in field}
        patches = live * sum(part * graph.nodes[j].size for j, part in field.items())
        entries = live * sum(part * read[j] for j, part in field.items())
        return live, entries, work_on(like, 300, READING * patches)

    def _envelope(self, index: int) -> LineEnvelope:
        envelope = self._envelopes[index]
        assert isinstance(envelope, LineEnvelope)
        return envelope

    def _live(self, index: int) -> Tensor:
        return (self._envelope(index).slope != 0) | (self._envelope(index).spread != 0)

    def _source(self, node: int, live: Tensor) -> Source:
        entries, like = by_position(live), self._references.value(node)
        return Source(node, entries, like.new_ones(entries.shape), like.shape[1:])

    def _on_live(self, node: int, values: Tensor) -> Tensor:
        return values.flatten(1).gather(1, self._passages[node].sources[0].entries)[..., None]

    def _add(self, index: int) -> None:
        """Adds the activation that comes next in the graph."""
        graph, references, envelope = self._graph, self._references, self._envelope(index)
        live = self._live(index)
        source, dtype = self._source(index, live), envelope.slope.dtype
        count = graph.nodes[index].size + 2 * len(graph.activations) + FEW
        dead = grown(envelope.gap.abs().masked_fill(live, 0), count)
        links, errors = read_links(
            graph, graph.source(index), source.entries, self._passages, self._budget
        )
        self._passages[index] = Passage([source], None, dead)
        errors = (errors + references.floor[:, None] + tiny(dtype))[..., None]
        for node, matrix in links.items():
            self._summed[node] += matrix.roundings
            reach = self._on_live(node, references.reach(node))
            abs(matrix).add(scaled(reach, gamma(self._summed[node] + 1, dtype)), errors)
            references.multiplies(reach, matrix.shape[1] + FEW)
            self._budget.spend_on(errors, 20, 8 * matrix.products)
        before = references.error_of_units(graph.source(index))
        errors = grown(errors[..., 0], graph.total + FEW)
        before = up(before.flatten(1).scatter_add(1, source.entries, errors)).reshape(before.shape)
        # Rows that enter here are added to the others, which rounds once.
        added = scaled(references.reach(index), gamma(2, dtype))
        gaps = envelope.gaps_with(before, added, source.entries.shape[1] + len(graph.activations))
        parts = (self._on_live(index, part) for part in (envelope.slope, envelope.spread, *gaps))
        self._layers[index] = _Layer(links, *parts)

    def substitute(
        self, entering: dict[int, Rows], both_sides: bool, anchor: int
    ) -> tuple[Rows | None, Tensor]:
        """Like ``BackSubstitution.substitute``, for rows on activations and on the origin."""
        activations = [index for index in self._envelopes if index <= max(entering)]
        for index in activations:
            if index not in self._layers:
                self._add(index)
        like = next(iter(entering.values()))
        lead, pending, losses = like.values.shape[:2], dict[int, Tensor](), []
        for index in reversed(activations):
            if index not in entering and index not in pending:
                continue
            if index in entering:
                dead = self._passages[index].error
                assert dead is not None
                losses.append(entering[index].size_at(dead).expand(1 + both_sides, -1, -1))
            weight, layer = self._weight(index, entering, pending), self._layers[index]
            if index <= anchor:
                reach = self._on_live(index, self._references.reach(index))
                terms = reach.shape[1] + 2 * len(self._graph.activations) + FEW
                lost = most_lost(weight, grown(reach, terms))
                losses.append(lost.reshape(1, *lead).expand(1 + both_sides, -1, -1))
                continue
            sides = _through(weight, *layer[1:4], layer.beyond if both_sides else None)
            losses.append(torch.stack(sides).reshape(-1, *lead))
            for node, matrix in layer.links.items():
                if node not in pending:
                    pending[node] = weight.new_zeros(1, matrix.shape[2], weight.shape[2])
                matrix.add_transposed(weight, pending[node])
            products = sum(matrix.products for matrix in layer.links.values())
            rows = lead.numel()
            self._budget.spend_on(weight, 8, weight.numel(), (rows + READING_ROWS) * products)
        loss, origin = torch.stack(losses).sum(0), self._origin
        if origin not in entering and origin not in pending:
            return None, loss
        numbers = self._passages[origin].sources[0].numbers.flatten()
        values = self._weight(origin, entering, pending)[0].index_select(0, numbers).T
        return Rows(values.reshape(*lead, *self._graph.nodes[origin].shape), like.owner), loss

    def _weight(self, node: int, entering: dict[int, Rows], pending: dict[int, Tensor]) -> Tensor:
        """All coefficients on a node's live neurons."""
        if node not in entering:
            return pending.pop(node)
        rows, source = entering[node], self._passages[node].sources[0]
        values, count = rows.values.flatten(2).permute(2, 0, 1), source.entries.shape[1]
        # Those on dead neurons go to a first line, which is dropped.
        lines = rows.align(source.numbers + 1).flatten(1).clamp_(0, count).T[..., None]
        weight = values.new_zeros(1 + count, *values.shape[1:])
        weight = weight.scatter_add_(0, lines.expand_as(values), values).flatten(1)[None, 1:]
        self._budget.spend_on(weight, 8, weight.numel() + 4 * values.numel())
        return weight.add_(pending.pop(node)) if node in pending else weight


@fused
def _through(
    weight: Tensor, slope: Tensor, spread: Tensor, gap: Tensor, beyond: Any
) -> tuple[Tensor, ...]:
    size = weight.abs()
    weight.mul_(slope).addcmul_(size, spread, value=-1)
    return tuple((size * own).sum(1) for own in (gap, beyond) if own is not None)
