"""Intermediate bounds by zonotopes (DeepZ, Singh et al., 2018), for a box with few free inputs.

Each node's true value is

    center  +  sum of generator_i t_i  +  e,    for some |t_i| <= 1 and |e| <= error.

An affine layer maps the centre and the generators. An activation lies between two parallel lines,
so it scales the generators by their slope, and adds one for each unstable neuron. A product of two
zonotopes has the terms ``t_i t_j``, which are within [-1, 1] too, and so are new generators. The
cost goes with the free inputs and the unstable neurons, while CROWN also pays a row for each neuron
that it shows to be stable. ``error`` grows from layer to layer as in IBP, which is why the centre
and the inputs' generators are in float64. Those of the neurons are many but small, and are in
float32.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from krelu_torch._base.bounds import Bounds, size_of, without_overflow
from krelu_torch._base.resources import Budget
from krelu_torch._base.rounding import down, gamma, grown, rounded_down, rounded_up, tiny, unit, up
from krelu_torch._base.tensors import runs
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.inputs import InputSet
from krelu_torch._model.layers.base import Activation, AffineLayer, Line, in_float64
from krelu_torch._model.layers.hinges import BoundedHinge
from krelu_torch._model.layers.planes import Coupled
from krelu_torch._model.layers.products import BoundedProduct, filled

from ..intervals import FEW, activation_error, enclose, reached, scaled

_DOUBLE, _SINGLE = torch.float64, torch.float32
# So many generators are always allowed, however few neurons have been passed.
_FEW_GENERATORS = 64
# A gap of no more than so many roundings of the neuron's size is an error, and no generator.
_NEGLIGIBLE = 16


@dataclass
class _Zonotope:
    """``generators`` are ``[batch, count, *shape]``, in numbered runs. A missing run is zero."""

    center: Tensor
    generators: dict[int, Tensor]
    error: Tensor

    @property
    def order(self) -> int:
        return sum(run.shape[1] for run in self.generators.values())

    @cached_property
    def _sizes(self) -> dict[torch.dtype, Tensor]:
        """For each type, an upper bound in float64 on the summed sizes of its generators."""
        sums: dict[torch.dtype, Tensor] = {}
        for run in self.generators.values():
            sums[run.dtype] = run.abs().sum(1) + sums.get(run.dtype, 0)
        return {dtype: grown(total, self.order).double() for dtype, total in sums.items()}

    def radius(self) -> Tensor:
        return grown(sum(self._sizes.values(), self.error), 2)

    def narrow_error(self, roundings: int) -> Tensor:
        """What so many roundings do to the generators that are not in float64."""
        error = torch.zeros_like(self.error)
        for dtype in self._sizes.keys() - {_DOUBLE}:
            error = grown(
                self._sizes[dtype] * gamma(roundings, dtype) + self.order * tiny(dtype), 3
            )
        return error

    def box(self) -> Bounds:
        radius = self.radius()
        return Bounds(down(self.center - radius), up(self.center + radius))


class Zonotopes:
    """The forward pass. It needs a graph that is not ``deployed``, and a device with float64."""

    def __init__(self, graph: Graph, region: InputSet, budget: Budget) -> None:
        assert graph.deployed is None
        self._graph, self._region, self._budget = graph, region, budget
        self._dtype, self._numbers = region.center.dtype, itertools.count()
        self._run = budget.fit(len(region) * graph.widest, region.center.double())

    @torch.no_grad()
    def boxes(self, fraction: float) -> dict[int, Bounds]:
        """Intermediate bounds by node, as far into the network as memory and the layers allow.

        The pass also stops once the generators outnumber a ``fraction`` of the neurons so far.
        """
        graph, region, found = self._graph, self._region, dict[int, Bounds]()
        center, radius = (t.double()[:, None] for t in (region.center, region.radius))
        free = region.free[:, None]
        known = {0: _Zonotope(center, dict(self._generators(radius, free)), radius * ~free)}
        readers, neurons, curves = graph.readers.copy(), 0, self._curves_inputs()
        for index, node in enumerate(graph.nodes[1 : max(graph.activations, default=0) + 1], 1):
            inputs, after = [known[source] for source in node.inputs], None
            count = max(zonotope.order for zonotope in inputs)
            if isinstance(node.layer, Activation):
                box = inputs[0].box()
                if index in curves:
                    box = Bounds(
                        box.lower.fmax(curves[index].lower), box.upper.fmin(curves[index].upper)
                    )
                found[node.inputs[0]] = Bounds(
                    rounded_down(box.lower, self._dtype), rounded_up(box.upper, self._dtype)
                )
                neurons += node.size
                most = min(max(fraction * neurons, _FEW_GENERATORS), self._room(node.size)) - count
                if isinstance(node.layer, BoundedProduct):
                    after = self._product(node.layer, inputs[0], most)
                elif not isinstance(node.layer, Coupled):
                    after = self._activation(index, inputs[0], box, most)
            elif count <= self._room(node.size):
                after = self._affine(index, inputs)
            if after is None:
                break
            entries = len(region) * node.size * (count + 4)
            calls = 60 + 4 * len(after.generators)
            self._budget.spend_on(
                center, calls, 3 * entries, entries * node.layer.products_per_output
            )
            known[index] = after
            readers.subtract(node.inputs)
            known = {source: own for source, own in known.items() if readers[source]}
        return found

    def _curves_inputs(self) -> dict[int, Bounds]:
        """IBP's bounds, which know signs that a zonotope loses. Without them a pole seems near."""
        graph, region = self._graph, self._region
        layers = graph.activations.items()
        curves = [i for i, layer in layers if not isinstance(layer, BoundedHinge | Coupled)]
        boxes = [Bounds(region.lower[:, None], region.upper[:, None])]
        for index, node in enumerate(graph.nodes[1 : max(curves, default=0)], 1):
            boxes.append(without_overflow(enclose(graph, index, [boxes[i] for i in node.inputs])))
        return {i: Bounds(*map(Tensor.double, boxes[graph.source(i)])) for i in curves}

    def _room(self, size: int) -> float:
        """The generators that fit into memory. A node's are held beside those of its input."""
        return self._budget.memory / (2 * len(self._region) * size * _DOUBLE.itemsize)

    def _generators(self, sizes: Tensor, chosen: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Yields numbered runs with one generator for each ``chosen`` entry, of its size."""
        flat, chosen = sizes.masked_fill(~chosen, 0).flatten(1), chosen.flatten(1)
        order = chosen.to(torch.uint8).argsort(dim=1, descending=True)
        for places in runs(order.T[: int(chosen.sum(1).max())], self._run):
            run = flat.new_zeros(len(flat), len(places), flat.shape[1])
            run.scatter_(2, places.T[..., None], flat.gather(1, places.T)[..., None])
            yield next(self._numbers), run.unflatten(2, sizes.shape[1:])

    def _affine(self, index: int, inputs: list[_Zonotope]) -> _Zonotope | None:
        layer, dtype = self._graph.nodes[index].layer, self._dtype
        assert isinstance(layer, AffineLayer)
        sizes = [rounded_up(up(one.center.abs() + one.radius()), dtype) for one in inputs]
        counts = layer.rounding_counts(*sizes)
        center = in_float64(layer.forward, *(one.center for one in inputs))
        if center is None or counts.spreads:
            return None
        generators = {}
        for number, run in {n: run for one in inputs for n, run in one.generators.items()}.items():
            self._budget.check()
            parts = (
                one.generators[number]
                if number in one.generators
                else run.new_zeros(*run.shape[:2], *one.center.shape[1:])
                for one in inputs
            )
            moved = _linear_part(layer, [part.flatten(0, 1) for part in parts])
            generators[number] = moved.to(run.dtype).unflatten(0, run.shape[:2])
        after = _Zonotope(center, generators, center)
        # A generator may have had the constant added and taken off again.
        in_sums, folded = gamma(counts.forward + FEW, _DOUBLE), gamma(counts.folded, dtype)
        errors = [
            scaled(size, in_sums + folded)
            + rounded_up(one.narrow_error(counts.forward + FEW), dtype)
            for size, one in zip(sizes, inputs, strict=True)
        ]
        earlier = [rounded_up(one.error, dtype) for one in inputs]
        error = reached(layer, counts, earlier, errors, (2 * after.order + 1) * in_sums + folded)
        underflow = self._underflow(after.order, counts.forward, sizes)
        error = error + underflow.reshape(-1, *[1] * (error.dim() - 1))
        return replace(after, error=grown(error, counts.forward + 2 * counts.folded + FEW).double())

    def _underflow(self, order: int, terms: int, sizes: list[Tensor]) -> Tensor:
        """In float32: of each generator's products, and of weights that are rounded to it."""
        inputs = torch.stack([size.reshape(len(size), -1).sum(1) for size in sizes]).sum(0)
        total = (order + inputs) * (1 + terms * unit(_SINGLE)) * 2 * tiny(_SINGLE)
        return total

    def _activation(self, index: int, x: _Zonotope, box: Bounds, most: float) -> _Zonotope | None:
        """It gives up if that takes more than ``most`` new generators."""
        layer, reach = self._graph.activations[index], size_of(x.box())
        unstable = layer.unstable(box)
        if not isinstance(layer, BoundedHinge) and _most_in_one(unstable) > most:
            return None
        (slope, below), (other, above), lines_in = self._lines(layer, box)
        size = torch.addcmul(below.abs() + above.abs(), slope.abs().maximum(other.abs()), reach)
        own = activation_error(
            self._graph, index, *(rounded_up(grown(t, FEW), self._dtype) for t in (reach, size))
        )
        gap = (above - below).abs() / 2 + (other - slope).abs() * reach
        unstable = unstable & (gap > _NEGLIGIBLE * unit(self._dtype) * (reach + size))
        if _most_in_one(unstable) > most:
            return None
        # The second term is for the lines' roundings, and those of the products below.
        gap = grown(gap + scaled(size, gamma(3 * FEW, lines_in)) + own + tiny(lines_in), FEW)
        slopes = {dtype: slope.to(dtype)[:, None] for dtype in (_DOUBLE, _SINGLE)}
        generators = {number: run * slopes[run.dtype] for number, run in x.generators.items()}
        # A slope may underflow in float32, and so may each product.
        error = slope.abs() * (x.error + x.narrow_error(FEW)) + (x.order + 1 + x.radius()) * tiny(
            _SINGLE
        )
        return _Zonotope(
            torch.addcmul(below.lerp(above, 0.5), slope, x.center),
            generators | dict(self._generators(rounded_up(gap, _SINGLE), unstable)),
            grown(error + gap.masked_fill(unstable, 0), FEW),
        )

    def _lines(self, layer: Activation, box: Bounds) -> tuple[Line, Line, torch.dtype]:
        """With the type that they were drawn in. A user's layer may know only the graph's."""
        dtype = _DOUBLE if isinstance(layer, BoundedHinge) else self._dtype
        box = Bounds(rounded_down(box.lower, dtype), rounded_up(box.upper, dtype))
        lower, upper = (Line(*map(Tensor.double, line)) for line in layer.lines(box, parallel=True))
        return lower, upper, dtype

    def _product(self, layer: BoundedProduct, both: _Zonotope, most: float) -> _Zonotope | None:
        """``(a + A t + d) (b + B t + e) = a b + (a B + A b) t + (A t) (B t)``, up to the errors.

        The last term gets a generator for each pair, or else for each output if those are fewer.
        """
        shape = both.center.shape[1:]

        def times(one: Tensor, other: Tensor) -> Tensor:
            lead = torch.broadcast_shapes(one.shape[:-1], other.shape[:-1])
            return filled(layer.contract(one.expand(*lead, -1), other.expand(*lead, -1)), shape)

        (a, b), (d, e) = layer.factors(both.center), layer.factors(both.error)
        left, right = layer.factors(grown(both.center.abs() + both.radius(), 1))
        split = {number: layer.factors(run.double(), 2) for number, run in both.generators.items()}
        ones, others = (
            _moving([own[side] for own in split.values()], (a, b)[side]) for side in (0, 1)
        )
        pairs = ones.shape[1] * others.shape[1]
        if min(pairs, layer.counts[2]) > most:
            return None
        generators = {
            number: times(one, b[:, None]) + times(a[:, None], other)
            for number, (one, other) in split.items()
        }
        if pairs <= layer.counts[2]:
            crossed = times(ones[:, :, None], others[:, None]).flatten(1, 2)
            generators |= {next(self._numbers): run for run in crossed.split(self._run, 1) if pairs}
        else:
            reach = times(ones.abs().sum(1), others.abs().sum(1))
            generators |= self._generators(reach, reach != 0)
        types = {number: run.dtype for number, run in both.generators.items()}
        generators = {n: run.to(types.get(n, _SINGLE)) for n, run in generators.items()}
        # All the terms above together are no larger than the product of the two sizes.
        roundings = layer.terms + 2 * both.order + FEW
        own = scaled(times(left, right), gamma(roundings, _DOUBLE)) + tiny(_DOUBLE)
        after = _Zonotope(times(a, b), generators, times(d, right) + times(left, e) + own)
        return replace(after, error=grown(after.error + after.narrow_error(2), roundings))


def _most_in_one(marks: Tensor) -> int:
    return int(marks.flatten(1).sum(1).max())


def _moving(generators: list[Tensor], center: Tensor) -> Tensor:
    """``[batch, count, entries]``: those of the runs' generators that are not all zero."""
    kept = [run[:, (run != 0).any(2).any(0)] for run in generators]
    return torch.cat([center[:, None][:, :0], *kept], 1)


def _linear_part(layer: AffineLayer, inputs: list[Tensor]) -> Tensor:
    if (moved := layer.without_constant(*inputs)) is not None:
        return moved
    constant = layer.forward(*(torch.zeros_like(x[:1], dtype=_DOUBLE) for x in inputs))
    return layer.forward(*(x.double() for x in inputs)) - constant
