"""A property that is a function of the inputs and the outputs."""

import math
import random

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import krelu_torch as kr
from krelu_torch._api.properties.functions import Function
from krelu_torch._api.wrapper import captured
from tests.depth import cases
from tests.support import Apply, assert_nothing_failed, dense, grid_points

MASK = torch.tensor([True, False, True])


def formula(rng, depth):
    """A random function with a truth value for each input and each of three outputs."""
    limit = rng.uniform(-1, 1)
    if not depth:
        return rng.choice(
            [
                lambda x, y: y < limit,
                lambda x, y: limit <= y,
                lambda x, y: y.abs() >= x[:, :1] + limit,
                lambda x, y: torch.gt(y, y.roll(1, 1) - limit),
                lambda x, y: y.le(torch.tensor([limit, math.inf, -limit])),
                lambda x, y: torch.tensor([-math.inf, limit, 0]) < y + x.sum(1, keepdim=True),
            ]
        )
    a, b = formula(rng, depth - 1), formula(rng, rng.randrange(depth))
    return rng.choice(
        [
            lambda x, y: a(x, y) & b(x, y),
            lambda x, y: a(x, y) | b(x, y),
            lambda x, y: torch.logical_or(~a(x, y), b(x, y)),
            lambda x, y: a(x, y) ^ b(x, y),
            lambda x, y: a(x, y) == MASK,
            lambda x, y: ~(MASK & a(x, y)),
            lambda x, y: a(x, y).any(1, keepdim=True) & b(x, y),
            lambda x, y: torch.all(a(x, y), dim=-1)[:, None] | b(x, y),
            lambda x, y: torch.stack([a(x, y), b(x, y)], 2).any(2),
            lambda x, y: torch.cat([a(x, y)[:, 1:], b(x, y)[:, :1]], 1),
        ]
    )


def drawn(seed, depth):
    inner = formula(random.Random(seed), depth)
    return lambda x, y: inner(x, y).all(1) if seed % 2 else inner(x, y).any(1)


@given(seed=st.integers(0, 10**6), depth=st.integers(0, 4))
@torch.no_grad()
def test_the_rows_are_positive_just_where_the_function_is_true(seed, depth):
    model, function, x = dense(2, 6, 3, seed=seed), drawn(seed, depth), 2 * torch.randn(500, 2)
    with captured(kr.wrap(model, x)) as network:
        least = Function(function)._graph_of(network)(x).amin(1)
    clear = least.abs() > 1e-4
    assert clear.sum() > 400 and torch.equal((least > 0)[clear], function(x, model(x))[clear])


@torch.no_grad()
def test_the_verdicts_agree_with_a_grid(steady_clock):
    seen = []
    for seed in range(cases(12, 40)):
        model, function, x = dense(2, 8, 3, seed=seed), drawn(seed, 2), torch.randn(8, 2)
        report = kr.certify(model, x, eps=0.4, ensure=function, workers=1)
        for index, (center, status) in enumerate(zip(x[:, None], report.status, strict=True)):
            grid = grid_points(center - 0.4, center + 0.4, 81)[:, 0]
            point = report.counterexamples.get(index, center[0])[None]
            assert (point - center).abs().max() <= 0.4 + 1e-6
            assert function(point, model(point)) == (status == "certified")
            assert status != "certified" or function(grid, model(grid)).all()
        seen += report.status
    assert set(seen) == {"certified", "falsified", "misclassified"}


def test_a_rule_needs_the_limit_on_the_inputs():
    model, box = Apply(lambda x: x.relu().sum(1, keepdim=True)), kr.Box([[0.0, 0]], [[1.0, 1]])
    for limit, status in ((1.01, "certified"), (0.99, "falsified")):
        report = kr.certify(model, box, ensure=lambda x, y: (y[:, 0] < limit) | (x.sum(1) > 1))  # noqa: B023
        assert report.status == [status] and "labels" not in str(report)


def test_a_tie_is_no_counterexample_unless_the_comparison_is_strict():
    model, box = nn.ReLU(), kr.Box([[-1.0]], [[2.0]])
    assert kr.certify(model, box, ensure=lambda x, y: y > 0).status == ["falsified"]
    report = kr.certify(model, box, ensure=lambda x, y: y >= 0, timeout=2)
    assert_nothing_failed(report)
    assert not report.counterexamples


def test_it_sees_the_input_from_before_the_model_overwrites_it():
    box = kr.Box([[-2.0]], [[-1.0]])
    report = kr.certify(nn.ReLU(inplace=True), box, ensure=lambda x, y: y - x > 0.5)
    assert report.status == ["certified"] and report.margin[0] == pytest.approx(0.5, abs=1e-4)


def test_it_may_run_another_network_and_smooth_operations():
    model, other, x = dense(3, 8, 2), dense(3, 8, 2), torch.randn(4, 3)
    other[2].bias.data += 0.01

    def agree(x, y):
        return ((y - other(x)).tanh().abs() < 0.05).all(1)

    assert kr.certify(model, x, eps=0.02, ensure=agree, workers=1).certified.all()


def test_a_file_knows_the_function_by_what_it_computes(tmp_path):
    model, x, options = dense(2, 4, 1), torch.randn(3, 2), {"eps": 0.1, "out": tmp_path / "r"}
    first = kr.certify(model, x, ensure=lambda x, y: y < 5, **options)
    assert kr.certify(model, x, ensure=lambda a, b: b < 5, **options).records() == first.records()
    for other in (lambda x, y: y < 6, lambda x, y: y <= 5, lambda x, y: ~(y < 5), None):
        with pytest.raises(ValueError, match=r"another .*property"):
            kr.certify(model, x, ensure=other, **options)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: y[:, 0], "has to return a tensor of truth values"),
        (lambda x, y: y < 0, r"returns the shape \[1, 3\]"),
        (lambda x, y: (y < 9).all(), "one truth value for each input"),
        (lambda x, y: ((y - torch.zeros(4, 3)).abs() < 9).all(1), "pass labels and Within"),
        (lambda x, y: y[:, 0] <= y[:, 0].mean(), "mixes a batch's inputs"),
        (lambda x, y: y.argmax(1) == 0, "compare its logit"),
        (lambda x, y: (y > 0).sum(1) >= 2, r"uses \.sum on the result of a comparison"),
        (lambda x, y: torch.where(y > 0, y, 0).sum(1) < 9, "passes the result of a comparison"),
        (lambda x, y: 0 < y[:, 0] < 1, "Combine comparisons with &"),
        (lambda x, y: y[:, 0] < math.nan, "NaN"),
        (lambda x, y: y.sort(1).values[:, 0] < 9, "no rule bounds it"),
    ],
)
def test_what_is_no_property_of_each_input_is_refused(function, message):
    with pytest.raises((TypeError, ValueError, kr.UnsupportedModelError), match=message):
        kr.certify(dense(2, 5, 3), torch.randn(4, 2), eps=0.1, ensure=function)


def by_method(x, y):
    ok = torch.ones(len(y), dtype=torch.bool)
    ok.logical_and_(y[:, 0] > 0)
    return ok & (y[:, 1] > 0)


def by_another_name(x, y):
    ok = same = y[:, 1] > 0
    same &= y[:, 0] > 0
    return ok


def by_a_view(x, y):
    ok = y > -5
    part = ok[:, 0]
    part &= y[:, 0] > 0
    return ok.all(1)


def by_a_constants_other_name(x, y):
    ok = same = torch.ones(len(y), dtype=torch.bool)
    same &= y[:, 0] > 0
    return (y[:, 1] > 0) & ok


def plainly(x, y):
    ok = torch.ones(len(y), dtype=torch.bool)
    for column in range(2):
        ok &= y[:, column] > 0
    return ok


def test_logic_in_place_is_followed_or_refused():
    model, box = Apply(lambda x: 1 * x), kr.Box([[-1.0, 1]], [[3.0, 2]])
    assert kr.certify(model, box, ensure=plainly).status == ["falsified"]
    for function in (by_method, by_another_name, by_a_view, by_a_constants_other_name):
        with pytest.raises(ValueError, match=r"by another name|into a tensor"):
            kr.certify(model, box, ensure=function)


def test_chance_is_refused():
    rng = random.Random(0)
    with pytest.raises(ValueError, match="no state and no chance"):
        kr.certify(nn.ReLU(), torch.zeros(1, 1), eps=1, ensure=lambda x, y: y < 99 + rng.random())
