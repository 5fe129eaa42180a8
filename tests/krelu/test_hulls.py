import cdd
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

import krelu_torch as kr
from krelu_torch._base.resources import Budget
from krelu_torch._proof.cuts.vertices import polytope_vertices
from krelu_torch._solve.krelu.facets import hull_normals
from krelu_torch._solve.krelu.strategies import all_directions, relational_directions
from tests.krelu.test_cuts import lifted
from tests.support import assert_contains, box_points, dense, outputs_at, residual


def octahedron(k, generators, seed, scale=1.0):
    """The octahedron around a random zonotope, as (normals, limits), and its vertices."""
    random = np.random.default_rng(seed)
    spans, center = scale * random.normal(size=(k, generators)), scale * 0.1 * random.normal(size=k)
    directions = relational_directions(all_directions, k)
    normals = np.concatenate([np.eye(k), -np.eye(k), np.array(directions)])
    limits = normals @ center + np.abs(normals @ spans).sum(1)
    upper, negated, sums = torch.from_numpy(limits)[None].split([k, k, len(directions)], 1)
    return (
        normals,
        limits,
        polytope_vertices(directions, -negated, upper, sums, Budget())[0].numpy(),
    )


@given(k=st.integers(2, 4), generators=st.integers(1, 9), seed=st.integers(0, 999))
def test_no_vertex_is_lost(k, generators, seed):
    """In each orthant, a linear function is greatest at one of the vertices in that orthant."""
    normals, limits, vertices = octahedron(k, generators, seed)
    assert (vertices @ normals.T <= limits + 1e-6).all()
    for cost, signs in np.random.default_rng(seed).normal(size=(8, 2, k)):
        orthant = [(0, None) if sign > 0 else (None, 0) for sign in signs]
        truth = linprog(-cost, normals, limits + 1e-10, bounds=orthant)
        if truth.success:
            inside = vertices[(vertices * signs >= -1e-12).all(1)]
            assert (inside @ cost).max() == pytest.approx(-truth.fun, abs=1e-5)


@pytest.mark.parametrize("k", [2, 3])
def test_facets_against_qhull(k):
    """cdd may lose some, but seldom."""
    complete = []
    for seed, scale in enumerate([1e-9, 1.0, 1e7] * 3):
        vertices = octahedron(k, 30, seed, scale)[2]
        points = lifted(vertices)
        normals = hull_normals(points, np.ones(2 * k), len(points)) * scale
        points = points / scale
        limits = (points @ normals.T).max(0)
        equations = ConvexHull(points, qhull_options="QJ").equations
        equations = equations[:: max(1, len(equations) // 10)]
        reach = [-linprog(-row[:-1], normals, limits, bounds=(-99, 99)).fun for row in equations]
        complete.append(np.allclose(reach, -equations[:, -1], atol=2e-3))
    assert sum(complete) >= 8


def test_a_failure_of_cdd_is_counted_and_costs_tightness_only(monkeypatch):
    def broken(*args):
        raise RuntimeError("numerical inconsistency")

    monkeypatch.setattr(cdd, "polyhedron_from_matrix", broken)
    model, x = dense(4, 8, 8, 2), torch.rand(1, 4)
    with pytest.warns(UserWarning, match="cdd"):
        bounds = kr.wrap(model, x).bounds(kr.Ball(x, 0.5), "krelu")
    assert_contains(bounds, outputs_at(model, box_points(x - 0.5, x + 0.5)))


def neighbours(candidates, k):
    return torch.arange(k).expand(len(candidates.area), 1, k)


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"groups": groups}
            for groups in ("area", "random", "correlation", "margin", "auto", neighbours)
        ),
        {"directions": "pairs"},
        {"k": 2, "directions": lambda k: [[1, 1], [-1, -1], [2, -1], [-0.5, 1]]},
    ],
)
def test_strategies_are_sound_and_pass_the_slopes(options):
    model, x = dense(10, 9, 9, 3), torch.rand(3, 10)
    net, ball = kr.wrap(model, x), kr.Ball(x, 0.6)
    bounds, alpha = net.bounds(ball, kr.KReLUDual(**options)), net.bounds(ball, "alpha-crown")
    assert_contains(bounds, outputs_at(model, box_points(x - 0.6, x + 0.6, 3000)))
    assert (bounds.upper - bounds.lower).sum() < (alpha.upper - alpha.lower).sum()


def test_groups_on_a_residual_network_never_pass_the_milp():
    model, x = residual(), torch.rand(1, 2, 6, 6)
    net, ball = kr.wrap(model, x), kr.Ball(x, 0.06)
    alpha, dual, exact = (
        net.margins(ball, [0], m)[0, 1:] for m in (kr.AlphaCrown(8), kr.KReLUDual(3, 8), "milp")
    )
    assert (alpha <= dual + 1e-4).all() and (dual <= exact + 1e-5).all()


def test_grouping_by_correlation_under_a_small_memory_budget():
    model, x = dense(200, 20, 2), torch.rand(1, 200)
    net, ball = kr.wrap(model, x, memory_budget=50_000), kr.Ball(x, 0.2)
    bounds = net.bounds(ball, kr.KReLUDual(k=2, groups="correlation"))
    assert_contains(bounds, outputs_at(model, box_points(x - 0.2, x + 0.2)))
    assert (bounds.lower > net.bounds(ball, "alpha-crown").lower).all()


def test_a_whole_layer_in_one_group():
    model, x = dense(6, 4, 2, seed=2).double(), torch.zeros(1, 6).double()
    net, ball = kr.wrap(model, x), kr.Ball(x, 1)
    pairs, whole, exact = (
        net.bounds(ball, m).lower for m in (kr.KReLU(2), kr.KReLU(groups="layer"), "milp")
    )
    assert (
        (pairs <= whole + 1e-6).all()
        and (whole <= exact + 1e-5).all()
        and pairs.sum() < whole.sum()
    )
    with pytest.raises(ValueError, match="at most 5 unstable"):
        kr.wrap(dense(6, 30, 2).double(), x).bounds(ball, kr.KReLU(groups="layer"))


def test_a_bad_strategy_is_named():
    x = torch.rand(1, 4)
    with pytest.raises(ValueError, match="grouping strategy"):
        kr.wrap(dense(4, 8, 2), x).bounds(
            kr.Ball(x, 1), kr.KReLUDual(groups=lambda *_: torch.tensor([[[0, 99]]]))
        )
    with pytest.raises(ValueError, match="k = 3"):
        kr.KReLU(directions=lambda k: [[1, 1]])
