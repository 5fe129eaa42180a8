"""CROWN's way back through the live neurons alone, for layers that many rows pass.

A neuron is *dead* if both of its lines are flat, as for a ReLU that is always off. About half are,
so the links between the others have a quarter of the network's products. A batch has one set of
links, between the neurons that are live in any of its images. A row takes the same lines here as it
would in the graph. The links' rounding, and what the dead neurons lose, are added to the gaps.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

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
from .units import by_position, image_of

# Below this count of multiply-adds, if every neuron took a whole row, the graph is as fast.
_LEAST_PRODUCTS = 2e9
# A batch reaches that count together only if patches pass so many activations.
_LEAST_DEPTH = 3
# With more multiply-adds in a run of the network, the links of a batch would not stay in the cache.
_MOST_SHARED = 4e6
# What a row costs on its way through a layer, in multiply-adds of a dense product. In the graph it
# pays for each product and each neuron of its patch. In the chain it pays for each entry of the
# links and each live neuron near its patch, and a little for the other live neurons.
_GRAPH_PRODUCT, _GRAPH_NEURON = 0.65, 50
_CHAIN_ENTRY, _CHAIN_NEURON, _NEAR, _UNMARKED = 1.1, 6, 1.4, 1.5
# In the size of a piece, so many products count as one stored number. So a piece is soon done.
_PRODUCTS_FOR_A_NUMBER = 1000
# A dead neuron's lines are within so many roundings of its value.
_DEAD_ROUNDINGS = 256


def is_worth_chaining(graph: Graph, like: Tensor, images: int = 1) -> bool:
    """Whether the rows of so many images may gain by a chain.

    An accelerator does better on the layers themselves, and a chain needs its kernel.
    """
    layers = graph.activations
    rows = sum(graph.nodes[i].size * graph.products(j) for j, i in itertools.pairwise(layers))
    plain = graph.proved and not any(isinstance(layer, Coupled) for layer in layers.values())
    is_deep = sum(image_of(graph.nodes[i].shape) is not None for i in layers) >= _LEAST_DEPTH
    is_large = plain and rows * (images if is_deep else 1) >= _LEAST_PRODUCTS
    return is_large and like.is_cpu and has_kernels() and not torch.is_grad_enabled()


def is_chained_alone(graph: Graph, like: Tensor) -> bool:
    """Whether each image should have a chain of its own, whose links are a quarter of a batch's."""
    return graph.products() > _MOST_SHARED and is_worth_chaining(graph, like)


class _Estimate(NamedTuple):
    """Of one activation: its live neurons in one image, and in any."""

    live: float
    linked: int
    #: The entries of its links that one image's rows use, and all of them.
    used: float
    entries: float
    #: That of reading the links.
    work: float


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
        self._passages = {origin: Passage([self._source(origin, everything[:1])])}
        passing = F.pad(torch.ones_like(references.value(origin)).flatten(1)[..., None], (0, 3))
        #: The stages so far, and the place of each one's node among them.
        self._stages, self._places = [Stage(passing, everything.flatten(1), {})], {origin: 0}
        #: For each activation, the gaps of the neurons that are linked in no image.
        self._unlinked: dict[int, Tensor] = {}
        #: ``[batch, 1]``: the largest gap of a dead neuron so far.
        self._dead_gap = passing.new_zeros(len(passing), 1)
        self._stops: dict[int, Stage] = {}
        #: The multiply-adds that one of the rows on the latest route is worth.
        self._row_products = 0.0
        #: The roundings that a coefficient on each node passes as the layers so far add to it.
        self._summed = Counter[int]()
        self._estimates: dict[int, _Estimate] = {}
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
            live, linked, used, _, _ = self._estimates[index]
            part = field.get(index, 0.0) * (index > anchor)
            in_graph = _GRAPH_PRODUCT * (graph.products(index) - graph.products(before))
            in_graph = part * (in_graph + _GRAPH_NEURON * graph.nodes[index].size)
            in_chain = min(1, _NEAR * part) * (_CHAIN_ENTRY * used + _CHAIN_NEURON * live)
            in_chain += _UNMARKED * linked * (part > 0)
            savings[index] = savings[before] + in_graph - in_chain
            products[index], before = products[before] + in_chain, index
        # On a tie the later layer wins, as the rows are smaller there.
        best = max(reversed(savings), key=savings.__getitem__)
        self._saved += work_on(like, products=rows * savings[best])
        needed = {index: own for index, own in self._estimates.items() if index <= best}
        work = sum(own.work for index, own in needed.items() if index not in self._places)
        stored = 2 * like.element_size() * sum(own.entries for own in needed.values())
        if (
            not savings[best]
            or work > min(self._saved, budget.work_in_time / 2)
            or stored > budget.memory / 2
        ):
            return 0, 1
        self._row_products = products[best]
        on_origin = 1 if self._is_box else like[0].numel()
        return best, max(on_origin, int(products[best] / _PRODUCTS_FOR_A_NUMBER))

    def _estimate(self, index: int, like: Tensor) -> _Estimate:
        graph, mask, inputs = self._graph, self._live(index), self._graph.nodes[0].size
        live, linked = int(mask.sum()) / len(mask), int(mask.any(0).sum())
        field = receptive_field(graph, graph.source(index), like, onward=False)
        read = {j: self._estimates[j][:2] if j else (inputs, inputs) for j in field}
        used, entries = (sum(part * read[j][n] for j, part in field.items()) for n in (0, 1))
        patches = linked * sum(part * graph.nodes[j].size for j, part in field.items())
        work = work_on(like, 300, READING * patches)
        return _Estimate(live, linked, live * used, linked * entries, work)

    def _envelope(self, index: int) -> LineEnvelope:
        envelope = self._envelopes[index]
        assert isinstance(envelope, LineEnvelope)
        return envelope

    def _live(self, index: int) -> Tensor:
        """Flat lines that are far apart count too, since all dead neurons get the largest gap."""
        envelope = self._envelope(index)
        dtype = envelope.gap.dtype
        rounding = gamma(_DEAD_ROUNDINGS, dtype) * envelope.value.abs() + tiny(dtype) ** 0.5
        return (envelope.slope != 0) | (envelope.spread != 0) | (envelope.gap > rounding)

    def _source(self, node: int, live: Tensor) -> Source:
        entries, like = by_position(live), self._references.value(node)
        return Source(node, entries, like.new_ones(entries.shape), like.shape[1:])

    def _linked(self, node: int, values: Tensor) -> Tensor:
        """``[batch, neurons]`` from the whole node's values."""
        return values.flatten(1).index_select(1, self._passages[node].sources[0].entries[0])

    def _add(self, index: int) -> None:
        """Adds the activation that comes next in the graph."""
        graph, references, envelope = self._graph, self._references, self._envelope(index)
        live, dtype = self._live(index), envelope.slope.dtype
        source = self._source(index, live.any(0, keepdim=True))
        links, on_dead = read_links(
            graph, graph.source(index), source.entries, self._passages, self._budget
        )
        errors = on_dead * self._dead_gap + (references.floor[:, None] + 2 * tiny(dtype))
        errors = errors.T[None].contiguous()
        for node, matrix in links.items():
            self._summed[node] += matrix.roundings
            reach = self._linked(node, references.reach(node))
            abs(matrix).add(scaled(reach, gamma(self._summed[node] + 1, dtype)).T[None], errors)
            references.multiplies(reach, matrix.shape[1] + FEW)
            self._budget.spend_on(errors, 20, 8 * matrix.products, len(live) * matrix.products)
        before = references.error_of_units(graph.source(index))
        errors = grown(errors[0].T, 2 * graph.total + FEW)
        before = up(before.flatten(1).index_add(1, source.entries[0], errors)).reshape(before.shape)
        # Rows that enter here are added to the others, which rounds once.
        added = scaled(references.reach(index), gamma(2, dtype))
        gaps = envelope.gaps_with(before, added, source.entries.shape[1] + len(graph.activations))
        # A later link's entries on the neurons that are dead in some image are summed as its error.
        self._passages[index] = Passage([source], None, (~live).any(0, keepdim=True).to(dtype))
        dead = envelope.gap.abs().masked_fill(live, 0)
        self._dead_gap = torch.maximum(self._dead_gap, dead.flatten(1).amax(1, keepdim=True))
        count = graph.nodes[index].size + 2 * len(graph.activations) + FEW
        self._unlinked[index] = grown(dead.masked_fill(source.numbers >= 0, 0), count)
        parts = [self._linked(index, part) for part in (envelope.slope, envelope.spread, *gaps)]
        tiles = {self._places[node]: matrix.as_tiles() for node, matrix in links.items()}
        self._places[index] = len(self._stages)
        self._stages.append(Stage(torch.stack(parts, 2), self._linked(index, live), tiles))

    def _stop_at(self, node: int) -> Stage:
        """A stage at which rows lose all that they can reach on the node's box."""
        if node not in self._stops:
            reach = self._linked(node, self._references.reach(node))
            reach = grown(reach, reach.shape[1] + 2 * len(self._graph.activations) + FEW)
            table = F.pad(reach[..., None].expand(-1, -1, 2), (2, 0))
            self._stops[node] = Stage(table, self._stages[self._places[node]].live, {})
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
        assert isinstance(like.owner, Tensor)
        for node, rows in entering.items():
            source = self._passages[node].sources[0]
            lines = replace(rows, owner=torch.zeros_like(like.owner)).align(source.numbers)
            lines = lines.flatten(1).clamp(-1, source.entries.shape[1] - 1)
            patches[self._places[node]] = Entering(rows.values.flatten(2), lines)
            on_dead += [rows.size_at(self._unlinked[node])] if node != origin else []
        losses, values = through_stages(stages, patches, like.owner, not self._is_box)
        self._budget.spend_on(losses, 30 + 2 * len(stages), 0, lead.numel() * self._row_products)
        loss = sum(on_dead, losses[: 1 + both_sides].unflatten(1, lead))
        if self._is_box:
            return None, loss
        values = values.index_select(1, self._passages[origin].sources[0].numbers.flatten())
        return Rows(values.reshape(*lead, *self._graph.nodes[origin].shape), like.owner), loss
