"""Gives a graph one input and one output, by nodes that only move entries.

The joined tensor holds the others flattened, one after the other. Where a file has fixed a batch of
several rows, each row is joined by itself.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..files import FormatError, PathLike
from .outputs import FLOATS
from .runtime import output_values

_INPUT, _OUTPUT = "all inputs, joined", "all outputs, joined"
_DOUBLE = 11

#: A size that a file leaves free is ``None``.
_Shape = tuple[Any, ...]


class Port(NamedTuple):
    """A tensor that a property declares, with its ``name`` in the ONNX file if that is given."""

    shape: tuple[int, ...]
    name: str | None = None
    hidden: bool = False

    def fits(self, shape: Sequence[int]) -> bool:
        """Axes of one entry do not count, and a flat tensor fits any of its size."""
        declared, own = ([size for size in sizes if size > 1] for sizes in (self.shape, shape))
        is_flat = min(len(declared), len(own)) < 2
        return declared == own or (is_flat and math.prod(declared) == math.prod(own))


class Ports(NamedTuple):
    """What a property declares of a network. If ``flat``, that is only how many numbers it has."""

    inputs: tuple[Port, ...] = ()
    outputs: tuple[Port, ...] = ()
    flat: bool = False

    @property
    def input_size(self) -> int:
        return sum(math.prod(port.shape) for port in self.inputs)

    @property
    def output_size(self) -> int:
        return sum(math.prod(port.shape) for port in self.outputs)


def inputs_of(path: PathLike, graph: Any) -> dict[str, tuple[_Shape, Any]]:
    """Each input's shape and NumPy type. A free first size is one."""
    weights = {tensor.name for tensor in graph.initializer}
    kinds = {x.name: x.type.tensor_type for x in graph.input if x.name not in weights}
    if not kinds:
        raise FormatError(path, "it has no input; is it truncated?")
    inputs = {}
    for name, kind in kinds.items():
        sizes = [dim.dim_value for dim in kind.shape.dim]
        is_scalar = len(kinds) > 1 and kind.HasField("shape")
        if not (sizes or is_scalar) or kind.elem_type not in FLOATS:
            cause = f"the input {name!r} must be floating point, and have a stated rank"
            raise FormatError(path, cause + "; export it so, or as a constant")
        shape = (*(max(n, 1) for n in sizes[:1]), *(n if n > 0 else None for n in sizes[1:]))
        inputs[name] = shape, np.dtype(FLOATS[kind.elem_type]).type
    return inputs


def with_sizes(shape: _Shape, wanted: tuple[int, ...]) -> _Shape:
    """The shape, with its free sizes taken from a ``wanted`` one that may lack the batch."""
    if None not in shape or not len(shape) - 1 <= len(wanted) <= len(shape):
        return shape
    sizes = (shape[0], *wanted[1 - len(shape) :])
    return tuple(own or size for own, size in zip(shape, sizes, strict=True))


def join_inputs(path: PathLike, graph: Any, ports: Ports) -> dict[str, tuple[int, ...]]:
    """Returns the inputs' shapes without the batch, in their order, if there were several."""
    from onnx import helper

    inputs = inputs_of(path, graph)
    declared = () if ports.flat else ports.inputs
    if len(inputs) == 1 and len(declared) < 2:
        return {}
    shapes = {name: shape for name, (shape, _) in inputs.items()}
    if declared:
        named = zip(_matched(path, declared, list(inputs), "input"), declared, strict=True)
        shapes = {name: with_sizes(shapes[name], port.shape) for name, port in named}
    if free := [name for name, shape in shapes.items() if None in shape]:
        cause = f"its input {free[0]!r} has free sizes; fix them, or declare them in VNN-LIB 2.0"
        raise FormatError(path, cause)
    if len({dtype for _, dtype in inputs.values()}) > 1:
        types = ", ".join(f"{name!r} is {dtype.__name__}" for name, (_, dtype) in inputs.items())
        raise FormatError(path, f"its inputs differ in type: {types}; export them with one")
    rows = _rows(list(shapes.values()), ports)
    parts = {name: _row_of(shape, rows) for name, shape in shapes.items()}
    _check_shapes(path, declared, parts)
    nodes, start = [], 0
    for name, part in parts.items():
        columns, picked = np.arange(start, start := start + math.prod(part)), f"{name}, flat"
        nodes += _applied("Gather", _INPUT, columns, picked, axis=1)
        nodes += _applied("Reshape", picked, shapes[name], name)
    kind = next(x for x in graph.input if x.name in inputs).type.tensor_type.elem_type
    for place in reversed(range(len(graph.input))):
        if graph.input[place].name in inputs:
            del graph.input[place]
    graph.input.append(helper.make_tensor_value_info(_INPUT, kind, [rows, start]))
    for place, node in enumerate(nodes):
        graph.node.insert(place, node)
    return parts


def join_outputs(
    path: PathLike, model: Any, ports: Ports, picked: str | None, input: tuple[str, _Shape, Any]
) -> None:
    """Joins the declared outputs, if there are several, and leaves the graph with only that.

    Flat ones stand for all of the file's if none is ``picked``, and they count just as many.
    """
    from onnx import helper

    graph, (name, shape, dtype) = model.graph, input
    names, rows = [value.name for value in graph.output], _rows([shape], ports)
    if ports.flat:
        floats = all(value.type.tensor_type.elem_type in FLOATS for value in graph.output)
        if len(names) < 2 or picked is not None or not floats or None in shape:
            return
    elif len(ports.outputs) < 2:
        return
    else:
        names = _declared_values(path, graph, ports.outputs, picked)
        del graph.output[:]
        for own in dict.fromkeys(names):
            graph.output.add(name=own)
    try:
        results = output_values(model, name, np.ones(shape, dtype))
    except Exception as error:
        if ports.flat:
            return
        remedy = "fix its free sizes" if None in shape else "it may be damaged"
        raise FormatError(path, f"onnxruntime cannot run it ({error}); {remedy}") from error
    values = {value.name: result for value, result in zip(graph.output, results, strict=True)}
    if ports.flat and sum(result.size for result in results) != rows * ports.output_size:
        return
    for own, value in values.items():
        if value.dtype.name not in FLOATS.values():
            raise FormatError(path, f"{own!r} is {value.dtype}, which cannot be bounded; remove it")
        if rows > 1 and value.shape[:1] != (rows,):
            cause = f"{own!r} has not one row for each of the {rows} in its input"
            raise FormatError(path, cause + "; declare all rows, or export it for one")
    if not ports.flat:
        for port, own in zip(ports.outputs, names, strict=True):
            _check_shapes(path, [port], {own: _row_of(values[own].shape, rows)})
    flat = [f"{own}, flat {number}" for number, own in enumerate(names)]
    for own, result in zip(names, flat, strict=True):
        if len({value.dtype for value in results}) > 1:
            graph.node.append(helper.make_node("Cast", [own], [f"{result}, wide"], to=_DOUBLE))
            own = f"{result}, wide"
        graph.node.extend(_applied("Reshape", own, (rows, -1), result))
    graph.node.append(helper.make_node("Concat", flat, [_OUTPUT], axis=1))
    del graph.output[:]
    graph.output.add(name=_OUTPUT)


def _rows(shapes: list[_Shape], ports: Ports) -> int:
    """The batch size that all these inputs have, unless the property is about all their rows."""
    firsts = {shape[0] if shape else 1 for shape in shapes}
    entries = sum(math.prod(size or 0 for size in shape) for shape in shapes)
    is_batch = len(firsts) == 1 and max(map(len, shapes)) > 1 and ports.input_size != entries
    return firsts.pop() if is_batch else 1


def _row_of(shape: tuple[int, ...], rows: int) -> tuple[int, ...]:
    return shape[1:] if shape[:1] == (rows,) else shape


def _matched(path: PathLike, ports: Sequence[Port], names: list[str], role: str) -> list[str]:
    """The file's name for each port. It is the one in the same place, unless the port gives one."""
    listed = ", ".join(map(repr, names))
    by_name = all(port.name for port in ports)
    if len(ports) != len(names) and not (by_name and role == "output"):
        cause = f"its {role}s are {listed}, but the property declares {len(ports)}"
        raise FormatError(path, cause + "; declare each of them, in that order")
    matched = [port.name or names[place] for place, port in enumerate(ports)]
    if len(set(matched) & set(names)) < len(matched):
        cause = f"its {role}s are {listed}, but the property names {', '.join(map(repr, matched))}"
        raise FormatError(path, cause + "; use each of the file's names once")
    return matched


def _declared_values(
    path: PathLike, graph: Any, ports: Sequence[Port], picked: str | None
) -> list[str]:
    if picked is not None:
        raise FormatError(path, f"the property declares several outputs; leave {picked!r} out")
    own = [value.name for value in graph.output]
    outputs = iter(_matched(path, [port for port in ports if not port.hidden], own, "output"))
    names = [str(port.name) if port.hidden else next(outputs) for port in ports]
    made = {name for node in graph.node for name in node.output}
    for name, port in zip(names, ports, strict=True):
        if port.hidden and name not in made:
            cause = f"no node has the output {name!r}, which the property declares as hidden"
            raise FormatError(path, cause + "; name a node's output, and not the node")
    return names


def _check_shapes(path: PathLike, ports: Sequence[Port], own: dict[str, tuple[int, ...]]) -> None:
    for port, (name, shape) in zip(ports, own.items(), strict=False):
        if not port.fits(shape):
            cause = f"{name!r} has the shape {list(shape)}, but the property declares "
            raise FormatError(path, f"{cause}{list(port.shape)}; declare them in the file's order")


def _applied(kind: str, source: str, numbers: Any, result: str, **attributes: Any) -> list[Any]:
    """The nodes of an operator whose second operand is these whole ``numbers``."""
    from onnx import helper, numpy_helper

    constant, value = f"{result}, {kind}", numpy_helper.from_array(np.array(numbers, np.int64))
    return [
        helper.make_node("Constant", [], [constant], value=value),
        helper.make_node(kind, [source, constant], [result], **attributes),
    ]
