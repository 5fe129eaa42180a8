"""A reference value for every node, from which CROWN and the dual measure their bounds.

A node's *deviation* ``d`` is its true value minus its reference. Deviations pass an affine layer
without its bias. Let ``c`` be any rows on a node, and ``c'`` the rows that ``pull`` computes from
them, in floating point, on the activations and the input before it. Everywhere in the region,

    c . d  >=  c' . d'  -  |c| . error(node)  -  floor.

A layer ``W`` adds about ``gamma |W| reach`` to the error, where ``reach`` bounds ``|d|`` on its
input. It also adds the rounding of the reference, which is summed in float64 where the device has
it. So the error grows with the deviations, and hardly with the values themselves.

A *unit row* has one coefficient that is not zero. Nothing is summed as it passes its first ``W``,
so there it has a smaller error.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from krelu_torch._base.bounds import Bounds, finite_or_vacuous, radius_around
from krelu_torch._base.rounding import down, gamma, grown, tiny, unit, up
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.layers.affine import BoundedAdd
from krelu_torch._model.layers.base import AffineLayer

from ..intervals import FEW, deployed_error, reached, scaled
from ..objectives import Objective


class References:
    """Each node's ``value``, ``error`` and ``reach``, all ``[batch, *shape]``, made on demand.

    They start at the node ``origin``, whose true value is within ``radius`` of ``center``. Each
    activation has to be given its reference by ``place``, in order, before a later node is asked
    for.
    """

    def __init__(self, graph: Graph, origin: int, center: Tensor, radius: Tensor) -> None:
        self.graph, self._done = graph, origin
        self._values, self._reach = {origin: center}, {origin: radius}
        self._errors: dict[int, Tensor] = {}
        self._summed_in: dict[int, torch.dtype] = {}
        self._outputs: dict[int, Bounds] = {}
        self._mass = center.new_full((len(center),), 2 + graph.total * unit(center.dtype))
        self._add_error_of_readers(origin)

    def before(self, index: int) -> References:
        """A copy in which the activation ``index``, and all after it, are yet to be placed."""
        other = copy.copy(self)
        other._done = min(self._done, index - 1)
        other._values, other._reach, other._errors = (
            {node: own for node, own in table.items() if node < index}
            for table in (self._values, self._reach, self._errors)
        )
        other._summed_in = dict(self._summed_in)
        other._outputs = {node: own for node, own in self._outputs.items() if node < index}
        return other

    def place(self, index: int, value: Tensor, outputs: Bounds) -> None:
        """Sets an activation's reference. ``outputs`` bound its true value."""
        self.value(index - 1)
        self._values[index], self._outputs[index], self._done = value, outputs, index
        self._add_error_of_readers(index)

    def value(self, index: int) -> Tensor:
        while self._done < index:
            self._done += 1
            self._extend(self._done)
            self._add_error_of_readers(self._done)
        return self._values[index]

    def error(self, index: int) -> Tensor:
        value = self.value(index)
        return self._errors[index] if index in self._errors else torch.zeros_like(value)

    def error_of_units(self, index: int) -> Tensor:
        """What stands for ``error`` if the rows on this node are unit rows."""
        general, node = self.error(index), self.graph.nodes[index]
        if index not in self._summed_in or self.graph.readers[index] > 1:
            return general
        layer = node.layer
        assert isinstance(layer, AffineLayer)
        if layer.entrywise or layer.rearranges or isinstance(layer, BoundedAdd):
            earlier = [self.error_of_units(j) if j in self._errors else None for j in node.inputs]
            found = self._error_of(index, earlier)
        else:
            found = self._error_of(index, [self._errors.get(j) for j in node.inputs], units=True)
        return general if found is None else found

    def reach(self, index: int) -> Tensor:
        """How far the node's true value can be from its reference."""
        value, node = self.value(index), self.graph.nodes[index]
        if index in self._outputs:
            self._reach[index] = up(radius_around(self._outputs.pop(index), value).detach())
        elif index not in self._reach:
            assert isinstance(node.layer, AffineLayer)
            radii = [self.reach(source) for source in node.inputs]
            reach = node.layer.magnitude(*radii)
            if self.graph.proved and not node.layer.rearranges:
                counts = node.layer.rounding_counts(*radii)
                reach = grown(reach + self.error(index), counts.forward + counts.folded)
                if counts.spreads:
                    relative = gamma(counts.forward + counts.folded, reach.dtype)
                    errors = [scaled(radius, relative) for radius in radii]
                    reach = reach + reached(node.layer, counts, [None] * len(radii), errors, 0.0)
            self._reach[index] = reach
        return self._reach[index]

    def box(self, index: int) -> Bounds:
        return self.around(index, self.reach(index), self.reach(index))

    def around(self, index: int, below: Tensor, above: Tensor) -> Bounds:
        value = self.value(index)
        return Bounds(down(value - below), up(value + above))

    def multiplies(self, sizes: Tensor, products: float) -> None:
        """Raises ``floor`` for ``sizes`` whose coefficients are sums of so many ``products``."""
        total = sizes.detach().reshape(len(sizes), -1).sum(1)
        self._mass = self._mass.add(total, alpha=gamma(products, total.dtype))

    @property
    def floor(self) -> Tensor:
        """``[batch]``: the most that underflow in the coefficients can cost any one row."""
        return self._mass * (2 * tiny(self._mass.dtype))

    def lower(self, index: int, objective: Objective, deviations: Tensor) -> Tensor:
        """``[batch, rows]``: lower bounds on an objective of the node ``index``.

        The caller has pulled its rows back, and shown that ``c' . d' >= -deviations``.
        """
        value = self.value(index)
        if not self.graph.proved:
            return finite_or_vacuous(objective.at(value) - deviations)
        terms, weight = objective.weight.shape[2], objective.weight.detach()
        with torch.no_grad():
            # The objective's own weights may have been rounded, and summed.
            own = scaled(value.abs() + self.reach(index), gamma(terms + FEW, value.dtype))
            sizes = Objective(weight.abs() + tiny(weight.dtype), objective.index)
            error = grown(sizes.at(own + self.error(index)), terms + FEW) + self.floor[:, None]
        return finite_or_vacuous(down(objective.at(value) - up(deviations + error)))

    def _add_error_of_readers(self, index: int) -> None:
        """If several layers read a node, their rows are summed on the way back, which rounds."""
        if self.graph.proved and (readers := self.graph.readers[index]) > 1:
            reach = self.reach(index).detach()
            error = self.error(index) + scaled(reach, gamma(readers, reach.dtype))
            self._errors[index] = grown(error, readers)

    def _extend(self, index: int) -> None:
        """Computes the reference and the error of an affine node from those of its inputs."""
        node = self.graph.nodes[index]
        layer, inputs = node.layer, [self._values[source] for source in node.inputs]
        assert isinstance(layer, AffineLayer)
        if not self.graph.proved:
            self._values[index] = layer.forward(*inputs)
            return
        counts, dtype = layer.rounding_counts(*inputs), inputs[0].dtype
        precise = layer.forward_in_float64(*inputs) if counts.forward else None
        value = layer.forward(*inputs) if precise is None else precise.to(dtype)
        self._values[index] = value
        self._summed_in[index] = dtype if precise is None else precise.dtype
        if (error := self._error_of(index, [self._errors.get(j) for j in node.inputs])) is not None:
            self._errors[index] = error

    @torch.no_grad()
    def _error_of(
        self, index: int, earlier: Sequence[Tensor | None], units: bool = False
    ) -> Tensor | None:
        """That of an affine node, from the ``earlier`` errors of its inputs."""
        node, value = self.graph.nodes[index], self._values[index]
        layer, inputs = node.layer, [self._values[source] for source in node.inputs]
        assert isinstance(layer, AffineLayer)
        counts, dtype = layer.rounding_counts(*inputs), value.dtype
        if not (counts.forward or counts.backward):
            if all(error is None for error in earlier):
                return None
            each = zip(earlier, inputs, strict=True)
            return layer.magnitude(*(torch.zeros_like(x) if e is None else e for e, x in each))
        if units and layer.sums_products:
            # One product with a weight, and one with the unit of the variable that it reaches.
            counts = counts._replace(backward=2)
        radii = [self.reach(source) for source in node.inputs]
        on_reference = gamma(counts.forward, self._summed_in[index]) + gamma(counts.folded, dtype)
        on_deviation = gamma(counts.backward + counts.folded, dtype)
        errors = []
        for radius, x, before in zip(radii, inputs, earlier, strict=True):
            size = x.abs()
            own = (radius * on_deviation).add_(size, alpha=on_reference)
            errors.append(own.add_(size.add_(radius).sign_(), alpha=tiny(dtype)))
            self.multiplies(radius if before is None else radius + before, counts.backward + FEW)
        error = reached(layer, counts, earlier, errors, on_reference)
        error = error.add(value.abs(), alpha=unit(dtype))
        if self.graph.deployed is not None and not layer.free_of_rounding:
            sizes = [up(x.abs() + radius) for radius, x in zip(radii, inputs, strict=True)]
            error = error + deployed_error(self.graph, layer, counts, sizes)
        return grown(error, counts.forward + counts.backward + 2 * counts.folded + FEW)
