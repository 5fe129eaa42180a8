"""A block: those neurons of one activation that have to be relaxed.

Given intermediate bounds, a stable ReLU is linear and becomes part of the affine map. Each of the
other neurons is a pair of variables, its input ``x`` and its output ``z``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from krelu_torch._base.bounds import Bounds, size_of
from krelu_torch._base.rounding import down, gamma, grown, tiny, up
from krelu_torch._base.tensors import first_true
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.layers.base import Activation, Line
from krelu_torch._model.layers.hinges import BoundedHinge, relu_chord, relu_unstable
from krelu_torch._model.layers.planes import Coupled

from ..crown.relevance import LARGEST_IGNORED
from ..crown.units import by_position
from ..intervals import FEW, activation_error, enclose, scaled, steepest


@dataclass(frozen=True, eq=False)
class Block:
    """The neurons ``index`` ``[batch, neurons]`` of an activation, with ``lower <= x <= upper``.

    With ``x = input - knot`` for these neurons, the activation's whole output is

        slope * input  +  constant  +  (slope_change * z, at ``index``),  give or take ``error``.

    A hinge, which is an activation with one kink, has ``z = relu(x)``. Its stable neurons are left
    out, except to pad a batch. For any other activation, ``z`` is the output itself. ``inputs`` and
    ``outputs`` bound all neurons of the activation.
    """

    graph: Graph
    node: int
    inputs: Bounds
    outputs: Bounds
    index: Tensor
    lower: Tensor
    upper: Tensor
    knot: Tensor
    slope_change: Tensor
    slope: Tensor
    constant: Tensor
    error: Tensor

    @staticmethod
    def of(graph: Graph, node: int, bounds: Bounds, relevant: Tensor | None = None) -> Block:
        """``bounds`` are on the activation's whole input.

        A hinge's neurons that are not ``relevant`` count as zero, and are charged their whole size.
        """
        layer, outputs = graph.activations[node], enclose(graph, node, [bounds])
        knot = slope = constant = error = zeros = torch.zeros_like(bounds.lower)
        if isinstance(layer, BoundedHinge):
            ignored = torch.zeros_like(zeros, dtype=torch.bool)
            if relevant is not None:
                ignored = ~relevant & (size_of(outputs) < LARGEST_IGNORED)
            index = first_true((layer.unstable(bounds) & ~ignored).flatten(1))
            knot, left, right = zeros + layer.knot, zeros + layer.left, zeros + layer.right
            x, change = Bounds(down(bounds.lower - knot), up(bounds.upper - knot)), right - left
            outside = torch.ones_like(zeros).flatten(1).scatter_(1, index, 0.0).reshape(zeros.shape)
            slope = torch.where((x.upper > -x.lower) & (outside > 0), right, left)
            constant = knot * (1 - slope)
            # A neuron that is left out is charged for as far as it crosses the knot.
            error = torch.minimum(-x.lower, x.upper).relu_().mul_(outside).mul_(change.abs())
            if relevant is not None:
                ignored = ignored & (outside > 0)
                slope, constant = slope.masked_fill(ignored, 0), constant.masked_fill(ignored, 0)
                error = torch.where(ignored, size_of(outputs), error)
        else:
            index = torch.arange(zeros[0].numel(), device=zeros.device).expand(len(zeros), -1)
            x, change = bounds, zeros + 1
        # A smooth activation's own rounding is in its tangents.
        if isinstance(layer, BoundedHinge | Coupled):
            error = error + activation_error(graph, node, size_of(bounds), size_of(outputs))
        lower, upper, knot, change = (t.flatten(1).gather(1, index) for t in (*x, knot, change))
        return Block(
            graph, node, bounds, outputs, index, lower, upper, knot, change, slope, constant, error
        )

    @property
    def size(self) -> int:
        return self.index.shape[1]

    @property
    def shape(self) -> torch.Size:
        """That of the whole activation, for one image."""
        return self.slope.shape[1:]

    @property
    def layer(self) -> Activation:
        return self.graph.activations[self.node]

    @property
    def is_hinge(self) -> bool:
        return isinstance(self.layer, BoundedHinge)

    @property
    def unstable(self) -> Tensor:
        bounds = Bounds(self.lower, self.upper)
        return relu_unstable(bounds) if self.is_hinge else self.layer.unstable(bounds)

    @cached_property
    def linear(self) -> Tensor:
        """``[batch, count]``: the neurons with a ``slope``, such as ReLUs that are always on."""
        return by_position(self.slope != 0)

    @cached_property
    def reach(self) -> Tensor:
        """``[batch, neurons]``: at least the size of ``z``."""
        if self.is_hinge:
            return self.upper.relu()
        if isinstance(self.layer, Coupled):
            return size_of(self.outputs).flatten(1)
        return self._tangents[1]

    @cached_property
    def chord(self) -> Line:
        """``[batch, neurons, 1]``: the upper side of each ReLU's triangle."""
        return relu_chord(self._corners)

    @cached_property
    def ends(self) -> Bounds:
        """``[batch, neurons, 1]``: the ends of each triangle, with room for a sum over them all."""
        return Bounds(*(grown(side, self.size + FEW) for side in self._corners))

    @cached_property
    def noise_error(self) -> Tensor:
        """``[batch, neurons, 1]``: what a coefficient on the noise loses as it goes to x and z."""
        size = 2 * self.reach + self.lower.abs()
        return grown(scaled(size, gamma(FEW, size.dtype)), self.size + FEW)[..., None]

    @property
    def _corners(self) -> Bounds:
        return Bounds(self.lower.clamp(max=0)[..., None], self.reach[..., None])

    @property
    def tangents(self) -> tuple[Line, Line]:
        """``[lines, batch, neurons]``: a smooth activation's lower and upper lines, by slope."""
        return self._tangents[0]

    @cached_property
    def _tangents(self) -> tuple[tuple[Line, Line], Tensor]:
        ends = (end.reshape(self.slope.shape) for end in (self.lower, self.upper))
        return self.tangents_on(Bounds(*ends))

    def tangents_on(self, bounds: Bounds) -> tuple[tuple[Line, Line], Tensor]:
        """Lines with room for being mixed and summed over the block, and the size of ``z``."""
        return self.widened(bounds, *self.layer.tangents(bounds), 2 * self.size)

    def widened(
        self, bounds: Bounds, below: Line, above: Line, terms: int
    ) -> tuple[tuple[Line, Line], Tensor]:
        """Lines ``[lines, batch, neurons]`` that hold in a sum of ``terms``, and their size."""
        dtype = self.lower.dtype
        slope, offset = (size.amax(0) for size in steepest(below, above))
        size = torch.addcmul(offset, slope, size_of(bounds))
        error = activation_error(self.graph, self.node, size_of(bounds), size) + tiny(dtype)
        error = error + gamma(2 * FEW, dtype) * size
        error = error + 2 * gamma(terms + FEW, dtype) * (offset + error)
        lines = (
            Line(below.slope.flatten(2), (below.offset - error).flatten(2)),
            Line(above.slope.flatten(2), (above.offset + error).flatten(2)),
        )
        return lines, (size + error).flatten(1)

    def _within(self, lower: Tensor, upper: Tensor) -> Block:
        return replace(self, lower=self.lower.maximum(lower), upper=self.upper.minimum(upper))

    def _written_into(self, bounds: Bounds) -> Bounds:
        """Bounds on the activation's whole input, tightened by this block's."""
        lower, upper = (side.flatten(1) for side in bounds)
        lower = lower.scatter_reduce(1, self.index, down(self.lower + self.knot), "amax")
        upper = upper.scatter_reduce(1, self.index, up(self.upper + self.knot), "amin")
        return Bounds(lower.reshape(bounds.lower.shape), upper.reshape(bounds.upper.shape))
