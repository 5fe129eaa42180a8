"""The neurons of one activation that need a relaxation."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._bounds import Bounds
from .._layers.base import Activation, Line
from .._layers.hinges import BoundedHinge


@dataclass(frozen=True)
class Hulls:
    """Groups of a block's neurons, each with the vertices of its inputs' polytope.

    ``members`` is ``[batch, groups, k]`` and ``vertices`` ``[batch, groups, vertices, k]``. The
    polytope is cut along the axes, so the hull of ``(v, relu(v))`` holds all that a group can do.
    """

    members: Tensor
    vertices: Tensor

    def __getitem__(self, images: slice) -> Hulls:
        return Hulls(self.members[images], self.vertices[images])


@dataclass
class Block:
    """Neurons ``index`` of an activation, with inputs ``x``, outputs ``z``: ``[batch, neurons]``.

    The activation's whole output is ``through * input + constant``, plus ``gain * z`` at ``index``,
    where ``x = input - knot``. For a hinge ``z = relu(x)``, and stable neurons are left out, except
    to pad a batch. For any other activation ``z`` lies between the ``fans``.
    """

    node: int
    layer: Activation
    index: Tensor
    lower: Tensor
    upper: Tensor
    knot: Tensor
    gain: Tensor
    through: Tensor
    constant: Tensor
    fans: tuple[Line, Line] | None = None
    hulls: Hulls | None = None

    @staticmethod
    def of(node: int, layer: Activation, bounds: Bounds) -> Block:
        """``bounds`` are on the activation's whole input."""
        zeros = torch.zeros_like(bounds.lower)
        if isinstance(layer, BoundedHinge):
            unstable = layer.unstable(bounds).flatten(1)
            order = unstable.to(zeros.dtype).sort(dim=1, descending=True, stable=True).indices
            index = order[:, : int(unstable.sum(1).max())]
            knot, gain = zeros + layer.knot, zeros + layer.right - layer.left
            active = (bounds.lower >= knot).to(zeros.dtype).flatten(1).scatter(1, index, 0.0)
            through = layer.left + gain * active.reshape(zeros.shape)
            constant = knot * (1 - through)
        else:
            index = torch.arange(zeros[0].numel(), device=zeros.device).expand(len(zeros), -1)
            knot, gain, through, constant = zeros, zeros + 1, zeros, zeros
        lower, upper, knot, gain = (t.flatten(1).gather(1, index) for t in (*bounds, knot, gain))
        block = Block(node, layer, index, lower - knot, upper - knot, knot, gain, through, constant)
        block.tighten(block.lower, block.upper)
        return block

    @property
    def size(self) -> int:
        return self.index.shape[1]

    @property
    def unstable(self) -> Tensor:
        if self.fans is not None:
            return self.lower < self.upper
        return (self.lower < 0) & (self.upper > 0)

    def tighten(self, lower: Tensor, upper: Tensor) -> None:
        lower, upper = torch.maximum(self.lower, lower), torch.minimum(self.upper, upper)
        self.lower, self.upper = torch.minimum(lower, upper), torch.maximum(lower, upper)
        if not isinstance(self.layer, BoundedHinge):
            shape = self.through.shape
            fans = self.layer.fans(Bounds(self.lower.reshape(shape), self.upper.reshape(shape)))
            below, above = (Line(fan.slope.flatten(2), fan.offset.flatten(2)) for fan in fans)
            self.fans = below, above

    def written_into(self, bounds: Bounds) -> Bounds:
        """Bounds on the activation's whole input, with this block's in their place."""
        return Bounds(
            *(
                whole.flatten(1).scatter(1, self.index, own + self.knot).reshape(whole.shape)
                for whole, own in zip(bounds, (self.lower, self.upper), strict=True)
            )
        )
