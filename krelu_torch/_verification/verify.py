"""``verify``: is there an input in a property's unsafe set?"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from .._arguments import check_positive
from .._attacks import attack
from .._certification.rounding import rounding_allowance
from .._errors import OutOfTimeError
from .._formats.files import FormatError, PathLike
from .._formats.onnx.loading import Runtime, read_onnx
from .._formats.vnnlib import Case, read_vnnlib
from .._graph.graph import Graph, Value
from .._graph.rules.activations import largest
from .._graph.rules.arithmetic import add
from .._layers.affine import BoundedLinear
from .._methods import Branch, Crown
from .._module import BoundedModule, wrap
from .._propagation.objectives import Objective
from .._query import Query
from .._regions import Box, rounded_down
from .._resources import Budget, exact_arithmetic, working_dtype

# So many alternatives share a query: each is a row, and every row is an output.
_ALTERNATIVES_AT_ONCE = 256


@dataclass(frozen=True)
class Verification:
    """``"unsat"``: the property holds. ``"sat"``: it fails at ``inputs``, with ``outputs``.

    ``str()`` gives the result as VNN-COMP has it.
    """

    verdict: Literal["unsat", "sat", "timeout", "unknown"]
    inputs: np.ndarray | None = None
    outputs: np.ndarray | None = None
    reason: str | None = None

    def __str__(self) -> str:
        if self.inputs is None or self.outputs is None:
            return self.verdict
        pairs = [
            f"({letter}_{index} {np.format_float_positional(float(value), trim='0')})"
            for letter, values in (("X", self.inputs), ("Y", self.outputs))
            for index, value in enumerate(values)
        ]
        return "sat\n(" + "\n ".join(pairs) + ")"


def verify(
    network: PathLike,
    property: PathLike,
    *,
    timeout: float = 60.0,
    device: str | torch.device = "cpu",
) -> Verification:
    """Decides a VNN-LIB ``property`` of an ONNX ``network`` within ``timeout`` seconds.

    A witness is replayed in onnxruntime before it is reported.
    """
    check_positive(timeout, "timeout")
    budget = Budget(deadline=time.monotonic() + timeout)
    unsafe = read_vnnlib(property)
    module, runtime = read_onnx(network)
    example = torch.from_numpy(np.zeros((1, *module.input_shape), runtime.dtype))
    net = wrap(module, example).to(device)
    sizes = (math.prod(net.input_shape), math.prod(net.output_shape))
    if unsafe.inputs != sizes[0] or unsafe.outputs > sizes[1]:
        raise FormatError(
            property,
            f"it has {unsafe.inputs} inputs and {unsafe.outputs} outputs, but {network} has "
            f"{sizes[0]} and {sizes[1]}",
        )
    cases = [
        Case(case.lower, case.upper, case.alternatives[start : start + _ALTERNATIVES_AT_ONCE])
        for case in unsafe.cases
        for start in range(0, len(case.alternatives), _ALTERNATIVES_AT_ONCE)
    ]
    try:
        with exact_arithmetic(net._device), torch.no_grad():
            return _decide(net, runtime, cases, budget)
    except OutOfTimeError:
        return Verification("timeout")
    except Exception as error:
        return Verification("unknown", reason=f"{type(error).__name__}: {error}")


def _decide(
    net: BoundedModule, runtime: Runtime, cases: list[Case], budget: Budget
) -> Verification:
    for dtype in dict.fromkeys([working_dtype(net._dtype), torch.float64]):
        graph, close = net._graph(dtype), []
        for case, query in _settled(net, graph, cases, dtype, budget):
            if found := _replayed(case, query.witness[0], runtime):
                return found
            if not bool(query.proved & (query.upper > 0).all()):
                close.append(case)
        if not (cases := close):
            return Verification("unsat")
        budget.within(budget.seconds - 0.02).check()
    return Verification("unknown", reason="the property holds or fails only to within rounding")


def _settled(
    net: BoundedModule, graph: Graph, cases: list[Case], dtype: torch.dtype, budget: Budget
) -> Iterator[tuple[Case, Query]]:
    """Each case once work on it is over. All get the cheap steps before any gets the search."""
    waiting = []
    for case in cases:
        budget.check()
        box = Box(*(side.reshape(1, *net.input_shape) for side in (case.lower, case.upper)))
        region = box._resolve(None, dtype).map(lambda tensor: tensor.to(net._device))
        distances = _distances(graph, case, region.center)
        objective = Objective.entries(1, len(case.alternatives), region.center)
        query = Query.of(distances, region, objective, budget)
        query.goal = rounding_allowance(distances, region)
        Crown()._run(query)
        query.offer(query.witness[:, None])
        attack(query, rows=10, starts=max(2, min(256, 50_000 // distances.total)), steps=40)
        if query.settled:
            yield case, query
        else:
            waiting.append((case, query))
    # The cases that the attack came nearest to breaking go first.
    for case, query in sorted(waiting, key=lambda pair: float(pair[1].upper.min())):
        Branch()._run(query)
        yield case, query


def _matrices(case: Case, outputs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``[alternatives, rows, ...]`` coefficients on inputs and outputs, and limits.

    Short alternatives repeat their rows. One with none holds everywhere: ``0 <= 1``.
    """
    shape = (len(case.alternatives), max(1, *map(len, case.alternatives)))
    on = {"X": np.zeros((*shape, len(case.lower))), "Y": np.zeros((*shape, outputs))}
    limits = np.ones(shape)
    for alternative, rows in enumerate(case.alternatives):
        for place in range(shape[1] if rows else 0):
            terms, limits[alternative, place] = rows[place % len(rows)]
            for (letter, index), coefficient in terms:
                on[letter][alternative, place, index] = coefficient
    return on["X"], on["Y"], limits


def _distances(graph: Graph, case: Case, like: Tensor) -> Graph:
    """The network, followed by each alternative's largest excess over its limits.

    That is at most zero just where the alternative holds. The maximum is made of ReLUs like any
    other, so the methods find by themselves the mixture of rows that refutes a conjunction.
    """
    output = graph.resume(like)
    on_inputs, on_outputs, limits = (
        torch.from_numpy(a).flatten(0, 1) for a in _matrices(case, graph.nodes[-1].size)
    )
    excess = output.reshape(graph.nodes[-1].size).then(
        BoundedLinear(output.constant(on_outputs), output.constant(-limits))
    )
    if bool(on_inputs.any()):
        inputs = Value(output.draft, 0, like[:, None]).reshape(len(case.lower))
        excess = add(excess, inputs.then(BoundedLinear(output.constant(on_inputs))))
    count = len(case.alternatives)
    return largest(excess.reshape(count, len(limits) // count), 1).graph()


def _replayed(case: Case, point: Tensor, runtime: Runtime) -> Verification | None:
    """The point, rounded to the network's type inside the box, if onnxruntime finds it unsafe."""
    dtype = torch.from_numpy(np.zeros(1, runtime.dtype)).dtype
    lower, upper = torch.from_numpy(case.lower), torch.from_numpy(case.upper)
    least, most = -rounded_down(-lower, dtype), rounded_down(upper, dtype)
    # An input fixed at a value between two of the type's numbers takes the nearer one.
    inputs = torch.where(
        least <= most, point.cpu().to(dtype).clamp(least, most), lower.to(dtype)
    ).numpy()
    outputs = runtime(inputs)
    on_inputs, on_outputs, limits = _matrices(case, len(outputs))
    unsafe = (on_inputs @ inputs + on_outputs @ outputs <= limits).all(1).any()
    return Verification("sat", inputs, outputs) if unsafe else None
