"""A network as a function of the free variables of a substitution."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace

import numpy as np
import torch
from torch import Tensor

from krelu_torch._io.vnnlib.substitution import Substitution
from krelu_torch._model.graph.graph import Draft, Graph, Value
from krelu_torch._model.layers.affine import BoundedLinear, BoundedScale
from krelu_torch._model.layers.arrangement import BoundedGather

from ..network import Network


@dataclass(frozen=True, kw_only=True)
class Substituted(Network):
    """Its graphs are those of the ``whole`` network, after layers that make that one's inputs."""

    whole: Network
    substitution: Substitution
    _graphs: dict[bool, Graph] = field(default_factory=dict, init=False)

    @staticmethod
    def of(whole: Network, substitution: Substitution) -> Substituted:
        same = {own.name: getattr(whole, own.name) for own in fields(Network) if own.init}
        same["input_shape"] = (substitution.free,)
        return Substituted(**same, whole=whole, substitution=substitution)

    def graph(self, precise: bool = False) -> Graph:
        if precise not in self._graphs:
            rest, front = self.whole.graph(precise), self._front(precise)
            later = (
                replace(node, inputs=tuple(source + front.output for source in node.inputs))
                for node in rest.nodes[1:]
            )
            self._graphs[precise] = Graph((*front.nodes, *later))
        return self._graphs[precise]

    def run(self, inputs: Tensor) -> Tensor:
        whole = self._front(False)(inputs.to(self.like()))
        return self.whole.run(whole.reshape(len(inputs), *self.whole.input_shape))

    def _front(self, precise: bool) -> Graph:
        """The numbers are the floats nearest to the exact ones, which both layers allow for."""
        (terms, free), like = self.substitution, self.like(precise)
        first = self.whole.graph(precise).nodes[0]
        draft = Draft([replace(first, shape=(1, free))], like.dtype, like.device)
        variables = Value(draft, 0, like.new_zeros(1, 1, free))
        # An input reads zero, a variable, or a sum of variables, and has its constant added.
        places, sums = np.zeros(len(terms), np.int64), []
        for index, linear in enumerate(terms):
            own = {name: factor for name, factor in linear.items() if name is not None}
            if list(own.values()) == [1]:
                places[index] = 1 + next(iter(own))
            elif own:
                sums.append(np.zeros(free))
                sums[-1][list(own)] = list(map(float, own.values()))
                places[index] = free + len(sums)
        summed = []
        if sums:
            weight = variables.constant(torch.from_numpy(np.array(sums)))
            summed.append(variables.then(BoundedLinear(weight, rounded=True)))
        gather = BoundedGather(torch.from_numpy(places).reshape(first.shape), like.device)
        inputs = variables.then(gather, *summed)
        if any(None in linear for linear in terms):
            shift = np.array([float(linear.get(None, 0)) for linear in terms]).reshape(first.shape)
            inputs = inputs.then(BoundedScale(shift=inputs.constant(torch.from_numpy(shift))))
        return inputs.graph()
