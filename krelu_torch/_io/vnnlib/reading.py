"""Gives the words of a property file their meaning."""

from __future__ import annotations

import gc
import itertools
import re
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

from krelu_torch._base.resources import Budget

from .. import kinds
from ..files import FormatError, PathLike, as_text, read_bytes
from .boxes import cases_of
from .brackets import Bracket, brackets
from .declarations import Declarations
from .formulas import FALSE, TRUE, Algebra, Case, Formula, Number, Variable, comparison
from .polytopes import UnboundedError

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,9})?", re.ASCII)
# Enough for any float64 that is written out in full. Longer numbers only cost time.
_MOST_DIGITS = 1200
_OUT_OF_RANGE = "a number is too large, too small or too long for float64; scale or round it"
_IGNORED = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "exit")
#: The signs with which ``left - right`` is at most zero.
_COMPARISONS = {"<=": (1,), "<": (1,), ">=": (-1,), ">": (-1,), "=": (1, -1), "==": (1, -1)}
# A file with fewer steps than this is read to its end, and its faults are found, at any time limit.
_STEPS_BETWEEN_CHECKS = 50_000

#: Coefficients by variable, with the constant under ``None``.
_Linear = dict[Variable | None, Number]


@dataclass
class Property:
    """The unsafe set is the union of the ``cases``. With none, the property holds."""

    inputs: int
    outputs: int
    cases: list[Case]
    declared: Declarations


def read_vnnlib(path: PathLike, budget: Budget | None = None) -> Property:
    content = read_bytes(path)
    kinds.read_kind(path, content, kinds.PROPERTY)
    return parse_vnnlib(as_text(content), path, budget)


def parse_vnnlib(text: str, path: PathLike = "property", budget: Budget | None = None) -> Property:
    # A large file makes millions of objects and no cycle, and the collector would take most time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return _Reader(path, budget or Budget()).read(text)
    finally:
        if collecting:
            gc.enable()


class _Reader:
    """A word has no line of its own, so each method also takes the bracket ``around`` its item."""

    def __init__(self, path: PathLike, budget: Budget) -> None:
        self._path, self._budget, self._steps = path, budget, 0
        self._algebra = Algebra(path, self._tick)
        self._declared = Declarations(path)
        # Large files repeat their comparisons. These also get the same rows, and so the same box.
        self._compared: dict[tuple[object, ...], Formula] = {}

    def read(self, text: str) -> Property:
        formulas, line = [], None
        for command in brackets(text, self._path, self._tick):
            (head, items), line = self._call(command), command.line
            if head in ("declare-const", "declare-fun"):
                self._declared.constant(command)
            elif head == "declare-network":
                self._declared.network(command)
            elif head == "vnnlib-version":
                if not re.fullmatch(r"<?2\.\d+>?", "".join(map(str, items))):
                    raise self._error(command, "only the versions 1 and 2 of VNN-LIB are known")
            elif head == "assert" and len(items) == 1:
                formulas.append(self._formula(items[0], command, negated=False))
            elif head not in _IGNORED:
                cause = "expected declare-const, declare-network, or assert of one formula"
                raise self._error(command, f"{cause}: {head[:40]}")
        inputs, outputs = (self._declared.count(kind) for kind in "XY")
        formula = self._algebra.all_of(formulas, line)
        try:
            cases = cases_of(formula, inputs, self._algebra, self._budget)
        except UnboundedError as error:
            index, is_upper = error.side
            cause = (
                f"{self._declared.input_name(index)} needs a lower and an upper bound, but no "
                f"{'upper' if is_upper else 'lower'} one is stated or follows from the constraints "
                "on inputs; add one, or is the file truncated?"
            )
            raise FormatError(self._path, cause) from None
        return Property(inputs, outputs, cases, self._declared)

    def _tick(self) -> None:
        self._steps += 1
        if not self._steps % _STEPS_BETWEEN_CHECKS:
            self._budget.check()

    def _error(self, where: Bracket, cause: str) -> FormatError:
        return FormatError(self._path, cause, where.line)

    def _call(self, bracket: Bracket) -> tuple[str, list[str | Bracket]]:
        if not bracket or not isinstance(bracket[0], str):
            raise self._error(bracket, "expected an operator after '('")
        return bracket[0], bracket[1:]

    def _linear(self, term: str | Bracket, around: Bracket) -> _Linear:
        if isinstance(term, str):
            if variable := self._declared.variable(term, around):
                return {variable: 1}
            if _NUMBER.fullmatch(term):
                number = Decimal(term)
                if len(term) > _MOST_DIGITS or (number and abs(number.adjusted()) > _MOST_DIGITS):
                    raise self._error(around, _OUT_OF_RANGE)
                return {None: Fraction(number) if number else 0}
            raise self._error(around, f"{term[:40]!r} is neither a number nor a declared variable")
        if len(term) == 1:
            return self._linear(term[0], term)
        head, items = self._call(term)
        first, *rest = (self._linear(item, term) for item in items)
        if head == "-" and not rest:
            return _sum({}, first, -1)
        if head in ("+", "-"):
            for other in rest:
                for name, value in other.items():
                    first[name] = first.get(name, 0) + (value if head == "+" else -value)
                    self._check_digits({name: first[name]}, term)
            return first
        if head not in ("*", "/"):
            raise self._error(term, f"expected +, -, * or / in a term, but found {head[:40]!r}")
        for other in rest:
            if head == "*" and set(first) == {None}:
                first, other = other, first
            if set(other) != {None} or (head == "/" and not other[None]):
                raise self._error(term, "the term is not linear, or divides by zero")
            first = _sum({}, first, other[None] if head == "*" else Fraction(1, other[None]))
            self._check_digits(first, term)
        return first

    def _check_digits(self, linear: _Linear, around: Bracket) -> None:
        parts = (part for value in linear.values() for part in value.as_integer_ratio())
        if max(map(int.bit_length, parts)) > 16 * _MOST_DIGITS:
            raise self._error(around, _OUT_OF_RANGE)

    def _formula(self, formula: str | Bracket, around: Bracket, negated: bool) -> Formula:
        if isinstance(formula, str):
            if formula not in ("true", "false"):
                raise self._error(around, f"expected '(', but found {formula[:40]!r}")
            return TRUE if (formula == "true") != negated else FALSE
        self._tick()
        if Bracket in map(type, formula):
            return self._compound(formula, negated)
        if (key := (negated, *formula)) not in self._compared:
            self._compared[key] = self._compound(formula, negated)
        return self._compared[key]

    def _compound(self, formula: Bracket, negated: bool) -> Formula:
        head, items = self._call(formula)
        if len(items) == 2 and isinstance(items[0], str) and items[0] in _COMPARISONS:
            # Some benchmarks' scripts write the sign between its terms.
            head, items = items[0], [head, items[1]]
        if head == "!=" and len(items) == 2:
            head, negated = "==", not negated
        if head in _COMPARISONS and len(items) >= 2:
            terms = [self._linear(item, formula) for item in items]
            strict = (head in ("<", ">")) != negated
            parts = [
                self._comparison(formula, _sum(left, right, -1), (sign > 0) != negated, strict)
                for left, right in itertools.pairwise(terms)
                for sign in _COMPARISONS[head]
            ]
        elif head in ("and", "or"):
            parts = [self._formula(item, formula, negated) for item in items]
        elif head == "not" and len(items) == 1:
            return self._formula(items[0], formula, not negated)
        else:
            cause = f"expected and, or, not or a comparison of two terms: {head[:40]}"
            raise self._error(formula, cause)
        if len(parts) == 1:
            return parts[0]
        join = self._algebra.any_of if (head == "or") != negated else self._algebra.all_of
        return join(parts, formula.line)

    def _comparison(
        self, where: Bracket, difference: _Linear, rising: bool, strict: bool
    ) -> Formula:
        """The ``difference`` is at most zero if ``rising``, and else at least zero."""
        constant = difference.get(None, 0)
        terms = tuple((n, x if rising else -x) for n, x in difference.items() if n and x)
        limit = -constant if rising else constant
        try:
            return comparison(terms, limit, strict)
        except OverflowError as error:
            raise self._error(where, _OUT_OF_RANGE) from error


def _sum(first: _Linear, other: _Linear, factor: Number) -> _Linear:
    """``first + factor * other``."""
    total = dict(first)
    for name, value in other.items():
        total[name] = total[name] + factor * value if name in total else factor * value
    return total
