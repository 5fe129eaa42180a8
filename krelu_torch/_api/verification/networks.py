"""The networks that a property is about, as one function from all its inputs to all its outputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from krelu_torch._io.files import FormatError, PathLike
from krelu_torch._io.network_files import assigned, is_same_file
from krelu_torch._io.onnx.joining import Port, Ports
from krelu_torch._io.onnx.loading import OnnxModule, read_onnx
from krelu_torch._io.onnx.runtime import Runtime
from krelu_torch._io.vnnlib.declarations import DeclaredNetwork
from krelu_torch._io.vnnlib.reading import Property
from krelu_torch._io.vnnlib.substitution import Twins


class _Loaded(NamedTuple):
    module: OnnxModule
    runtime: Runtime

    @property
    def size(self) -> int:
        return math.prod(self.module.input_shape)

    @property
    def example(self) -> Tensor:
        return torch.from_numpy(np.zeros((1, *self.module.input_shape), self.runtime.dtype))


class _SideBySide(nn.Module):
    """Each network on its own part of the inputs."""

    def __init__(self, networks: Sequence[OnnxModule]) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)
        self._shapes = [network.input_shape for network in networks]

    def forward(self, x: Tensor) -> Tensor:
        inputs = x.split([math.prod(shape) for shape in self._shapes], 1)
        outputs = [
            network(own.reshape(len(x), *shape)).reshape(len(x), -1)
            for network, own, shape in zip(self.networks, inputs, self._shapes, strict=True)
        ]
        return torch.cat(outputs, 1)


class Networks:
    """``module`` is what gets bounded, and a call runs every network in onnxruntime.

    ``dtype`` is the narrowest of the networks' types, whose numbers they can all take.
    """

    def __init__(self, parts: Sequence[_Loaded], twins: Sequence[Twins] = ()) -> None:
        self._parts, self.twins = parts, twins
        types = sorted((part.runtime.dtype for part in parts), key=lambda t: np.dtype(t).itemsize)
        self.dtype: Any = types[0]
        self.module: nn.Module = parts[0].module
        self.example = parts[0].example
        if len(parts) > 1:
            self.example = torch.from_numpy(np.zeros((1, sum(p.size for p in parts)), types[-1]))
            self.module = _SideBySide([part.module for part in parts]).eval()
            if types[0] != types[-1]:
                # A wider type holds the same weights. A narrower one would round them.
                sizes = [weight.dtype.itemsize for weight in self.module.parameters()]
                wide = torch.float64 if 8 in sizes or types[-1] == np.float64 else torch.float32
                self.module, self.example = self.module.to(wide), self.example.to(wide)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        own = np.split(inputs, np.cumsum([part.size for part in self._parts[:-1]], dtype=int))
        return np.concatenate([part.runtime(x) for part, x in zip(self._parts, own, strict=True)])


def read_networks(
    files: list[PathLike] | dict[str, PathLike],
    unsafe: Property,
    property: PathLike,
    output: str | None = None,
) -> Networks:
    """Loads the ``files``, and checks each against what the ``unsafe`` set declares of it."""
    declared = unsafe.declared.networks
    if not declared:
        if isinstance(files, dict) or len(files) != 1:
            cause = "VNN-LIB 1.0 is about one network, which has no name; give just its file"
            raise FormatError(property, cause + ", or use 2.0's declare-network")
        ports = Ports((Port((unsafe.inputs,)),), (Port((unsafe.outputs,)),), flat=True)
        return Networks([_load(files[0], ports, output, property, "it")])
    paths, parts, twins = assigned(files, declared, property), dict[str, _Loaded](), []
    for name, network in declared.items():
        ports = _ports(network)
        same = [
            other
            for other in parts
            if _ports(declared[other]) == ports and is_same_file(paths[other], paths[name])
        ]
        twins += [_twins(declared[other], network) for other in same]
        subject = f"its network {name}" if len(declared) > 1 else "it"
        parts[name] = (
            parts[same[0]] if same else _load(paths[name], ports, output, property, subject)
        )
    return Networks(list(parts.values()), twins)


def _ports(network: DeclaredNetwork) -> Ports:
    def ports(*roles: str) -> tuple[Port, ...]:
        return tuple(Port(t.shape, t.node, t.role == "hidden") for t in network.having(*roles))

    return Ports(ports("input"), ports("hidden", "output"))


def _twins(first: DeclaredNetwork, second: DeclaredNetwork) -> Twins:
    def numbers(*roles: str) -> tuple[range, range]:
        one, other = (network.having(*roles) for network in (first, second))
        return range(one[0].start, one[-1].numbers.stop), range(
            other[0].start, other[-1].numbers.stop
        )

    return Twins(numbers("input"), numbers("hidden", "output"))


def _load(
    path: PathLike, ports: Ports, output: str | None, property: PathLike, subject: str
) -> _Loaded:
    named = (len(ports.outputs) == 1 and ports.outputs[0].name) or output
    if output not in (None, named):
        cause = f"{subject} is about the output {named!r}, but {output!r} was asked for"
        raise FormatError(property, cause + "; leave that out")
    loaded = _Loaded(*read_onnx(path, named, ports))
    if None in loaded.module.input_shape:
        raise FormatError(
            path, "its input has free sizes; fix them, or declare them in VNN-LIB 2.0"
        )
    with torch.no_grad():
        shapes = loaded.module.input_shape, loaded.module(loaded.example).shape[1:]
    inputs, outputs = map(math.prod, shapes)
    # With several outputs, only the count shows that the property means the one that was picked.
    least = 0 if ports.flat and loaded.runtime.outputs == 1 else outputs
    if ports.input_size != inputs or not least <= ports.output_size <= outputs:
        raise FormatError(
            property,
            f"{subject} has {ports.input_size} inputs and {ports.output_size} outputs, but {path} "
            f"has {inputs} and {outputs}",
        )
    for (port, *others), shape in zip((ports.inputs, ports.outputs), shapes, strict=True):
        if not (ports.flat or others or port.fits(shape)):
            cause = f"{subject} declares the shape {list(port.shape)}, but {path} has {list(shape)}"
            raise FormatError(property, cause)
    return loaded
