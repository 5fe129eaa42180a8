"""Boxes around polytopes, and changes of variables, against Fourier-Motzkin in exact rationals."""

import itertools
import math
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from krelu_torch._base.resources import Budget
from krelu_torch._io.files import FormatError
from krelu_torch._io.vnnlib import programs
from krelu_torch._io.vnnlib.reading import parse_vnnlib
from krelu_torch._io.vnnlib.substitution import reduced
from tests.depth import cases

numbers = st.sampled_from([*map(Fraction, ("0", "0", "1", "-1", "1", "-1", "2", "-0.1", "1/3"))])
rows = st.tuples(st.tuples(numbers, numbers, numbers), numbers, st.booleans())
polytopes = st.lists(rows, min_size=2, max_size=9)


def number(x):
    return f"(/ {x.numerator} {x.denominator})"


def parsed(claims, inputs=3):
    head = (
        "".join(f"(declare-const X_{i} Real)" for i in range(inputs)) + "(declare-const Y_0 Real)"
    )
    return parse_vnnlib(head + "".join(f"(assert {claim})" for claim in claims)).cases


def written(polytope):
    for factors, limit, strict in polytope:
        total = " ".join(f"(* {number(factor)} X_{i})" for i, factor in enumerate(factors))
        yield f"({'<' if strict else '<='} (+ {total}) {number(limit)})"


def without(polytope, index):
    kept = {row for row in polytope if not row[0][index]}
    for (a, p, s), (b, q, t) in itertools.product(polytope, repeat=2):
        if (u := a[index]) > 0 > (v := b[index]):
            factors = tuple(x / u - y / v for x, y in zip(a, b, strict=True))
            kept.add((factors, p / u - q / v, s or t))
    return kept


def extent(polytope, index):
    """The least and the largest value of an input, or ``None`` if there is no point."""
    for other in {0, 1, 2} - {index}:
        polytope = without(polytope, other)
    if any(limit < 0 or (strict and not limit) for _, limit, strict in without(polytope, index)):
        return None
    ends = [(a[index] > 0, limit / a[index]) for a, limit, _ in polytope if a[index]]
    return (
        max((end for upper, end in ends if not upper), default=-math.inf),
        min((end for upper, end in ends if upper), default=math.inf),
    )


@settings(max_examples=cases(200, 3000))
@given(polytopes)
def test_the_box_is_the_least_one_around_the_polytope(polytope):
    extents = [extent(polytope, index) for index in range(3)]
    try:
        found = parsed(written(polytope))
    except FormatError as error:
        # A polytope that only its strict rows make empty may be taken for its closure.
        closure = [(factors, limit, False) for factors, limit, _ in polytope]
        ends = extent(closure, int(str(error).partition("X_")[2][0]))
        assert math.isinf(ends["no upper" in str(error)])
        return
    if extents[0] is None:
        assert not found or extent([(a, b, False) for a, b, _ in polytope], 0)
        return
    (case,) = found
    for (least, most), lower, upper in zip(extents, case.lower, case.upper, strict=True):
        assert least - Fraction(1e-9) <= Fraction(lower) <= least
        assert most <= Fraction(upper) <= most + Fraction(1e-9)


@settings(max_examples=cases(100, 1000))
@given(polytopes, st.randoms(use_true_random=False), st.sampled_from([1e-12, 1e-3, 0.3, 3.0]))
def test_wrong_multipliers_cut_no_point_off(polytope, random, noise):
    solve = programs.Programs._maximise

    def wrong(self, column, sign):
        found = solve(self, column, sign)
        own = found.multipliers if found else {0: 1.0}
        multipliers = {row: y * (1 + random.uniform(-noise, noise)) for row, y in own.items()}
        return programs.Solution(-1.0, {}, multipliers)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs.Programs, "_maximise", wrong)
        try:
            found = parsed(written(polytope))
        except FormatError:
            return
    for index in range(3):
        if ends := extent(polytope, index):
            assert Fraction(found[0].lower[index]) <= ends[0]
            assert Fraction(found[0].upper[index]) >= ends[1]


def test_a_diamond_has_a_box_though_no_row_alone_bounds_an_input():
    signs = itertools.product(("1", "-1"), repeat=2)
    (case,) = parsed([f"(<= (+ (* {a} X_0) (* {b} 0.1 X_1)) 1)" for a, b in signs], inputs=2)
    assert case.upper == pytest.approx([1, 10]) and case.lower == pytest.approx([-1, -10])
    assert all(case.upper >= [1, 10]) and len(case.alternatives[0]) == 4


@pytest.mark.parametrize(
    "claims",
    [
        ["(< X_0 X_1)", "(<= X_1 X_2)", "(<= X_2 X_0)"],
        ["(<= (+ (* 0.3 X_0) X_1) 1)", "(>= (+ X_0 (/ X_1 0.3)) 3.33333333333333333333333334)"],
        ["(>= X_0 0)", "(> X_1 0)", "(<= (+ X_0 X_1) 0)"],
    ],
)
def test_an_empty_polytope_needs_no_bounds(claims):
    assert not parsed(claims)


def test_each_alternative_has_its_own_box():
    choices = "(or (<= (+ X_0 X_1) 1) (<= (+ X_0 (* 2 X_1)) 4) (<= (+ X_0 X_1) -1))"
    found = parsed(["(>= X_0 0)", "(>= X_1 0)", choices], inputs=2)
    assert [case.upper.tolist() for case in found] == [[1, 1], [4, 2]]


def test_a_long_chain_is_followed_to_its_end():
    chain = [f"(<= X_{i} X_{i + 1})" for i in range(299)]
    (case,) = parsed([*chain, "(>= X_0 0)", "(<= X_299 1)"], inputs=300)
    assert set(case.lower) == {0} and set(case.upper) == {1}


@pytest.mark.parametrize("size", ["1e-300", "1e25", "1e300"])
def test_extreme_numbers_give_a_box_or_a_clear_error(size):
    claims = [f"(<= -{size} (+ X_0 X_1) {size})", f"(<= -{size} (- X_0 X_1) {size})"]
    try:
        assert parsed(claims, inputs=2)[0].upper[0] >= float(size)
    except FormatError as error:
        assert "needs a lower and an upper bound" in str(error)


TIES = [
    "(= X_1 X_0)",
    "(= X_2 (+ X_1 0.5))",
    "(= (* 2 X_2) (- X_0))",
    "(= (+ X_0 X_1 X_2) 1)",
    "(<= -0.5 (- X_2 X_0) 0.5)",
    "(< 0 (- X_1 X_2) 1)",
    "(<= -0.5 (- X_1 X_0) 0)",
    "(<= X_0 X_1)",
    "(or (<= Y_0 X_2) (> (- X_1 X_0) Y_0))",
]
GRID = [Fraction(n, 4) for n in range(-8, 9)]


def is_unsafe(found, x, y):
    def holds(row):
        return row.holds(sum(c * (x[i] if kind == "X" else y) for (kind, i), c in row.terms))

    return any(
        case.polytope.holds(x) and any(all(map(holds, own)) for own in case.alternatives)
        for case in found
    )


@settings(max_examples=cases(25, 300))
@given(st.lists(st.sampled_from(TIES), min_size=1, max_size=4, unique=True))
def test_new_variables_give_the_same_unsafe_set(ties):
    for case in parsed([*(f"(<= -1 X_{i} 1)" for i in range(3)), *ties]):
        if (changed := reduced(case, (), Budget())) is None:
            continue
        substitution, found = changed
        reached = set()
        for point in itertools.product(
            GRID[:: 1 + (substitution.free > 2)], repeat=substitution.free
        ):
            x = substitution.inputs(point)
            assert is_unsafe(found, point, 0) == is_unsafe([case], x, 0)
            reached.add(tuple(x))
        halves = itertools.product(GRID[4:13:2], repeat=3)
        assert {x for x in halves if is_unsafe([case], x, 0)} <= reached


def test_very_many_inputs_are_refused_before_memory_is_taken():
    head = "(declare-network n (declare-input X real [50000000]) (declare-output Y real [1]))"
    with pytest.raises(FormatError, match="multiplies out"):
        parse_vnnlib(head + "(assert (<= X[0] X[1]))")
