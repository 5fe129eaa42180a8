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
from krelu_torch._proof.relaxation.maps import kept_of, noise_of
from krelu_torch._proof.relaxation.walk import GraphMap
from krelu_torch._solve.ascent.adam import Schedule
from krelu_torch._solve.cuts.fan_in import FanInCuts
from krelu_torch._solve.search.neurons import NeuronSearch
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
        if block.is_hinge:
            zs[noise_of(i)] = zs[i] - relaxation.map.walk.noise_slopes[i][..., None] * xs[i]
            lower, upper = (side[..., None] for side in relaxation.box(noise_of(i)))
            assert (lower <= zs[noise_of(i)]).all() and (zs[noise_of(i)] <= upper).all()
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
    for state in ascent.states()[len(ascent.multipliers) :]:
        state.normal_(0, 2)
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
def test_they_are_made_for_a_box_and_not_for_a_ball():
    model, x = dense(200, 60, 1), torch.rand(1, 200)
    for norm, eps in (("inf", 0.3), (2, 4.0)):
        _, problem = relaxed(model, kr.Ball(x, eps, norm))
        assert (FanInCuts.make(problem, 0) is None) == (norm == 2)


@torch.no_grad()
def test_over_the_noise_they_gain_more_in_deep_layers(monkeypatch):
    model, x, found = dense(200, 60, 60, 60, 60, 1), torch.rand(1, 200), []
    keep(monkeypatch, 0)
    for noisy in (True, False):
        if not noisy:
            monkeypatch.setattr(GraphMap, "noisy_before", lambda *_: [])
        query, problem = relaxed(model, kr.Ball(x, 0.05))
        plain = problem.ascent(first_row(problem)).run(Schedule(40)).lower
        ascent = ascent_with_cuts(query, problem).run(Schedule(40))
        assert (noise_of(2) in ascent.cuts[3][0].constraints.sources) == noisy
        found.append(float(ascent.lower - plain))
    assert found[0] > 1.5 * found[1] > 0


@pytest.mark.parametrize("inputs", [1, 200])
@torch.no_grad()
def test_a_first_layer_keeps_its_z_where_that_box_is_tighter(inputs):
    """If each neuron has an input of its own, the box of their ``z`` is exact."""
    model, x = dense(200, 200, 60, 1), torch.zeros(1, 200)
    model[0].bias.zero_()
    if inputs == 1:
        model[0].weight.copy_(torch.eye(200))
    relaxation = relaxed(model, kr.Ball(x, 0.1))[1].relaxation
    assert relaxation.map.noisy_for_cuts(1) == [0] * (inputs > 1)


@torch.no_grad()
def test_a_resumed_ascent_keeps_its_variables_when_it_takes_its_cuts_anew():
    model, x = dense(10, 30, 30, 1), torch.rand(1, 10)
    problem = relaxed(model, kr.Ball(x, 0.5))[1]
    problem.use(FanInCuts, [0, 1])
    search = NeuronSearch(problem, first_row(problem), Schedule(10), Schedule(1))
    ascent = search.ascent_at(torch.zeros(1, 1, dtype=torch.long))
    before = [state.clone() for state in ascent.states()]
    torch.testing.assert_close(ascent.use_cuts(ascent.cuts).states(), before)
