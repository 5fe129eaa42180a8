"""Turns a point that looks unsafe into a witness, if it is one.

A witness lies in the box, and meets the property when onnxruntime runs the network on it. If the
box holds no number of the network's type for some input, that input keeps its float64 value.
onnxruntime then gets the nearest number, and the witness must also be proved to meet the property
in real arithmetic.
"""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._formats.onnx.runtime import Runtime
from .._formats.vnnlib.formulas import Case, Row
from .._network import Network
from .._propagation.passes import Effort, Propagation
from .._regions import Box
from .._rounding import rounded_down, rounded_up


class Witness(NamedTuple):
    inputs: np.ndarray
    outputs: np.ndarray


def witness_at(network: Network, runtime: Runtime, case: Case, point: Tensor) -> Witness | None:
    dtype = torch.from_numpy(np.zeros(1, runtime.dtype)).dtype
    lower, upper = torch.from_numpy(case.lower), torch.from_numpy(case.upper)
    least, most = rounded_up(lower, dtype), rounded_down(upper, dtype)
    point, held = point.cpu(), least <= most
    inputs = torch.where(
        held, point.to(dtype).clamp(least, most).double(), point.double().clamp(lower, upper)
    )
    outputs = runtime(inputs.to(dtype).numpy())
    met = [rows for rows in case.alternatives if _hold(rows, inputs.numpy(), outputs, outputs)]
    if met and not bool(held.all()):
        box = Box(*[inputs.reshape(1, *network.input_shape)] * 2)
        graph, region = network.graph(precise=True), network.inputs(box, precise=True)
        bounds = Propagation(graph, region, network.budget).run(Effort.UNSTABLE).outputs()
        low, high = (side[0].cpu().numpy() for side in bounds)
        met = [rows for rows in met if _hold(rows, inputs.numpy(), low, high)]
    elif met:
        inputs = inputs.to(dtype)
    return Witness(inputs.numpy(), outputs) if met else None


def _hold(rows: tuple[Row, ...], inputs: np.ndarray, low: np.ndarray, high: np.ndarray) -> bool:
    """Whether all rows hold, in exact arithmetic, for any outputs from ``low`` to ``high``."""
    for terms, limit in rows:
        total = Fraction(0)
        for (letter, index), coefficient in terms:
            value = (inputs if letter == "X" else high if coefficient > 0 else low)[index]
            if not np.isfinite(value):
                return False
            total += Fraction(coefficient) * Fraction(float(value))
        if total > limit:
            return False
    return True
