"""What makes a point of a case unsafe, as matrices and as layers after the network."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from krelu_torch._io.vnnlib.formulas import Case
from krelu_torch._model.graph.graph import Graph, Value
from krelu_torch._model.graph.rules.activations import largest
from krelu_torch._model.graph.rules.arithmetic import add
from krelu_torch._model.inputs import InputSet
from krelu_torch._model.layers.affine import BoundedLinear

# So many points of the box show how far each row moves on it.
_SAMPLES = 32
# A row is scaled by a power of four, up to this one either way.
_MOST_POWER = 10
# A row on the inputs alone is made to move so many times as far as those on the outputs. Their
# relaxations reach much further than they do, and the search has to see those lead.
_FOR_LIMITS = 24


class Conditions(NamedTuple):
    """``on_inputs @ x + on_outputs @ y <= limits``, as ``[cases, alternatives, rows, ...]``.

    The numbers are the floats nearest to the property's, so whoever uses them allows for rounding.
    """

    on_inputs: Tensor
    on_outputs: Tensor
    limits: Tensor

    @staticmethod
    def of(cases: Sequence[Case], outputs: int) -> Conditions:
        """Short lists repeat their entries. An alternative with no row holds: ``0 <= 1``."""
        shape = (len(cases), *padded_shape(cases))
        on = {"X": np.zeros((*shape, len(cases[0].lower))), "Y": np.zeros((*shape, outputs))}
        limits = np.ones(shape)
        for place in np.ndindex(shape):
            alternatives = cases[place[0]].alternatives
            if rows := alternatives[place[1] % len(alternatives)]:
                terms, limits[place] = rows[place[2] % len(rows)].nearest
                for (letter, index), coefficient in terms:
                    on[letter][(*place, index)] = coefficient
        return Conditions(*map(torch.from_numpy, (on["X"], on["Y"], limits)))

    def balanced(self, graph: Graph, box: InputSet) -> Conditions:
        """The same conditions, with the rows on the inputs alone in a unit that suits the others.

        In too small a unit they make the maximum flat, and in too large a one their shares are too
        small to find. The factors are powers of two, so nothing is rounded.
        """
        is_limit = self.on_inputs.any(3) & ~self.on_outputs.any(3)
        if not is_limit.any():
            return self
        lower, upper, generator = box.lower.flatten(1), box.upper.flatten(1), torch.Generator()
        shape = _SAMPLES, lower.shape[1]
        along = torch.rand(shape, generator=generator.manual_seed(0), device="cpu")
        points = lower.lerp(upper, along.to(lower))
        x, y = (values.cpu().double().T for values in (points, graph(points)))
        spread = (self.on_inputs @ x + self.on_outputs @ y).std(3)
        wanted = _FOR_LIMITS * (spread * ~is_limit).amax(2, keepdim=True)
        powers = ((wanted / spread).log2() / 2).nan_to_num(0, 0, 0).round() * is_limit
        powers = powers.clamp(-_MOST_POWER, _MOST_POWER).int()
        factors = torch.from_numpy(np.ldexp(1.0, 2 * powers.numpy()))
        each = factors[..., None], factors[..., None], factors
        scaled = Conditions(*map(torch.mul, self, each))
        # Only an overflow or an underflow could make that inexact.
        is_exact = all(map(torch.equal, map(torch.div, scaled, each), self))
        return scaled if is_exact else self

    def distances(self, graph: Graph, like: Tensor) -> Graph:
        """The network, followed by each alternative's largest excess over its limits.

        That is at most zero just where the alternative holds. The maximum is made of ReLUs, whose
        slopes are the mixture of rows that refutes a conjunction (``_solve/ascent/mixtures.py``).
        """
        output = graph.resume(like)
        on_inputs, on_outputs, limits = (part.flatten(0, 2) for part in self)
        excess = output.reshape(graph.nodes[-1].size).then(
            BoundedLinear(output.constant(on_outputs), output.constant(-limits), rounded=True)
        )
        if bool(on_inputs.any()):
            inputs = Value(output.draft, 0, like[:, None]).reshape(graph.nodes[0].size)
            excess = add(
                excess, inputs.then(BoundedLinear(output.constant(on_inputs), rounded=True))
            )
        rows = self.limits.shape[2]
        return largest(excess.reshape(len(limits) // rows, rows), 1).graph()


def padded_shape(cases: Sequence[Case]) -> tuple[int, int]:
    """The most alternatives of any case, and the most rows of any alternative."""
    rows = max(len(rows) for case in cases for rows in case.alternatives)
    return max(len(case.alternatives) for case in cases), max(1, rows)
