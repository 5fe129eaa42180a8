"""Cuts hold at every real point, reach their hulls, and stay sound when they join the dual."""

from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from torch import nn

import krelu_torch as kr
from krelu_torch._proof.cuts.sparse import Variables
from krelu_torch._proof.dual.targets import OutputRows
from krelu_torch._proof.objectives import Objective
from krelu_torch._proof.relaxation.maps import noise_of
from krelu_torch._solve import tuning
from krelu_torch._solve.ascent.adam import Schedule
from krelu_torch._solve.cuts.for_search import Cutter
from krelu_torch._solve.cuts.separation import Solution
from krelu_torch._solve.cuts.separators import InGroups, over_inputs
from krelu_torch._solve.krelu.grouping import groups_of
from krelu_torch._solve.problem import Problem
from tests.depth import cases
from tests.proof import exact
from tests.search.test_search import near_zero, offering_only
from tests.support import box_points, dense, query_of


@torch.no_grad()
def relaxed(model, ball, outputs=1):
    """The query for the model's first outputs after CROWN, and its problem."""
    net = kr.wrap(model, ball.center)
    objective = Objective.entries(len(ball.center), outputs, query_of(net, ball).lower)
    query = query_of(net, ball, objective)
    kr.Crown()._run(query)
    return query, Problem(query)


def first_row(problem, copies=1):
    rows = torch.zeros(len(problem.relaxation.region), copies, dtype=torch.long)
    return OutputRows(problem.relaxation, rows)


def lifted(vertices):
    vertices = np.unique(vertices, axis=0)
    return np.concatenate([vertices, np.maximum(vertices, 0)], 1)


@torch.no_grad()
def with_cuts(query, problem, k=2):
    """The bound without cuts, and the ascent with them, if it has found any."""
    ascent = problem.ascent(first_row(problem)).run(Schedule(60))
    before = ascent.lower.item()
    return before, ascent if Cutter(problem, k).add_cuts(ascent, 0.0, query.budget) else None


def at(problem, point):
    return Solution(Variables(problem.relaxation, 0), point, np.zeros(0))


def convolutions(seed=0):
    torch.manual_seed(seed)
    layers = nn.Conv2d(1, 3, 2), nn.ReLU(), nn.Conv2d(3, 2, 2), nn.ReLU(), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(18, 2))


def one_layer(inputs, neurons, seed):
    """Unstable neurons on the cube from -1 to 1."""
    model = dense(inputs, neurons, 1, seed=seed).double()
    model[0].bias.data *= 0.1
    return model, relaxed(model, kr.Ball(torch.zeros(1, inputs).double(), 1))[1]


def hull_height(points, at):
    """The most that the last coordinate reaches on the points' hull, with the rest ``at``."""
    rest = np.vstack([points[:, :-1].T, np.ones(len(points))])
    return -optimize.linprog(-points[:, -1], A_eq=rest, b_eq=[*at, 1]).fun


@given(seed=st.integers(0, 999))
@torch.no_grad()
def test_a_cut_from_the_inputs_touches_the_neurons_hull(seed):
    model, problem = one_layer(4, 6, seed)
    where = np.random.default_rng(seed).uniform(-1, 1, 4)
    point = np.concatenate([where, np.zeros(6), np.full(6, 100)])
    cut = over_inputs(at(problem, point), np.array([0]))
    corners = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0]).double()] * 4)
    points = torch.cat([corners, model[:2](corners)[:, :1]], 1).numpy()
    assert 100 - cut.excess(point) == pytest.approx([hull_height(points, where)], abs=1e-8)


@given(seed=st.integers(0, 999))
@torch.no_grad()
def test_a_cut_from_a_pair_nearly_touches_its_hull(seed):
    _, problem = one_layer(3, 2, seed)
    groups = groups_of(problem, 0, torch.tensor([[[0, 1]]]), 0)
    points = lifted(groups.vertices[0, 0].numpy())
    where = np.random.default_rng(seed).dirichlet(np.ones(len(points))) @ points
    point = np.concatenate([np.zeros(3), where[:3], [100]])
    cut = InGroups(problem, None, [], groups)(at(problem, point), np.array([1]), 0)
    excess = 100 - cut.excess(point).item() - hull_height(points, where[:3])
    assert -1e-8 <= excess <= 0.05 * np.ptp(points[:, 1])


@given(seed=st.integers(0, 999))
@torch.no_grad()
def test_the_facets_from_cdd_hold_at_real_points(seed):
    model, problem = one_layer(3, 3, seed)
    groups = groups_of(problem, 0, torch.tensor([[[0, 1, 2]]]), 0)
    point = np.concatenate([np.zeros(6), problem.relaxation.blocks[0].upper[0].numpy() / 2])
    cuts = InGroups(problem, None, [], groups, Counter())(at(problem, point), np.arange(3), 0)
    inputs = box_points(-torch.ones(3).double(), torch.ones(3).double(), 500)
    real = torch.cat([inputs, model[0](inputs), model[:2](inputs)], 1).numpy()
    assert len(cuts) >= 3 and (cuts.matrix @ real.T <= cuts.limits[:, None] + 1e-12).all()


@pytest.mark.parametrize(("seed", "k"), [(0, 2), (0, 3), (1, 2)])
@torch.no_grad()
def test_cuts_hold_at_real_points_and_pass_the_triangles(seed, k):
    model, x = convolutions(seed), torch.rand(1, 1, 5, 5)
    query, problem = relaxed(model, kr.Ball(x, 0.6))
    before, ascent = with_cuts(query, problem, k)
    net, ball = kr.wrap(model, x), kr.Ball(x, 0.6)
    triangles, truth = (net.bounds(ball, m, [[1, 0]]).lower.item() for m in ("lp-last", "milp"))
    assert max(before, triangles) + 0.2 * (truth - triangles) < ascent.lower <= truth + 1e-5
    points = box_points(x - 0.6, x + 0.6, 2000)[:, 0]
    values, own = query.graph.values(points), {-1: ((points - x) / 0.6).flatten(1)}
    for number, block in enumerate(problem.relaxation.blocks):
        inputs = values[query.graph.source(block.node)].flatten(1)[:, block.index[0]]
        own[number] = inputs.relu()
        own[noise_of(number)] = (
            own[number] - problem.relaxation.map.walk.noise_slopes[number] * inputs
        )
        if number in ascent.cuts:
            cuts = ascent.cuts[number][-1].constraints.inequalities
            sources = cuts.variables.sources
            every = torch.cat([*(own[j] for j in sources), inputs, own[number]], 1).double().numpy()
            assert (cuts.matrix @ every.T <= cuts.limits[:, None] + 1e-5).all()


@pytest.mark.parametrize("kind", exact.KINDS)
@settings(max_examples=cases(4, 40))
@given(seed=st.integers(0, 10**6))
def test_no_bound_with_cuts_passes_the_exact_truth(kind, seed):
    case = exact.problem(kind, seed)
    query, problem = relaxed(case.model, case.ball)
    if problem.relaxation.before(problem.relaxation.output):
        before, ascent = with_cuts(query, problem)
        assert exact.is_at_most(ascent.lower.item() if ascent else before, case.least)


@pytest.mark.parametrize(("seed", "margin"), [(0, 1e-3), (0, -1e-3), (1, -1e-3)])
def test_the_search_with_cuts_is_complete(seed, margin, monkeypatch):
    def counted(self, ascent, doubling, budget):
        used.append(find(self, ascent, 0.0, budget))
        return used[-1]

    find, used = Cutter.add_cuts, []
    offering_only(monkeypatch, once=lambda: any(used))
    monkeypatch.setattr(Cutter, "add_cuts", counted)
    for name in ("LEAST_FOR_SPARSE_CUTS", "PROBE_FRACTION", "LONGER_PROBE_FRACTION", "LEAST_ROOTS"):
        monkeypatch.setattr(tuning, name, 0)
    x = torch.rand(1, 1, 5, 5)
    model = near_zero(convolutions(seed), x, 0.6, margin)
    report = kr.certify(model, x, [0], eps=0.6, attack=False, workers=1, timeout=60)
    assert report.status == ["certified" if margin > 0 else "falsified"]
    assert report.margin <= margin + 1e-4 and any(used)
