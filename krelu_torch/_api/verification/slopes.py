"""Bounds on a network's slopes within boxes, by interval backpropagation (Weng et al., 2018).

Between two points of a box, each activation changes by its input's change times a slope from a
known interval. So ``c (f(p) - f(q)) = g (p - q)`` for some ``g`` within the bounds found here.

Monotonicity holds with no margin, so a slope that cannot be negative has to get the bound zero, and
not a rounding error below. Each sum is therefore taken as its positive terms less its negative
ones, and both are widened by a factor. No product underflows, as small numbers are moved outwards
to zero or to ``_SMALLEST``. All of it is in float64.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping

import torch
from torch import Tensor

from krelu_torch._base.bounds import Bounds
from krelu_torch._base.rounding import down, gamma, up
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.layers.affine import BoundedAdd, BoundedLinear, BoundedMax, BoundedScale
from krelu_torch._model.layers.base import Activation, AffineLayer, BoundedLayer
from krelu_torch._model.layers.convolution import BoundedConv2d, BoundedConvTranspose2d
from krelu_torch._model.layers.hinges import BoundedHinge
from krelu_torch._model.layers.rows import Rows
from krelu_torch._model.layers.smooth import BoundedSigmoid, BoundedTanh

_SMALLEST = 1e-150
# Roundings beside those of a sum: of a layer's folded coefficients, of a derivative, and our own.
_SPARE = 128
# So many hinges of a box are taken side by side, which makes so many cases.
_HINGES = 5
SIDES = 2**_HINGES
_WEIGHTED = (BoundedLinear, BoundedConv2d, BoundedConvTranspose2d)


class NoSlopesError(Exception):
    """The graph has a layer whose slopes are not known here."""


class Slopes:
    """Made from a ``graph`` in float64."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._parts = {
            index: _by_sign(node.layer)
            for index, node in enumerate(graph.nodes)
            if index and index not in graph.activations
        }
        if not all(layer.steepness < torch.inf for layer in graph.activations.values()):
            raise NoSlopesError

    def bounds(self, on_outputs: Bounds, intermediate: Mapping[int, Bounds]) -> Bounds:
        """``g`` for each box, from ``c`` as ``[boxes, outputs]`` and the activations' inputs."""
        graph, count = self._graph, len(on_outputs.lower)
        shape = (count, *graph.nodes[-1].shape)
        reached = {graph.output: _outwards(*(side.reshape(shape) for side in on_outputs))}
        for index in range(graph.output, 0, -1):
            if (own := reached.pop(index, None)) is None:
                continue
            if index in graph.activations:
                slopes = _slopes(graph.activations[index], intermediate[index])
                pulled = [product(own, slopes)]
            else:
                pulled = self._pulled(index, own)
            for source, part in zip(graph.nodes[index].inputs, pulled, strict=True):
                reached[source] = total(reached[source], part) if source in reached else part
        return Bounds(*(side.reshape(count, -1) for side in reached[0]))

    def by_sides(self, intermediate: Mapping[int, Bounds]) -> tuple[Tensor, dict[int, Bounds]]:
        """The boxes with few hinges on their kinks, and ``SIDES`` copies of each one's bounds.

        In these, the last such hinges are on each combination of their sides. ``g`` is linear in
        each slope, so it is a mean of its values for the copies. Without them, the intervals stay
        too wide on a kink, however small the box.
        """
        kinks = {
            index: (intermediate[index].lower < layer.knot)
            & (intermediate[index].upper > layer.knot)
            for index, layer in reversed(self._graph.activations.items())
            if isinstance(layer, BoundedHinge)
        }
        if not kinks:
            return torch.zeros(0, dtype=torch.long, device="cpu"), {}
        flat = torch.cat([own.flatten(1) for own in kinks.values()], 1)
        few = (flat.any(1) & (flat.sum(1) <= 2 * _HINGES)).nonzero()[:, 0]
        copies, sides = few.repeat_interleave(SIDES), torch.arange(SIDES, device=few.device)
        places = flat[copies].cumsum(1) - 1
        is_chosen = flat[copies] & (places < _HINGES)
        is_right = (sides.repeat(len(few))[:, None] >> places.clamp(0, _HINGES)) % 2 == 1
        copied = {
            i: Bounds(*(side[copies] for side in intermediate[i])) for i in self._graph.activations
        }
        sizes = [self._graph.nodes[index].size for index in kinks]
        for index, chosen, right in zip(
            kinks, is_chosen.split(sizes, 1), is_right.split(sizes, 1), strict=True
        ):
            lower, upper = copied[index]
            copied[index] = Bounds(
                torch.where((chosen & right).reshape(lower.shape), upper, lower),
                torch.where((chosen & ~right).reshape(lower.shape), lower, upper),
            )
        return few, copied

    def _pulled(self, index: int, own: Bounds) -> list[Bounds]:
        sizes = torch.stack([own.lower, -own.lower, own.upper, -own.upper], 1).relu()
        positive, negative = self._parts[index]
        shapes, owner = self._graph.input_shapes(index), slice(len(sizes))
        sums = [rows.dense().values for rows in positive.pull(Rows(sizes, owner), shapes)]
        if negative is not None:
            # A negative coefficient turns the interval round.
            turned = negative.pull(Rows(sizes.flip(1), owner), shapes)[-1]
            sums[-1] = sums[-1] + turned.dense().values
        count = self._graph.nodes[index].size
        return [
            _outwards(_least(own[:, 0], own[:, 1], count), -_least(own[:, 3], own[:, 2], count))
            for own in sums
        ]


def product(first: Bounds, second: Bounds) -> Bounds:
    corners = torch.stack([a * b for a in _outwards(*first) for b in _outwards(*second)])
    return _outwards(down(corners.amin(0)), up(corners.amax(0)))


def total(first: Bounds, second: Bounds) -> Bounds:
    return _outwards(down(first.lower + second.lower), up(first.upper + second.upper))


def least_sum(terms: Tensor) -> Tensor:
    """A lower bound on each row's sum, which is not negative unless a term is."""
    return _least(terms.relu().sum(1), (-terms).relu().sum(1), terms.shape[1])


def _least(gains: Tensor, losses: Tensor, terms: int) -> Tensor:
    """A lower bound on the difference of two computed sums, of terms that are not negative."""
    error = gamma(terms + _SPARE, gains.dtype)
    least = down(gains * (1 - error) - losses * (1 + error))
    return least.masked_fill(~least.isfinite(), torch.nan)


def _outwards(lower: Tensor, upper: Tensor) -> Bounds:
    def lowered(x: Tensor) -> Tensor:
        return torch.where(x.abs() < _SMALLEST, x.sign().clamp(max=0) * _SMALLEST, x)

    return Bounds(lowered(lower), -lowered(-upper))


def _by_sign(layer: BoundedLayer) -> tuple[AffineLayer, AffineLayer | None]:
    """The layer's positive coefficients, and the sizes of its negative ones on its last input."""
    if not isinstance(layer, AffineLayer):
        raise NoSlopesError
    is_shift = type(layer) is BoundedScale and layer.scale is None
    if layer.rearranges or is_shift or type(layer) is BoundedMax:
        return layer, None
    if type(layer) is BoundedAdd and abs(layer.factor) >= _SMALLEST:
        return (layer, None) if layer.factor > 0 else (BoundedAdd(0.0), BoundedAdd(-layer.factor))
    name = "scale" if type(layer) is BoundedScale else "weight" if type(layer) in _WEIGHTED else ""
    if not name or getattr(layer, "rounded", False):
        raise NoSlopesError
    numbers, parts = getattr(layer, name), (copy.copy(layer), copy.copy(layer))
    # A scale has been computed, so its zeros may be what is left of an underflow.
    if bool(((numbers.abs() < _SMALLEST) & ((numbers != 0) | (name == "scale"))).any()):
        raise NoSlopesError
    for part, sign in zip(parts, (1, -1), strict=True):
        setattr(part, name, (sign * numbers).relu())
    return parts


def _slopes(layer: Activation, bounds: Bounds) -> Bounds:
    """The slopes of the lines through any two points of the activation within the ``bounds``."""
    lower, upper = bounds
    if isinstance(layer, BoundedHinge):
        left, right = (torch.zeros_like(lower) + slope for slope in (layer.left, layer.right))
        first = torch.where(lower >= layer.knot, right, left)
        last = torch.where(upper <= layer.knot, left, right)
        return Bounds(torch.minimum(first, last), torch.maximum(first, last))
    if isinstance(layer, BoundedSigmoid | BoundedTanh):
        # Their derivatives are positive, and fall with the distance from zero.
        far = torch.maximum(lower.abs(), upper.abs())
        near, error = torch.maximum(lower, -upper).relu(), gamma(_SPARE, lower.dtype)
        least, most = layer.derivative(far) * (1 - error), layer.derivative(near) * (1 + error)
        return Bounds(least, most.clamp(min=_SMALLEST))
    steepest = torch.full_like(lower, layer.steepness)
    return Bounds(down(-steepest), up(steepest))
