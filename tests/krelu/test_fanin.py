"""Each row's own cuts over the neurons' inputs: valid for any suggestion, and past the barrier."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import krelu_torch as kr
from krelu_torch._proof.dual.constraints import CutChoice
from krelu_torch._proof.dual.terms import Constant
from krelu_torch._proof.relaxation.layout import INPUT
from krelu_torch._proof.relaxation.maps import kept_of
from krelu_torch._solve.ascent.adam import Schedule
from krelu_torch._solve.cuts.fan_in import FanInCuts
from krelu_torch._solve.cuts.paying import Trials
from tests.depth import cases
from tests.krelu.test_cuts import convolutions, first_row, relaxed
from tests.layouts import keep
from tests.proof import exact
from tests.support import box_points, by_hand, dense


def ascent_with_cuts(query, problem, rows=1):
    problem.use(FanInCuts, range(problem.relaxation.output))
    return problem.ascent(first_row(problem, rows))


def network(kind):
    torch.manual_seed(0)
    if kind == "convolutions":
        return convolutions(), torch.rand(1, 1, 5, 5)
    if kind == "kept":
        first = nn.Conv2d(1, 1, 3, stride=2, padding=1), nn.ReLU(), nn.Flatten()
        return nn.Sequential(*first, nn.Linear(196, 4), nn.ReLU(), nn.Linear(4, 1)), torch.rand(
            1, 1, 28, 28
        )
    model = dense(60, 6, 20, 20, 1)
    model[3] = nn.Tanh() if kind == "curve" else nn.LeakyReLU()
    return model, torch.rand(1, 60)


@pytest.mark.parametrize("kind", ["convolutions", "kept", "curve", "hinge"])
@torch.no_grad()
def test_any_cut_holds_at_real_points(kind, monkeypatch):
    keep(monkeypatch, 0 if kind == "convolutions" else 2)
    model, x = network(kind)
    model, x = model.double(), x.double()
    query, problem = relaxed(model, kr.Ball(x, 0.5))
    relaxation = problem.relaxation
    points = box_points(x - 0.5, x + 0.5, 300)[:, 0]
    values, step = query.graph.values(points), ((points - x) / 0.5).flatten(1).T[None]
    xs, zs = {}, {INPUT: step}
    for i, block in enumerate(relaxation.blocks):
        xs[i] = values[query.graph.source(block.node)].flatten(1)[:, block.index[0]].T[None]
        inputs = values[query.graph.source(block.node)]
        reference = relaxation.map.walk._references.value(query.graph.source(block.node))
        zs[kept_of(i)] = (inputs - reference).flatten(1)[:, block.linear[0]].T[None]
        lower, upper = (side[..., None] for side in relaxation.box(kept_of(i)))
        assert (lower <= zs[kept_of(i)]).all() and (zs[kept_of(i)] <= upper).all()
        zs[i] = xs[i].relu() if block.is_hinge else xs[i].tanh()
    every = {i: own[0].constraints for i, own in ascent_with_cuts(query, problem).cuts.items()}
    assert len(every) == 2 + (kind == "hinge")
    for i, cuts in every.items():
        # Each point gets the cut made for it, a little past the box, on one neuron.
        own = torch.cat([zs[j] for j in cuts.sources], 1)
        chosen = torch.rand_like(xs[i])
        multipliers, constant = (chosen == chosen.amax(1, keepdim=True)).double(), Constant([], [])
        choice = CutChoice(multipliers, 1.1 * (own - cuts.middle) / cuts.radius)
        earlier, on_x, on_z = cuts.weighted(choice, multipliers, constant)
        terms = [on_x * xs[i], on_z * zs[i], *(earlier[j] * zs[j] for j in earlier)]
        value = sum(term.sum(1) for term in terms) + sum(constant.terms) - sum(constant.losses)
        assert value.max() <= 0
        if i == 0:
            assert value[:, ::2].min() > -1e-9, "the cut is exact at a corner"


@pytest.mark.parametrize("kind", exact.KINDS)
@settings(max_examples=cases(8, 80))
@given(seed=st.integers(0, 10**6))
@torch.no_grad()
def test_no_bound_passes_the_exact_truth(kind, seed):
    case = exact.problem(kind, seed)
    ascent = ascent_with_cuts(*relaxed(case.model, case.ball), rows=20)
    for (cuts,) in ascent.cuts.values():
        cuts.state.normal_(0, 2)
    ascent.use_cuts(ascent.cuts)
    assert ascent.cuts or not (ascent.multipliers and ascent.dual.relaxation.region.is_box)
    assert exact.is_at_most(ascent.run(Schedule(20)).lower.max().item(), case.least)


@torch.no_grad()
def test_they_pass_the_barrier_on_a_network_worked_by_hand():
    """On [-1, 1]², relu(x + y) + relu(x - y) is at most 2. The triangles allow 3, at x = 1."""
    model = by_hand(([[1, 1], [1, -1]], [0, 0]), ([[-1, -1]], [0]))
    ascent = ascent_with_cuts(*relaxed(model, kr.Ball(torch.zeros(1, 2), 1)))
    assert -2.9 < ascent.run(Schedule(60)).lower.item() <= -2


@torch.no_grad()
def test_they_are_kept_for_a_wide_box_and_not_for_a_ball():
    model, x = dense(200, 60, 1), torch.rand(1, 200)
    for norm, eps, expected in (("inf", 0.3, {0}), (2, 4.0, set())):
        _, problem = relaxed(model, kr.Ball(x, eps, norm))
        assert (
            Trials(problem, FanInCuts).blocks_that_pay(first_row(problem), problem.budget)
            == expected
        )
