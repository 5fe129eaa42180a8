"""Reads an ONNX file into a module."""

from __future__ import annotations

import inspect
import math
import os
from typing import Any

import torch
from torch import Tensor, nn

from krelu_torch._base.callers import entry_point
from krelu_torch._base.errors import UnsupportedModelError

from .. import kinds
from ..files import FormatError, PathLike, read_bytes
from .joining import Port, Ports, inputs_of, join_inputs, join_outputs, with_sizes
from .nnet import nnet_as_onnx
from .operators import OPERATORS
from .outputs import Scores, keep_scores
from .patterns import Step, restored
from .repairs import DOMAINS, opset_of, sort_nodes, upgrade
from .runtime import Runtime, compare, compare_steps

_PLAIN_VALUES = {"value", "value_int", "value_ints", "value_float", "value_floats"}


# Stored modules of 0.1.0 look for the class here.
_Step = Step
# Where a file leaves sizes free, it is compared with onnxruntime at the first of these that runs.
_TRIAL_SIZES = (32, 224, 28, 256)


class OnnxModule(nn.Module):
    """An ONNX graph on ``[batch, *input_shape]``, whatever batch size the file has fixed.

    A size that the file leaves free is ``None``.
    """

    def __init__(
        self,
        steps: list[Step],
        constants: dict[str, Tensor],
        names: tuple[str, str],
        shape: tuple[Any, ...],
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
        x = x.reshape(
            x.shape[-len(self.input_shape) :] if None in self._shape else self.input_shape
        )
        batched = self._shape != self.input_shape
        values = {**self._integers, **dict(zip(self._weight_names, self.weights, strict=True))}
        values[self._input] = x.expand(self._shape[0], *x.shape) if batched else x
        for step in self._steps:
            for name, value in step.run(values).items():
                # Shapes stay on the host, but not the numbers that are made from them.
                values[name] = value.to(x.device) if value.is_floating_point() else value
        output = values[self._output]
        copies = self._shape[0] if batched else 1
        return (
            output[0]
            if output.dim() > 1 and len(output) == copies
            else output.reshape(copies, -1)[0]
        )


class JoinedModule(OnnxModule):
    """A graph with several inputs. It takes them flattened and joined, or one by one.

    ``input_shapes`` has their names and their shapes without the batch, in the order of the file.
    """

    input_shapes: dict[str, tuple[int, ...]]

    def forward(self, x: Tensor, *others: Tensor) -> Tensor:
        sizes = [math.prod(shape) for shape in self.input_shapes.values()]
        given = [math.prod(part.shape[1:]) for part in (x, *others)]
        if given not in (sizes, [sum(sizes)]):
            own = ", ".join(f"{name} {list(shape)}" for name, shape in self.input_shapes.items())
            raise ValueError(
                f"the file's inputs are {own}. Pass a batch of each, or one batch "
                f"[batch, {sum(sizes)}] of them flattened and joined in that order"
            )
        if others:
            x = torch.cat([part.reshape(len(part), -1) for part in (x, *others)], 1)
        return super().forward(x)


@entry_point
def load_onnx(path: PathLike, *, output: str | None = None) -> nn.Module:
    """An ONNX or .nnet file, gzipped or not, as a plain module that is ready for ``wrap``.

    The module takes ``[batch, *module.input_shape]``. It is compared with onnxruntime on loading.
    ``output`` names one of several outputs. If that is a class, as after ArgMax, the module gives
    the scores from which it is chosen.

    Several inputs become one, flattened and joined in the order of ``module.input_shapes``. Outside
    ``wrap``, the module also takes them as separate arguments.
    """
    return read_onnx(path, output, literal=False)[0]


def read_onnx(
    path: PathLike, output: str | None = None, ports: Ports | None = None, *, literal: bool = True
) -> tuple[OnnxModule, Runtime]:
    """The declared ``ports`` set free sizes. If their inputs fill all rows, those are no batch.

    With ``literal``, the output has to be one that can be bounded as it is.
    """
    try:
        model = parsed_model(path)
        outputs, ports = len(model.graph.output), ports or Ports()
        parts = join_inputs(path, model.graph, ports)
        ((name, (shape, dtype)),) = inputs_of(path, model.graph).items()
        if len(ports.inputs) == 1:
            shape = with_sizes(shape, ports.inputs[0].shape)
        picked = None if output is None else str(output)
        join_outputs(path, model, ports, picked, (name, shape, dtype))
        scores = keep_scores(path, model.graph, picked, literal=literal)
        numeric = (tensor for tensor in model.graph.initializer if not tensor.string_data)
        constants = {tensor.name: _tensor(tensor) for tensor in numeric}
        names = name, model.graph.output[0].name
        steps = restored(_steps(model.graph, opset_of(model), constants), constants, names[1])
    except (FormatError, UnsupportedModelError):
        raise
    except NotImplementedError as error:
        raise FormatError(path, f"{error}; export it again, in eval mode") from error
    except Exception as error:
        # Damage that still parses surfaces as any kind of error.
        raise FormatError(path, f"not an ONNX model, or a truncated one ({error})") from error
    try:
        runtime = Runtime(model, names[0], dtype, outputs)
    except Exception as error:
        cause = f"onnxruntime rejects it, so it may be damaged ({error})"
        raise FormatError(path, cause) from error
    runtime.settle_on(path, [tuple(own or size for own in shape) for size in _TRIAL_SIZES])
    whole = shape[0] > 1 and ports.input_size == math.prod(runtime.shape)
    batched = len(shape) > 1 and not whole and runtime.keeps_rows_apart()
    if parts and shape[0] > 1 and not batched:
        every_row = Ports((Port((math.prod(shape),)),), flat=True)
        return read_onnx(path, output, every_row, literal=literal)
    module = (JoinedModule if parts else OnnxModule)(steps, constants, names, shape, batched).eval()
    if isinstance(module, JoinedModule):
        module.input_shapes = parts
    compare(path, module, runtime.shape[batched:], runtime)
    shapes = compare_steps(path, model, steps, constants, runtime)
    _check_decision(path, scores, shapes.get(scores.name, runtime.shape), batched)
    return module, runtime


def parsed_model(path: PathLike) -> Any:
    import onnx

    kinds.refuse_model_folder(path)
    content = read_bytes(path)
    kind = kinds.read_kind(path, content, kinds.MODEL)
    if kind == kinds.NNET:
        return nnet_as_onnx(path, content)
    if kind not in (None, kinds.ONNX):
        cause = f"this is {kind.name}, but ONNX is needed here; convert it with torch.onnx.export"
        raise FormatError(path, cause)
    model = onnx.load_model_from_string(content)
    try:
        onnx.load_external_data_for_model(model, os.path.dirname(os.fspath(path)))
    except Exception as error:
        cause = f"its weights are in another file, which cannot be read ({error})"
        raise FormatError(path, cause + "; keep that beside it") from error
    sort_nodes(model.graph)
    upgrade(model)
    return model


def _check_decision(path: PathLike, scores: Scores, shape: tuple[int, ...], batched: bool) -> None:
    """The scores stand for a decision only if it is taken among all of one input's."""
    if scores.decides is None or scores.decides.op_type == "LinearClassifier":
        return
    axis = next((own.i for own in scores.decides.attribute if own.name == "axis"), 0) % len(shape)
    rows = batched and len(shape) > 1
    if not 1 < shape[axis] == math.prod(shape[rows:]) or (rows and not axis):
        cause = f"its {scores.decides.op_type} chooses along axis {axis} of scores {list(shape)}"
        raise FormatError(path, cause + ", and not one class for an input; export the scores")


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


def _is_double(constant: Tensor | None) -> bool:
    return constant is not None and constant.dtype == torch.float64


def _steps(graph: Any, opset: int, constants: dict[str, Tensor]) -> list[Step]:
    """The nodes that compute something. Constant ones go to ``constants``."""
    steps, problems = [], []
    for number, node in enumerate(graph.node):
        place = f"node {node.name or number} ({node.op_type})"
        attributes = {attribute.name: _attribute(attribute) for attribute in node.attribute}
        kind = node.op_type if node.domain in DOMAINS else f"{node.domain}.{node.op_type}"
        if kind == "Constant" and set(attributes) & _PLAIN_VALUES:
            constants[node.output[0]] = torch.as_tensor(attributes.popitem()[1], device="cpu")
        elif kind == "Cast" and attributes["to"] == 1 and _is_double(constants.get(node.input[0])):
            # What does not depend on the input is rounded as the file says.
            constants[node.output[0]] = constants[node.input[0]].float()
        elif kind not in OPERATORS:
            problems.append(
                f"{place}: this ONNX operator is not supported; replace it before exporting"
            )
        else:
            signature = inspect.signature(OPERATORS[kind])
            context = {"opset": opset, "outputs": len(node.output)}
            attributes |= {
                name: value for name, value in context.items() if name in signature.parameters
            }
            try:
                signature.bind(*node.input, **attributes)
            except TypeError as error:
                problems.append(f"{place}: not understood ({error}); export with a newer opset")
            steps.append(Step(kind, place, tuple(node.input), tuple(node.output), attributes))
    if problems:
        raise UnsupportedModelError(problems)
    return steps
