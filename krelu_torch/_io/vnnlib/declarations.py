"""The variables of a property: VNN-LIB 1.0's constants, or the tensors of 2.0's networks.

All inputs are numbered through in the order of their declarations, and so are all outputs. A hidden
node counts as an output.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..files import FormatError, PathLike
from .brackets import Bracket
from .formulas import Variable

_CONSTANT = re.compile(r"([XY])_(0|[1-9]\d{0,8})")
_INDEXED = re.compile(r"([^\[\]]+)(?:\[(\d{1,9}(?:,\d{1,9})*|)\])?")
_TYPES = ("real", "float16", "float32", "float64")
_MOST_ENTRIES = 10**8
_TENSORS = ("declare-input", "declare-hidden", "declare-output")
_RELATIONS = ("equal-to", "isomorphic-to")


class DeclaredTensor(NamedTuple):
    name: str
    #: ``"input"``, ``"hidden"`` or ``"output"``.
    role: str
    type: str
    shape: tuple[int, ...]
    #: The number of its first variable.
    start: int
    #: Its name in the ONNX file, if that is given.
    node: str | None

    @property
    def kind(self) -> str:
        return "X" if self.role == "input" else "Y"

    @property
    def numbers(self) -> range:
        return range(self.start, self.start + math.prod(self.shape))

    @property
    def heading(self) -> str:
        """The line that comes before its values in a witness."""
        return f"{self.name} {self.type} [{','.join(map(str, self.shape))}]"


class DeclaredNetwork(NamedTuple):
    tensors: tuple[DeclaredTensor, ...]
    #: The name of the first network that is declared to be the same as this. It may be its own.
    original: str

    def having(self, *roles: str) -> list[DeclaredTensor]:
        return [tensor for tensor in self.tensors if tensor.role in roles]


class Declarations:
    """``networks`` and ``tensors`` are by name, in the file's order. VNN-LIB 1.0 has none."""

    def __init__(self, path: PathLike) -> None:
        self._path = path
        self._known: dict[str, Variable] = {}
        self._entries = Counter[str]()
        self.tensors: dict[str, DeclaredTensor] = {}
        self.networks: dict[str, DeclaredNetwork] = {}

    def _error(self, where: Bracket, cause: str) -> FormatError:
        return FormatError(self._path, cause, where.line)

    def constant(self, command: Bracket) -> None:
        words = [item for item in command[1:] if item]
        match = _CONSTANT.fullmatch(words[0]) if words and isinstance(words[0], str) else None
        if match is None or words[1:] != ["Real"] or self.tensors:
            cause = "expected (declare-const X_<number> Real), or the same with Y"
            raise self._error(command, cause + ", and no declare-network" * bool(self.tensors))
        self._known[match[0]] = (match[1], int(match[2]))

    def network(self, command: Bracket) -> None:
        if self._known and not self.networks:
            cause = "declare-network comes after declare-const; use one version of VNN-LIB"
            raise self._error(command, cause)
        name = command[1] if len(command) > 1 else None
        if not isinstance(name, str) or name in self.networks:
            raise self._error(command, "expected (declare-network <new name> <declarations>)")
        tensors, relations = [], []
        for part in command[2:]:
            head = str(part[0]) if isinstance(part, Bracket) and part else str(part)
            if not isinstance(part, Bracket) or head not in (*_TENSORS, *_RELATIONS):
                expected = ", ".join((*_TENSORS, *_RELATIONS))
                raise self._error(command, f"expected one of {expected}: {head[:40]}")
            if head in _RELATIONS:
                relations.append(part)
            else:
                tensors.append(self._tensor(part, head.removeprefix("declare-")))
        network = DeclaredNetwork(tuple(tensors), name)
        if not (network.having("input") and network.having("output")):
            raise self._error(command, "a network needs a declare-input and a declare-output")
        if len(relations) > 1:
            cause = "a network has at most one equal-to or isomorphic-to; remove the others"
            raise self._error(relations[1], cause)
        self.networks[name] = self._related(network, relations[0]) if relations else network

    def _related(self, network: DeclaredNetwork, relation: Bracket) -> DeclaredNetwork:
        other = self.networks.get(str(relation[1])) if len(relation) == 2 else None
        if other is None:
            raise self._error(relation, f"expected ({relation[0]} <name of an earlier network>)")
        for role in ("input", "output"):
            own, theirs = ([list(t.shape) for t in n.having(role)] for n in (network, other))
            if own != theirs:
                cause = f"the {role}s have the shapes {own}, but those of {relation[1]} {theirs}"
                raise self._error(relation, f"{cause}; make them agree, or remove {relation[0]}")
        return network._replace(original=other.original) if relation[0] == "equal-to" else network

    def _tensor(self, part: Bracket, role: str) -> DeclaredTensor:
        words = " ".join(map(str, part[1:])).replace("[", " [").split()
        shaped = _INDEXED.fullmatch("_" + words[2]) if len(words) > 2 else None
        if shaped is None or shaped[2] is None or words[0] in self.tensors:
            raise self._error(part, f"expected ({part[0]} <new name> <type> [<sizes>])")
        if words[1].lower() not in _TYPES:
            raise self._error(part, f"the type {words[1][:40]} is not supported; use real or float")
        node, shape = None, _numbers(shaped[2])
        for word in words[3:]:
            if len(word) < 3 or word[0] + word[-1] != '""':
                raise self._error(part, f"{word[:40]!r} is not supported in a declaration")
            node = word[1:-1]
        if role == "hidden" and node is None:
            raise self._error(
                part, 'expected (declare-hidden <name> <type> [<sizes>] "<ONNX name>")'
            )
        if not 0 < math.prod(shape) <= _MOST_ENTRIES:
            raise self._error(part, f"a tensor has from 1 to {_MOST_ENTRIES:,} entries")
        start = self._entries["X" if role == "input" else "Y"]
        tensor = self.tensors[words[0]] = DeclaredTensor(
            words[0], role, words[1], shape, start, node
        )
        self._entries[tensor.kind] = tensor.numbers.stop
        return tensor

    def variable(self, word: str, around: Bracket) -> Variable | None:
        if word in self._known or not self.tensors:
            return self._known.get(word)
        if (match := _INDEXED.fullmatch(word)) is None or match[1] not in self.tensors:
            return None
        tensor, index, flat = self.tensors[match[1]], _numbers(match[2] or ""), 0
        if len(index) != len(tensor.shape) or any(map(int.__ge__, index, tensor.shape)):
            raise self._error(around, f"{word[:40]} is no entry of a tensor {list(tensor.shape)}")
        for place, size in zip(index, tensor.shape, strict=True):
            flat = flat * size + place
        return self._known.setdefault(word, (tensor.kind, tensor.start + flat))

    def input_name(self, number: int) -> str:
        """An input as the file writes it."""
        for tensor in self.tensors.values():
            if tensor.kind == "X" and number in tensor.numbers:
                index = ",".join(map(str, np.unravel_index(number - tensor.start, tensor.shape)))
                return f"{tensor.name}[{index}]" if index else tensor.name
        return f"X_{number}"

    def count(self, kind: str) -> int:
        if self.networks:
            return self._entries[kind]
        numbers = {number for letter, number in self._known.values() if letter == kind}
        missing = next(number for number in itertools.count() if number not in numbers)
        if missing < len(numbers) or (kind == "X" and not numbers):
            cause = f"{kind}_{missing} is not declared; is the file truncated?"
            raise FormatError(self._path, cause)
        return len(numbers)


def _numbers(text: str) -> tuple[int, ...]:
    return tuple(map(int, filter(None, text.split(","))))
