"""Reads an ONNX file into a module."""

from __future__ import annotations

import inspect
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._errors import UnsupportedModelError
from ..files import FormatError, PathLike, read_bytes
from .operators import OPERATORS
from .runtime import Runtime, compare

_DOMAINS = ("", "ai.onnx")
#: By ONNX's numbers for them.
_FLOATS = {1: np.float32, 10: np.float16, 11: np.float64}
_PLAIN_VALUES = {"value", "value_int", "value_ints", "value_float", "value_floats"}


@dataclass(frozen=True)
class _Step:
    kind: str
    place: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: dict[str, Any]


class OnnxModule(nn.Module):
    """An ONNX graph on ``[batch, *input_shape]``, whatever batch size the file has fixed."""

    def __init__(
        self,
        steps: list[_Step],
        constants: dict[str, Tensor],
        names: tuple[str, str],
        shape: tuple[int, ...],
        batched: bool,
    ) -> None:
        super().__init__()
        self._steps, (self._input, self._output), self._shape = steps, names, shape
        self.input_shape = shape[1:] if batched else shape
        floats = [name for name, tensor in constants.items() if tensor.is_floating_point()]
        self.weights = nn.ParameterList(constants[name] for name in floats)
        self._weight_names = floats
        self._integers = {name: t for name, t in constants.items() if not t.is_floating_point()}

    def forward(self, x: Tensor) -> Tensor:
        return self._one(x)[None] if len(x) == 1 else torch.vmap(self._one)(x)

    def _one(self, x: Tensor) -> Tensor:
        """The graph on one input. A file with a fixed batch size gets that many copies."""
        x = x.reshape(self.input_shape)
        values = {**self._integers, **dict(zip(self._weight_names, self.weights, strict=True))}
        values[self._input] = x.expand(self._shape)
        for step in self._steps:
            arguments = (values[name] if name else None for name in step.inputs)
            try:
                results = OPERATORS[step.kind](*arguments, **step.attributes)
            except (NotImplementedError, TypeError, KeyError) as error:
                cause = f"{step.place}: not understood ({error}); export it in a plainer form"
                raise UnsupportedModelError([cause]) from error
            results = [results] if isinstance(results, Tensor) else results
            for name, value in zip(step.outputs, results, strict=False):
                # Shapes stay on the host, but not the numbers that are made from them.
                values[name] = value.to(x.device) if value.is_floating_point() else value
        output = values[self._output]
        copies = self._shape[0] if self._shape != self.input_shape else 1
        return (
            output[0]
            if output.dim() > 1 and len(output) == copies
            else output.reshape(copies, -1)[0]
        )


def load_onnx(path: PathLike, *, output: str | None = None) -> nn.Module:
    """An ONNX file, gzipped or not, as a plain module that is ready for ``wrap``.

    The module takes ``[batch, *module.input_shape]``. It is compared with onnxruntime on loading.
    ``output`` names one of several outputs.
    """
    return read_onnx(path, output)[0]


def read_onnx(path: PathLike, output: str | None = None) -> tuple[OnnxModule, Runtime]:
    import onnx

    content = read_bytes(path)
    try:
        model = onnx.load_model_from_string(content)
        onnx.load_external_data_for_model(model, os.path.dirname(os.fspath(path)))
        _keep_output(path, model.graph, output)
        constants = {tensor.name: _tensor(tensor) for tensor in model.graph.initializer}
        names, shape, dtype = _interface(path, model.graph, constants)
        opsets = [entry.version for entry in model.opset_import if entry.domain in _DOMAINS]
        steps = _with_silu(_steps(model.graph, max(opsets, default=1), constants))
    except (FormatError, UnsupportedModelError):
        raise
    except Exception as error:
        # Damage that still parses surfaces as any kind of error.
        raise FormatError(path, f"not an ONNX model, or a truncated one ({error})") from error
    module = OnnxModule(steps, constants, names, shape, len(shape) > 1).eval()
    try:
        runtime = Runtime(model, names[0], shape, dtype)
    except Exception as error:
        cause = f"onnxruntime rejects it, so it may be damaged ({error})"
        raise FormatError(path, cause) from error
    compare(path, module, module.input_shape, runtime)
    return module, runtime


def _keep_output(path: PathLike, graph: Any, name: str | None) -> None:
    """Takes the other outputs out of the graph, with the nodes that only they need."""
    names = [value.name for value in graph.output]
    if name is None and len(names) < 2:
        return
    name = "logits" if name is None else name
    if name not in names:
        cause = f"its outputs are {', '.join(map(repr, names))}; pick the one with the logits"
        raise FormatError(path, cause + " by load_onnx(output=...), or --model-output")
    for place in reversed(range(len(names))):
        if place != names.index(name):
            del graph.output[place]
    needed = {name}
    for place in reversed(range(len(graph.node))):
        if needed.isdisjoint(graph.node[place].output):
            del graph.node[place]
        else:
            needed.update(filter(None, graph.node[place].input))


def _interface(
    path: PathLike, graph: Any, constants: dict[str, Tensor]
) -> tuple[tuple[str, str], tuple[int, ...], Any]:
    """The names of the input and the output, and the input's shape and NumPy type."""
    inputs = [value for value in graph.input if value.name not in constants]
    if len(inputs) != 1 or len(graph.output) != 1:
        cause = f"expected one input and one output, not {len(inputs)} and {len(graph.output)}"
        raise FormatError(path, cause + "; is the file truncated?" * (not inputs))
    kind = inputs[0].type.tensor_type
    sizes = [dim.dim_value for dim in kind.shape.dim]
    if not sizes or min(sizes[1:], default=1) < 1 or kind.elem_type not in _FLOATS:
        cause = "the input must be floating point, of fixed size apart from the batch"
        raise FormatError(path, cause)
    shape = (max(sizes[0], 1), *sizes[1:])
    return (inputs[0].name, graph.output[0].name), shape, _FLOATS[kind.elem_type]


def _tensor(proto: Any) -> Tensor:
    from onnx.numpy_helper import to_array

    return torch.from_numpy(to_array(proto).copy())


def _attribute(proto: Any) -> Any:
    from onnx import TensorProto
    from onnx.helper import get_attribute_value

    value = get_attribute_value(proto)
    if isinstance(value, TensorProto):
        return _tensor(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _steps(graph: Any, opset: int, constants: dict[str, Tensor]) -> list[_Step]:
    """The nodes that compute something. Constant ones go to ``constants``."""
    steps, problems = [], []
    for number, node in enumerate(graph.node):
        place = f"node {node.name or number} ({node.op_type})"
        attributes = {attribute.name: _attribute(attribute) for attribute in node.attribute}
        if node.op_type == "Constant" and set(attributes) & _PLAIN_VALUES:
            constants[node.output[0]] = torch.as_tensor(attributes.popitem()[1], device="cpu")
        elif node.op_type not in OPERATORS or node.domain not in _DOMAINS:
            problems.append(
                f"{place}: this ONNX operator is not supported; replace it before exporting"
            )
        else:
            signature = inspect.signature(OPERATORS[node.op_type])
            context = {"opset": opset, "outputs": len(node.output)}
            attributes |= {
                name: value for name, value in context.items() if name in signature.parameters
            }
            try:
                signature.bind(*node.input, **attributes)
            except TypeError as error:
                problems.append(f"{place}: not understood ({error}); export with a newer opset")
            steps.append(
                _Step(node.op_type, place, tuple(node.input), tuple(node.output), attributes)
            )
    if problems:
        raise UnsupportedModelError(problems)
    return steps


def _with_silu(steps: list[_Step]) -> list[_Step]:
    """Turns ``x * sigmoid(x)`` back into SiLU, which has tighter lines than a product."""
    sigmoids = {step.outputs[0]: step.inputs[0] for step in steps if step.kind == "Sigmoid"}
    fused = []
    for step in steps:
        gated = (
            [x for x, y in (step.inputs, step.inputs[::-1]) if sigmoids.get(y) == x]
            if step.kind == "Mul"
            else []
        )
        fused.append(_Step("Swish", step.place, (gated[0],), step.outputs, {}) if gated else step)
    return fused
