"""Turns a point that looks unsafe into a witness, if it is one.

A witness meets the constraints on inputs exactly, and meets the property when onnxruntime runs the
networks on it. If that takes an input that is no number of the networks' type, it is given in
float64, as near as that comes. onnxruntime then gets the nearest number of its type. The witness
must also be proved to meet the property in real arithmetic, with that input anywhere between its
two floats.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from torch import Tensor

from krelu_torch._io.vnnlib.formulas import Case, End, Row
from krelu_torch._io.vnnlib.substitution import Substitution
from krelu_torch._model.regions import Box
from krelu_torch._proof.crown.passes import Effort, Propagation

from ..network import Network
from .inside import in_box, in_polytope, not_of_type
from .networks import Networks

_Sides = tuple[np.ndarray, np.ndarray]


class Witness(NamedTuple):
    inputs: np.ndarray
    outputs: np.ndarray


@dataclass(frozen=True)
class Replay:
    """Finds the witness at a point of a case, which a ``substitution`` may have made of another.

    It is always that ``written`` case, and the ``network`` on all inputs, that a witness is for.
    """

    network: Network
    networks: Networks
    written: Case | None = None
    substitution: Substitution | None = None

    def __call__(self, case: Case, point: Tensor) -> Witness | None:
        written, dtype = self.written or case, self.networks.dtype
        near = point.detach().cpu().double().numpy()
        if written.polytope is None:
            return self._in_box(case, near)
        if not np.isfinite(near).all():
            return None
        for exact in in_polytope(
            written, self.substitution, case, near, dtype, self.network.budget
        ):
            ends = [End.at(value, strict=False) for value in exact]
            box = np.array([end.inner for end in ends]), np.array([end.outer for end in ends])
            inputs, in_type = np.array(list(map(float, exact))), not not_of_type(exact, dtype)
            if witness := self._checked(written, inputs, box, in_type):
                return witness
        return None

    def _in_box(self, case: Case, point: np.ndarray) -> Witness | None:
        inputs, in_type = in_box(case, point, self.networks.dtype)
        # Where not even float64 has a number in the box, the input lies between the outer limits.
        between = case.least > case.most
        box = np.where(between, case.lower, inputs), np.where(between, case.upper, inputs)
        for index in np.flatnonzero(between):
            ends = float(box[0][index]), float(box[1][index])
            inputs[index] = min(ends, key=lambda x: len(repr(x)))
        return self._checked(case, inputs, box, in_type)

    def _checked(
        self, case: Case, inputs: np.ndarray, box: _Sides, in_type: bool
    ) -> Witness | None:
        """The ``box`` is around a point that meets all that the case says of the inputs alone."""
        network, outputs = self.network, self.networks(inputs)
        left = (tuple(row for row in rows if not row.joins_inputs) for rows in case.alternatives)
        met = [rows for rows in left if _hold(rows, box, (outputs, outputs))]
        if met and not in_type:
            region = Box(*(side.reshape(1, *network.input_shape) for side in box))
            graph, exact = network.graph(precise=True), network.inputs(region, precise=True)
            bounds = Propagation(graph, exact, network.budget).run(Effort.UNSTABLE).outputs()
            low, high = (side[0].cpu().numpy() for side in bounds)
            met = [rows for rows in met if _hold(rows, box, (low, high))]
        if not met:
            return None
        return Witness(inputs.astype(self.networks.dtype) if in_type else inputs, outputs)


def _hold(rows: tuple[Row, ...], inputs: _Sides, outputs: _Sides) -> bool:
    """Whether all rows hold, in exact arithmetic, for any values between these lows and highs."""
    for row in rows:
        total = Fraction(0)
        for (letter, index), coefficient in row.terms:
            value = (inputs if letter == "X" else outputs)[coefficient > 0][index]
            if not np.isfinite(value):
                return False
            total += coefficient * Fraction(float(value))
        if not row.holds(total):
            return False
    return True
