"""Properties that hold or fail with no margin, and rows in very different units."""

import itertools
import math
import random
from fractions import Fraction

import pytest
import torch

import krelu_torch as kr
from krelu_torch._api.verification.conditions import Conditions
from krelu_torch._api.verification.contradictions import is_contradictory
from krelu_torch._base.resources import Budget
from krelu_torch._io.vnnlib.formulas import Row
from krelu_torch._proof.farkas import contradict
from krelu_torch._solve import tuning
from krelu_torch._solve.ladder import ladder
from tests.depth import cases
from tests.support import Apply, by_hand, dense, export_onnx, query_of, spying

pytestmark = pytest.mark.usefixtures("steady_clock")


@pytest.fixture
def verify(tmp_path):
    def run(model, inputs, claims, box=(-1, 1), timeout=5):
        network = export_onnx(model, torch.zeros(1, inputs), tmp_path / "n.onnx")
        outputs = model(torch.zeros(1, inputs)).numel()
        names = [f"X_{i}" for i in range(inputs)] + [f"Y_{i}" for i in range(outputs)]
        claims = [*(f"(<= {box[0]} X_{i} {box[1]})" for i in range(inputs)), *claims]
        lines = [f"(declare-const {name} Real)" for name in names]
        (tmp_path / "p.vnnlib").write_text("\n".join(lines + [f"(assert {c})" for c in claims]))
        return kr.verify(network, tmp_path / "p.vnnlib", timeout=timeout)

    return run


@pytest.mark.parametrize(
    ("claim", "verdict"),
    [
        ("(and (> Y_0 Y_1) (> Y_1 Y_0))", "unsat"),
        ("(and (> Y_0 Y_1) (>= Y_1 Y_2) (>= Y_2 Y_0) (< X_0 Y_1))", "unsat"),
        ("(and (> (* 0.3 Y_0) (* 0.7 X_1)) (<= (* 3 Y_0) (* 7 X_1)))", "unsat"),
        ("(and (> (+ Y_0 X_0) 1.01) (<= Y_0 0.01))", "unsat"),
        ("(or (and (> Y_0 Y_1) (> Y_1 Y_0)) (> Y_2 50))", "unsat"),
        ("(or (and (> Y_0 Y_1) (> Y_1 Y_0)) (> Y_2 0.01))", "sat"),
        ("(and (> Y_0 Y_1) (> (+ Y_1 0.001) Y_0))", "sat"),
    ],
    ids=range(7),
)
def test_rows_that_contradict_each_other(verify, claim, verdict):
    model = dense(10, 10, 10, 3, seed=1, gain=1)
    model[-1].bias.data -= model(torch.full((10,), 0.1)).data
    assert verify(model, 10, [claim]).verdict == verdict


def test_a_sum_of_outputs_that_end_at_zero(verify):
    model = Apply(lambda x, f: f(x).relu(), dense(3, 8, 2))
    assert verify(model, 3, ["(< (+ Y_0 (* 3 Y_1)) 0)"]).verdict == "unsat"


def has_a_point(rows, count):
    """By Fourier and Motzkin's elimination. A row is its coefficients, its limit, and if strict."""
    for i in range(count):
        ups, downs = ([row for row in rows if sign * row[0][i] > 0] for sign in (1, -1))
        rows = [row for row in rows if not row[0][i]]
        for (a, p, s), (b, q, t) in itertools.product(ups, downs):
            summed = [a[i] * y - b[i] * x for x, y in zip(a, b, strict=True)]
            rows.append((summed, a[i] * q - b[i] * p, s or t))
    return all(limit > 0 if strict else limit >= 0 for _, limit, strict in rows)


def test_contradictions_against_elimination():
    rng, found = random.Random(0), 0
    ranges = {("Y", 0): (0.0, math.inf), ("Y", 1): (-math.inf, math.inf), ("Y", 2): (-1.0, 1.0)}
    ends = [([-1, 0, 0], 0, False), ([0, 0, 1], 1, False), ([0, 0, -1], 1, False)]
    for _ in range(cases(150, 3000)):
        # All rows pass through one point, or miss it by less than floats can tell.
        point, plain = [0, Fraction(1, 3), rng.choice([1, Fraction(1, 7)])], []
        for _ in range(rng.randint(2, 5)):
            factors = [Fraction(rng.choice([-3, -1, 1, 2]), rng.choice([1, 10])) for _ in point]
            limit = sum(map(Fraction.__mul__, factors, point))
            plain.append((factors, limit, rng.random() < 0.5))
        for room in (0, Fraction(1, 10**30)):
            own = [(factors, limit + room, strict) for factors, limit, strict in plain]
            rows = [Row(tuple(zip(ranges, a, strict=True)), b, strict) for a, b, strict in own]
            proved = is_contradictory(rows, ranges, Budget())
            assert proved != has_a_point(own + ends, 3)
            found += proved
            mixture = [(rng.randint(-2, 3), row) for row in rows]
            assert proved or not contradict(mixture, ranges)
    assert found > 20


@pytest.mark.parametrize("seed", range(cases(6, 24)))
def test_a_centre_on_the_limit_does_not_hide_the_rest_of_the_box(verify, seed):
    model = dense(3, 8, 1, seed=seed, gain=1)
    nominal = model(torch.full((1, 3), 0.5)).item()
    assert verify(model, 3, [f"(> Y_0 {nominal!r})"], box=(0.4, 0.6)).verdict == "sat"


@pytest.mark.parametrize(("method", "attack"), [("auto", True), ("auto", False), ("crown", True)])
def test_a_tie_at_the_centre_does_not_hide_a_counterexample(method, attack):
    """The margin is zero around the centre, where the model's tie goes to the label."""
    model, x = by_hand(([[1, 1]], [-1.5]), ([[0], [1]], [0, 0])), torch.zeros(1, 2)
    with spying(ladder, "lower_goal") as lowered:
        report = kr.certify(model, x, [0], eps=1, method=method, attack=attack, workers=1)
    assert lowered.called and report.status != ["certified"]
    assert report.status == ["falsified"] or method == "crown"


@pytest.mark.filterwarnings("ignore:Initializing zero-element tensors")
def test_a_tie_is_left_behind_in_a_model_with_a_branch_pruned_to_nothing():
    inner, x = by_hand(([[1, 1]], [-1.5]), ([[0], [1]], [0, 0])), torch.zeros(1, 2)
    model = Apply(lambda x, f, pruned: f(x) + pruned(x), inner, dense(2, 0, 1))
    with spying(ladder, "lower_goal") as lowered:
        report = kr.certify(model, x, [0], eps=1, attack=False, workers=1)
    assert lowered.called and report.status == ["falsified"]


def test_a_tie_with_nothing_below_it_stays_unknown():
    """The margin is relu(x) + relu(-x) - x, which CROWN does not show to be at least zero."""
    model = by_hand(([[1], [-1], [1]], [0, 0, 2]), ([[1, 1, -1], [0, 0, 0]], [2, 0]))
    with spying(ladder, "lower_goal") as lowered:
        report = kr.certify(model, kr.Box([[-1.0]], [[0.5]]), [0], workers=1)
    assert report.reasons == {0: "margin within rounding of zero"} and lowered.called
    assert report.margin <= 0


@pytest.mark.parametrize("unit", cases([1e-3], [1e-3, 1, 1e3]))
def test_limits_on_the_inputs_count_in_any_unit_of_the_output(verify, unit, monkeypatch):
    monkeypatch.setattr(tuning, "FIRST_WITH_LPS", 99)
    f, limits = dense(14, 12, 12, 1, gain=1), (torch.randn(4, 14) * 4).round() / 16

    def penalised(x, f):
        return f(x) + 10 * (x @ limits.T - 0.125).relu().sum(1, keepdim=True)

    ball = kr.Ball(torch.zeros(1, 14), 1)
    least = float(kr.wrap(Apply(penalised, f), ball.center).bounds(ball, "milp").lower)
    sums = [" ".join(f"(* {w} X_{i})" for i, w in enumerate(row)) for row in limits.tolist()]
    for margin, verdict in ((0.02, "unsat"), (-0.02, "sat")):
        claims = [f"(<= (+ {own}) 0.125)" for own in sums]
        claims.append(f"(<= Y_0 {(least - margin) * unit:.9f})")
        assert verify(Apply(lambda x, f: f(x) * unit, f), 14, claims).verdict == verdict


@pytest.mark.parametrize("limit", [0.1, 1e308, 1e-323])
def test_balancing_scales_each_row_exactly(limit):
    ball = kr.Ball(torch.zeros(1, 2), 1)
    query = query_of(kr.wrap(dense(2, 4, 1), ball.center), ball)
    on_inputs = torch.tensor([[[[0, 0], [1e-3, 0], [1e3, 1]]]], dtype=torch.float64)
    on_outputs = torch.tensor([[[[0.3], [0], [0]]]], dtype=torch.float64)
    given = Conditions(on_inputs, on_outputs, torch.full_like(on_inputs[..., 0], limit))
    scaled = given.balanced(query.graph, query.region)
    old, new = (torch.cat([a, b, c[..., None]], 3)[0, 0].tolist() for a, b, c in (given, scaled))
    for before, after in zip(old, new, strict=True):
        factor = Fraction(after[-1]) / Fraction(before[-1])
        assert factor > 0 and [factor * Fraction(x) for x in before] == [*map(Fraction, after)]
    assert (old != new) == (limit == 0.1)
