"""The forward pass for few inputs."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import krelu_torch as kr
from krelu_torch._base import rounding as _rounding
from krelu_torch._proof.crown import passes
from krelu_torch._proof.crown.zonotopes import Zonotopes
from krelu_torch._solve import few_inputs
from tests.depth import cases
from tests.proof.exact import KINDS, is_at_most, problem
from tests.support import Apply, box_points, query_of, residual


def boxes(model, region, share=math.inf, **options):
    query = query_of(kr.wrap(model, region._example, **options), region)
    return query.graph, Zonotopes(query.graph, query.region, query.budget).boxes(share)


def encloses_the_truth(case):
    """A last activation is appended, so that the outputs get a box."""
    _, found = boxes(nn.Sequential(*case.model, nn.ReLU()), case.ball)
    lower, upper = (side.flatten()[0].item() for side in found[max(found)])
    values = [point[0] for point in case.corners[-1]]
    return is_at_most(lower, min(values)) and is_at_most(-upper, -max(values))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=cases(15, 100))
@given(seed=st.integers(0, 10**6), dtype=st.sampled_from([torch.float32, torch.float64]))
def test_the_exact_range_is_enclosed(kind, seed, dtype):
    assert encloses_the_truth(problem(kind, seed, dtype))


def test_that_fails_without_the_error_terms(monkeypatch):
    monkeypatch.setitem(_rounding.FORMATS, torch.float64, _rounding.Format(0.0, 0.0))
    assert not all(encloses_the_truth(problem("long", seed, torch.float64)) for seed in range(20))


def generator():
    grow = nn.ConvTranspose2d(4, 2, 4, 2), nn.BatchNorm2d(2), nn.LeakyReLU(0.2)
    return nn.Sequential(nn.Linear(3, 16), nn.Unflatten(1, (4, 2, 2)), *grow, residual()).eval()


@pytest.mark.parametrize("memory", [1 << 30, 100_000])
@torch.no_grad()
def test_samples_are_held_through_skips_and_pooling(memory):
    lower = torch.randn(2, 3)
    upper = lower + torch.tensor([[0.5, 0, 0.5], [1, 1, 1]])
    graph, found = boxes(generator(), kr.Box(lower, upper), memory_budget=memory)
    values = graph.values(box_points(lower, upper, 500).flatten(0, 1))
    assert len(found) == len(graph.activations) or (found and memory < 1 << 30)
    for node, (low, high) in found.items():
        seen = values[node].unflatten(0, (500, 2))
        assert (low <= seen.amin(0) + 1e-6).all() and (high >= seen.amax(0) - 1e-6).all()
        assert (high - low).sum() < 3 * (seen.amax(0) - seen.amin(0)).sum()


def test_it_ends_where_too_many_neurons_are_unstable():
    model = Apply(lambda x: (x.relu() - 1).relu())
    graph, found = boxes(model, kr.Ball(torch.zeros(1, 60), 2), share=0.5)
    assert 0 < len(found) < len(graph.activations)


def test_it_spares_crown_most_rows(monkeypatch):
    def counted(linear, node, wanted, *rest):
        rows[-1] += int(wanted.sum())
        return falls(linear, node, wanted, *rest)

    rows, margins, falls = [], [], passes.neuron_deviations
    monkeypatch.setattr(passes, "neuron_deviations", counted)
    layers = [part for _ in range(4) for part in (nn.Linear(300, 300), nn.ReLU())]
    model, x = nn.Sequential(nn.Linear(3, 300), *layers, nn.Linear(300, 2)), torch.rand(1, 3)
    for large in (math.inf, 0):
        monkeypatch.setattr(few_inputs, "_LARGE", large)
        rows.append(0)
        options = {"eps": 0.02, "method": "crown", "attack": False, "timeout": None}
        margins.append(kr.certify(model, x, **options).margin.item())
    assert rows[1] < rows[0] / 2 and margins[1] == pytest.approx(margins[0], abs=1e-3)


def with_products(x, first, second):
    """Pairs of generators, a generator for each output, a sum of products, and curves."""
    wide = (first(x).relu() - 0.3) * x[:, :1]
    narrow = second(wide).tanh()
    mixed = narrow * narrow.flip(1) / (1 + narrow**4)
    return (mixed[:, None] @ wide.unflatten(1, (4, -1))).flatten(1).relu()


@settings(max_examples=cases(10, 100))
@given(
    seed=st.integers(0, 10**6),
    radius=st.sampled_from([0, 1e-5, 0.01, 0.3]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
@torch.no_grad()
def test_samples_are_held_through_products_and_curves(seed, radius, dtype):
    torch.manual_seed(seed)
    model = Apply(with_products, nn.Linear(2, 40), nn.Linear(40, 4)).to(dtype)
    center = torch.randn(2, 2, dtype=dtype)
    graph, found = boxes(model, kr.Ball(center, radius))
    assert len(found) == len(graph.activations)
    points = box_points(center.double() - radius, center.double() + radius, 400).flatten(0, 1)
    exact, _ = boxes(model.double(), kr.Ball(center.double(), radius))
    for node, (low, high) in found.items():
        seen = exact.values(points)[node].unflatten(0, (400, 2))
        assert (low <= seen.amin(0)).all() and (high >= seen.amax(0)).all()
        assert radius > 0.1 or (high - low).sum() < 2 * (seen.amax(0) - seen.amin(0)).sum() + 0.1


def test_the_neurons_generators_keep_their_rounding():
    """One neuron's noise is summed in single precision, which may lose all terms but the first."""
    weights = torch.tensor([[1.0] + [2.0**-25] * 4095])
    model = Apply(lambda x: (x.abs().expand(-1, 4096) @ weights.T).relu())
    graph, found = boxes(model, kr.Ball(torch.zeros(1, 1), 1))
    assert found[graph.output - 1].upper >= 1 + 4095 * 2.0**-25
