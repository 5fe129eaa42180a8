"""VNN-LIB 1.0: a property file describes the *unsafe* set, by a formula of linear constraints."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .files import FormatError, PathLike, read_text

MOST_NESTING = 200
MOST_ALTERNATIVES = 100_000
#: Constraints in all alternatives together, not counting those that they all share.
MOST_CONSTRAINTS = 5_000_000

_TOKEN = re.compile(r"[()]|[^\s()]+")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_VARIABLE = re.compile(r"([XY])_(0|[1-9]\d{0,8})")
_IGNORED = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "exit")

#: ``("X", 3)`` or ``("Y", 0)``.
Variable = tuple[str, int]


class Row(NamedTuple):
    """The sum of ``coefficient * variable`` is at most ``limit``."""

    terms: tuple[tuple[Variable, float], ...]
    limit: float


@dataclass
class Case:
    """A box of inputs. A point of it is unsafe if it meets all rows of any one alternative."""

    lower: np.ndarray
    upper: np.ndarray
    alternatives: list[tuple[Row, ...]] = field(default_factory=list)


@dataclass
class Property:
    """The unsafe set is the union of the ``cases``. With none, the property holds."""

    inputs: int
    outputs: int
    cases: list[Case]


class _Expression(NamedTuple):
    """A word, or a bracket's items."""

    content: str | list[_Expression]
    line: int


class _Formula(NamedTuple):
    """All of ``shared``, and all rows of one of the ``alternatives``."""

    shared: list[Row]
    alternatives: list[tuple[Row, ...]]


def read_vnnlib(path: PathLike) -> Property:
    return parse_vnnlib(read_text(path), path)


def parse_vnnlib(text: str, path: PathLike = "property") -> Property:
    return _Reader(path).read(text)


class _Reader:
    def __init__(self, path: PathLike) -> None:
        self._path = path
        self._declared: dict[str, Variable] = {}

    def _error(self, where: _Expression | None, cause: str) -> FormatError:
        return FormatError(self._path, cause, None if where is None else where.line)

    def read(self, text: str) -> Property:
        formulas, last = [], None
        for last in self._commands(text):
            head, items = self._call(last)
            if head in ("declare-const", "declare-fun"):
                self._declare(last, items)
            elif head == "assert" and len(items) == 1:
                formulas.append(self._formula(items[0], negated=False))
            elif head not in _IGNORED:
                raise self._error(
                    last,
                    f"expected VNN-LIB 1.0's declare-const, or assert of one formula: {head[:40]}",
                )
        inputs, outputs = (self._count(kind) for kind in "XY")
        return Property(inputs, outputs, self._cases(self._all_of(formulas, last), inputs))

    def _commands(self, text: str) -> list[_Expression]:
        stack: list[tuple[list[_Expression], int]] = [([], 0)]
        for number, line in enumerate(text.split("\n"), 1):
            for token in _TOKEN.findall(line.partition(";")[0]):
                if token == "(":
                    stack.append(([], number))
                    if len(stack) > MOST_NESTING + 1:
                        cause = f"brackets are nested more than {MOST_NESTING} deep; flatten them"
                        raise FormatError(self._path, cause, number)
                elif token != ")":
                    stack[-1][0].append(_Expression(token, number))
                elif len(stack) == 1:
                    raise FormatError(self._path, "this ')' closes nothing", number)
                else:
                    closed = _Expression(*stack.pop())
                    stack[-1][0].append(closed)
        if len(stack) > 1:
            raise FormatError(
                self._path, "this '(' is never closed; is the file truncated?", stack[1][1]
            )
        return stack[0][0]

    def _call(self, expression: _Expression) -> tuple[str, list[_Expression]]:
        items = expression.content
        if isinstance(items, str):
            raise self._error(expression, f"expected '(', but found {items[:40]!r}")
        if not items or not isinstance(items[0].content, str):
            raise self._error(expression, "expected an operator after '('")
        return items[0].content, items[1:]

    def _declare(self, command: _Expression, items: list[_Expression]) -> None:
        words = [item.content for item in items if item.content != []]
        match = _VARIABLE.fullmatch(words[0]) if words and isinstance(words[0], str) else None
        if match is None or words[1:] != ["Real"]:
            raise self._error(
                command, "expected (declare-const X_<number> Real), or the same with Y"
            )
        self._declared[match[0]] = (match[1], int(match[2]))

    def _count(self, kind: str) -> int:
        numbers = {number for letter, number in self._declared.values() if letter == kind}
        missing = next(number for number in itertools.count() if number not in numbers)
        if missing < len(numbers) or (kind == "X" and not numbers):
            raise self._error(None, f"{kind}_{missing} is not declared; is the file truncated?")
        return len(numbers)

    def _linear(self, expression: _Expression) -> dict[Variable | None, float]:
        """Coefficients by variable, with the constant under ``None``."""
        word = expression.content
        if isinstance(word, str):
            if word in self._declared:
                return {self._declared[word]: 1.0}
            if _NUMBER.fullmatch(word):
                return {None: float(word)}
            raise self._error(
                expression, f"{word[:40]!r} is neither a number nor a declared variable"
            )
        if len(word) == 1:
            return self._linear(word[0])
        head, items = self._call(expression)
        first, *rest = map(self._linear, items)
        if head in ("+", "-"):
            return (
                _sum(first, rest, 1 if head == "+" else -1)
                if rest or head == "+"
                else _sum({}, [first], -1)
            )
        if head not in ("*", "/"):
            raise self._error(
                expression, f"expected +, -, * or / in a term, but found {head[:40]!r}"
            )
        for other in rest:
            if head == "*" and set(first) == {None}:
                first, other = other, first
            if set(other) != {None} or (head == "/" and not other[None]):
                raise self._error(expression, "the term is not linear, or divides by zero")
            first = _sum({}, [first], other[None] if head == "*" else 1 / other[None])
        return first

    def _formula(self, expression: _Expression, negated: bool) -> _Formula:
        if expression.content in ("true", "false"):
            return _Formula([], [()] if (expression.content == "true") != negated else [])
        head, items = self._call(expression)
        if head == "not" and len(items) == 1:
            return self._formula(items[0], not negated)
        if head in ("and", "or"):
            parts = [self._formula(item, negated) for item in items]
        elif head in ("<=", ">=", "<", ">", "=") and len(items) >= 2:
            parts = [
                self._comparison(
                    expression,
                    _sum(left, [right], -1),
                    sign,
                    len(head) == 1 and head != "=",
                    negated,
                )
                for left, right in itertools.pairwise(map(self._linear, items))
                for sign in {"<": [1], ">": [-1], "=": [1, -1]}[head[0]]
            ]
        else:
            raise self._error(
                expression, f"expected and, or, not or a comparison of two terms: {head[:40]}"
            )
        return (self._any_of if (head == "or") != negated else self._all_of)(parts, expression)

    def _comparison(
        self,
        where: _Expression,
        difference: dict[Variable | None, float],
        sign: int,
        strict: bool,
        negated: bool,
    ) -> _Formula:
        """``sign * difference <= 0``."""
        if not all(map(math.isfinite, difference.values())):
            raise self._error(where, "a number is too large")
        sign = -sign if negated else sign
        limit = -sign * difference.get(None, 0.0)
        limit = math.nextafter(limit, -math.inf) if strict != negated else limit
        terms = tuple((name, sign * value) for name, value in difference.items() if name and value)
        return (
            _Formula([Row(terms, limit)], [()])
            if terms
            else _Formula([], [()] if limit >= 0 else [])
        )

    def _check_size(self, where: _Expression | None, alternatives: int, constraints: int) -> None:
        if alternatives > MOST_ALTERNATIVES or constraints > MOST_CONSTRAINTS:
            raise self._error(
                where,
                f"the property multiplies out to more than {MOST_ALTERNATIVES:,} alternatives or "
                f"{MOST_CONSTRAINTS:,} constraints; split it into several files",
            )

    def _all_of(self, parts: list[_Formula], where: _Expression | None) -> _Formula:
        choices = [part.alternatives for part in parts if part.alternatives != [()]]
        count = math.prod(map(len, choices))
        self._check_size(
            where, count, count and sum(sum(map(len, c)) * (count // len(c)) for c in choices)
        )
        products = [tuple(itertools.chain(*chosen)) for chosen in itertools.product(*choices)]
        return _Formula([row for part in parts for row in part.shared], products)

    def _any_of(self, parts: list[_Formula], where: _Expression | None) -> _Formula:
        constraints = sum(
            len(part.shared) + len(rows) for part in parts for rows in part.alternatives
        )
        self._check_size(where, sum(len(part.alternatives) for part in parts), constraints)
        return _Formula([], [(*part.shared, *rows) for part in parts for rows in part.alternatives])

    def _cases(self, formula: _Formula, inputs: int) -> list[Case]:
        shared_box, shared_rows = _sorted_out(formula.shared)
        self._check_size(None, 0, len(shared_rows) * len(formula.alternatives))
        cases: dict[tuple[Row, ...], Case] = {}
        for alternative in formula.alternatives:
            box, rows = _sorted_out(alternative)
            if box not in cases:
                self._check_size(None, 0, (len(cases) + 1) * inputs // 10)
                cases[box] = _boxed(shared_box + box, inputs)
            cases[box].alternatives.append(shared_rows + rows)
        kept = [case for case in cases.values() if (case.lower <= case.upper).all()]
        for case in kept:
            for index in np.flatnonzero(~np.isfinite(case.upper - case.lower)):
                raise self._error(
                    None, f"X_{index} needs a lower and an upper bound; is the file truncated?"
                )
        return kept


def _sum(
    first: dict[Variable | None, float], others: list[dict[Variable | None, float]], factor: float
) -> dict[Variable | None, float]:
    total = dict(first)
    for other in others:
        for name, value in other.items():
            total[name] = total.get(name, 0.0) + factor * value
    return total


def _sorted_out(rows: list[Row] | tuple[Row, ...]) -> tuple[tuple[Row, ...], tuple[Row, ...]]:
    """The rows that bound one input, and the others."""
    is_bound = [len(row.terms) == 1 and row.terms[0][0][0] == "X" for row in rows]
    return tuple(itertools.compress(rows, is_bound)), tuple(
        row for row, bound in zip(rows, is_bound, strict=True) if not bound
    )


def _boxed(bounds: tuple[Row, ...], inputs: int) -> Case:
    case = Case(np.full(inputs, -np.inf), np.full(inputs, np.inf))
    for (((_, index), coefficient),), limit in bounds:
        if coefficient > 0:
            case.upper[index] = min(case.upper[index], limit / coefficient)
        else:
            case.lower[index] = max(case.lower[index], limit / coefficient)
    return case
