"""CROWN's way back through one image's live neurons alone, for layers that many rows pass.

A neuron is *dead* if both of its lines are flat, as for a ReLU that is always off. About half are,
so the links between the others have a quarter of the network's products. A row takes the same lines
here as it would in the graph. The links' rounding is added to the gaps of the envelopes.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor

from krelu_torch._base.fusion import Entering, Stage, has_kernels, through_stages
from krelu_torch._base.resources import Budget
from krelu_torch._base.rounding import gamma, grown, tiny, up
from krelu_torch._base.work import work_on
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.layers.planes import Coupled
from krelu_torch._model.layers.rows import Rows

from ..intervals import FEW, scaled
from ..links.fields import READING, receptive_field
from ..links.reading import Passage, Source, read_links
from .envelopes import Envelope, LineEnvelope
from .reference import References
from .units import by_position

# Below this count of multiply-adds, if every neuron took a whole row, the graph is as fast.
_LEAST_PRODUCTS = 2e9
# What a row costs on its way through a layer, in multiply-adds of a dense product. In the graph it
# pays for each product and each neuron of its patch. In the chain it pays for each entry of the
# links and each live neuron near its patch, and a little for the other live neurons.
_GRAPH_PRODUCT, _GRAPH_NEURON = 0.65, 50
_CHAIN_ENTRY, _CHAIN_NEURON, _NEAR, _UNMARKED = 1.1, 6, 1.4, 1.5
# In the size of a piece, so many products count as one stored number. So a piece is soon done.
_PRODUCTS_FOR_A_NUMBER = 1000


def is_worth_chaining(graph: Graph, like: Tensor) -> bool:
    """Whether CROWN's rows may gain by a chain, in which case images are best taken one by one.

    An accelerator does better on the layers themselves, and a chain needs its kernel.
    """
    layers = graph.activations
    rows = sum(graph.nodes[i].size * graph.products(j) for j, i in itertools.pairwise(layers))
    plain = graph.proved and not any(isinstance(layer, Coupled) for layer in layers.values())
    has_kernel = like.is_cpu and has_kernels() and not torch.is_grad_enabled()
    return plain and rows >= _LEAST_PRODUCTS and has_kernel


class Chain:
    """Rows enter on activations, and end at the node ``origin``, on its box if it ``is_box``."""

    def __init__(
        self,
        references: References,
        envelopes: Mapping[int, Envelope],
        origin: int,
        is_box: bool,
        budget: Budget,
    ) -> None:
        self._references, self._graph, self._envelopes = references, references.graph, envelopes
        self._origin, self._is_box, self._budget = origin, is_box, budget
        everything = torch.ones_like(references.value(origin), dtype=torch.bool)
        self._passages = {origin: Passage([self._source(origin, everything)])}
        passing = F.pad(self._passages[origin].sources[0].factor.T, (0, 3))
        #: The stages so far, and the place of each one's node among them.
        self._stages, self._places = [Stage(passing, {})], {origin: 0}
        self._stops: dict[int, Stage] = {}
        #: The multiply-adds that one of the rows on the latest route is worth.
        self._row_products = 0.0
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
        products = {0: 0.0}
        for index in self._envelopes:
            if index not in self._estimates:
                self._estimates[index] = self._estimate(index, like)
            live, entries, _ = self._estimates[index]
            part = field.get(index, 0.0) * (index > anchor)
            in_graph = _GRAPH_PRODUCT * (graph.products(index) - graph.products(before))
            in_graph = part * (in_graph + _GRAPH_NEURON * graph.nodes[index].size)
            in_chain = min(1, _NEAR * part) * (_CHAIN_ENTRY * entries + _CHAIN_NEURON * live)
            in_chain += _UNMARKED * live * (part > 0)
            savings[index] = savings[before] + in_graph - in_chain
            products[index], before = products[before] + in_chain, index
        # On a tie the later layer wins, as the rows are smaller there.
        best = max(reversed(savings), key=savings.__getitem__)
        self._saved += work_on(like, products=rows * savings[best])
        needed = {index: own for index, own in self._estimates.items() if index <= best}
        work = sum(own[2] for index, own in needed.items() if index not in self._places)
        stored = 2 * like.element_size() * sum(own[1] for own in needed.values())
        if (
            not savings[best]
            or work > min(self._saved, budget.work_in_time / 2)
            or stored > budget.memory / 2
        ):
            return 0, 1
        self._row_products = products[best]
        on_origin = 1 if self._is_box else like.numel()
        return best, max(on_origin, int(products[best] / _PRODUCTS_FOR_A_NUMBER))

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
        parts = [self._on_live(index, part) for part in (envelope.slope, envelope.spread, *gaps)]
        tiles = {self._places[node]: matrix.as_tiles() for node, matrix in links.items()}
        self._places[index] = len(self._stages)
        self._stages.append(Stage(torch.cat(parts, 2)[0], tiles))

    def _stop_at(self, node: int) -> Stage:
        """A stage at which rows lose all that they can reach on the node's box."""
        if node not in self._stops:
            reach = self._on_live(node, self._references.reach(node))[0]
            reach = grown(reach, len(reach) + 2 * len(self._graph.activations) + FEW)
            self._stops[node] = Stage(F.pad(reach.expand(-1, 2), (2, 0)), {})
        return self._stops[node]

    def substitute(
        self, entering: dict[int, Rows], both_sides: bool, anchor: int
    ) -> tuple[Rows | None, Tensor]:
        """Like ``BackSubstitution.substitute``, for rows on activations and on the origin.

        If the origin has a box, the rows end on that.
        """
        for index in self._envelopes:
            if index <= max(entering) and index not in self._places:
                self._add(index)
        origin, like = self._origin, next(iter(entering.values()))
        stages = [
            self._stop_at(node)
            if (self._is_box if node == origin else node <= anchor)
            else self._stages[place]
            for node, place in self._places.items()
            if node <= max(entering)
        ]
        lead, patches, on_dead = like.values.shape[:2], {}, []
        for node, rows in entering.items():
            (source,), _, dead = self._passages[node]
            lines = rows.align(source.numbers).flatten(1).clamp(-1, source.entries.shape[1] - 1)
            patches[self._places[node]] = Entering(rows.values.flatten(2), lines)
            on_dead += [] if dead is None else [rows.size_at(dead)]
        losses, values = through_stages(stages, patches, not self._is_box)
        self._budget.spend_on(losses, 30 + 2 * len(stages), 0, lead.numel() * self._row_products)
        loss = sum(on_dead, losses[: 1 + both_sides].unflatten(1, lead))
        if self._is_box:
            return None, loss
        values = values.index_select(1, self._passages[origin].sources[0].numbers.flatten())
        return Rows(values.reshape(*lead, *self._graph.nodes[origin].shape), like.owner), loss
