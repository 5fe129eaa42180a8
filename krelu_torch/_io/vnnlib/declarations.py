"""The variables of a property: VNN-LIB 1.0's constants, or the tensors of 2.0's one network."""

from __future__ import annotations

import itertools
import math
import re

from ..files import FormatError, PathLike
from .brackets import Bracket
from .formulas import Variable

_CONSTANT = re.compile(r"([XY])_(0|[1-9]\d{0,8})")
_INDEXED = re.compile(r"([^\[\]]+)(?:\[(\d{1,9}(?:,\d{1,9})*|)\])?")
_TYPES = ("real", "float16", "float32", "float64")
_MOST_ENTRIES = 10**8
_NOT_SUPPORTED = {
    "declare-hidden": "a hidden node; export the network with that node as its output",
    "equal-to": "a relation between networks",
    "isomorphic-to": "a relation between networks",
}


class Declarations:
    """``tensors`` has each name's kind, X or Y, and shape. ``nodes`` has their ONNX names."""

    def __init__(self, path: PathLike) -> None:
        self._path = path
        self._known: dict[str, Variable] = {}
        self.tensors: dict[str, tuple[str, tuple[int, ...]]] = {}
        self.nodes: dict[str, str] = {}
        #: Each tensor's kind, and the line that comes before its values in a witness.
        self.headings: list[tuple[str, str]] = []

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
        if self.tensors or self._known:
            cause = "several networks are not supported; declare one, and nothing beside it"
            raise self._error(command, cause)
        for part in command[2:]:
            head = str(part[0]) if isinstance(part, Bracket) and part else str(part)
            if head in _NOT_SUPPORTED:
                raise self._error(command, f"{head} is not supported: {_NOT_SUPPORTED[head]}")
            if not isinstance(part, Bracket) or head not in ("declare-input", "declare-output"):
                raise self._error(command, f"expected declare-input or declare-output: {head[:40]}")
            self._tensor(part, "X" if head == "declare-input" else "Y")
        if len(self.tensors) < 2:
            raise self._error(command, "a network needs a declare-input and a declare-output")

    def _tensor(self, part: Bracket, kind: str) -> None:
        words = " ".join(map(str, part[1:])).replace("[", " [").split()
        shaped = _INDEXED.fullmatch("_" + words[2]) if len(words) > 2 else None
        if shaped is None or shaped[2] is None or words[0] in self.tensors:
            raise self._error(part, f"expected ({part[0]} <new name> <type> [<sizes>])")
        if words[1].lower() not in _TYPES:
            raise self._error(part, f"the type {words[1][:40]} is not supported; use real or float")
        if self.shape(kind) is not None:
            cause = f"several {str(part[0]).removeprefix('declare-')}s are not supported; join them"
            raise self._error(part, cause)
        for word in words[3:]:
            if len(word) < 3 or word[0] + word[-1] != '""':
                raise self._error(part, f"{word[:40]!r} is not supported in a declaration")
            self.nodes[kind] = word[1:-1]
        shape = _numbers(shaped[2])
        if not 0 < math.prod(shape) <= _MOST_ENTRIES:
            raise self._error(part, f"a tensor has from 1 to {_MOST_ENTRIES:,} entries")
        self.tensors[words[0]] = kind, shape
        self.headings.append((kind, f"{words[0]} {words[1]} [{','.join(map(str, shape))}]"))

    def shape(self, kind: str) -> tuple[int, ...] | None:
        return next((shape for own, shape in self.tensors.values() if own == kind), None)

    def variable(self, word: str, around: Bracket) -> Variable | None:
        if word in self._known or not self.tensors:
            return self._known.get(word)
        if (match := _INDEXED.fullmatch(word)) is None or match[1] not in self.tensors:
            return None
        (kind, shape), index, flat = self.tensors[match[1]], _numbers(match[2] or ""), 0
        if len(index) != len(shape) or any(map(int.__ge__, index, shape)):
            raise self._error(around, f"{word[:40]} is no entry of a tensor {list(shape)}")
        for place, size in zip(index, shape, strict=True):
            flat = flat * size + place
        return self._known.setdefault(word, (kind, flat))

    def input_name(self, number: int) -> str:
        return f"X_{number}"

    def count(self, kind: str) -> int:
        if (shape := self.shape(kind)) is not None:
            return math.prod(shape)
        numbers = {number for letter, number in self._known.values() if letter == kind}
        missing = next(number for number in itertools.count() if number not in numbers)
        if missing < len(numbers) or (kind == "X" and not numbers):
            cause = f"{kind}_{missing} is not declared; is the file truncated?"
            raise FormatError(self._path, cause)
        return len(numbers)


def _numbers(text: str) -> tuple[int, ...]:
    return tuple(map(int, filter(None, text.split(","))))
