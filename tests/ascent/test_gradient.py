"""The gradients that the ascent derives by hand, against differences of the dual function."""

import pytest
import torch
from torch import nn

import krelu_torch as kr
from krelu_torch._proof.relaxation.walk import GraphMap
from krelu_torch._proof.trees.neurons import NeuronTree, Split
from krelu_torch._solve.ascent import adam, cuts, multipliers, point
from krelu_torch._solve.ascent.adam import Schedule
from krelu_torch._solve.ascent.ascent import Ascent, WarmStart
from krelu_torch._solve.cuts import fan_in
from krelu_torch._solve.cuts.windows import WindowCuts
from tests.krelu.test_cuts import first_row, relaxed
from tests.support import Apply, dense
from tests.trust.networks import HINGES
from tests.trust.test_interface import Nothing


def with_a_split(problem):
    first = torch.zeros(1, 1, dtype=torch.long)
    dual = (
        NeuronTree(first_row(problem), Nothing(), 1 << 20).children(first, Split(first, first)).dual
    )
    states = [torch.zeros(1, own.block.size, 2).double() for own in dual.neurons.values()]
    return Ascent(dual, start=WarmStart(states, [torch.ones(1, 1, 2).double()] * 2))


@pytest.mark.parametrize("kind", ["alpha", "beta", "fan-in", "noise", "windows"])
@torch.no_grad()
def test_the_gradient_is_that_of_the_bound(kind, monkeypatch):
    activation = (lambda: Apply(HINGES["pool"])) if kind == "windows" else nn.ReLU
    model = dense(4, 6, 6, 1, activation=activation).double()
    problem, gradients = relaxed(model, kr.Ball(torch.zeros(1, 4).double(), 1))[1], []
    kinds = {"fan-in": fan_in.FanInCuts, "noise": fan_in.FanInCuts, "windows": WindowCuts}
    monkeypatch.setattr(GraphMap, "_gains_by_noise", lambda *_, **__: kind == "noise")
    if kind in kinds:
        problem.use(kinds[kind], range(problem.relaxation.output))
    ascent = with_a_split(problem) if kind == "beta" else problem.ascent(first_row(problem))
    assert bool(ascent.cuts) == (kind in kinds)
    for state in ascent.states():
        state.uniform_(0.2, 0.6)
    ascent._evaluate()
    # A family's parameters have gradients only up to a factor, and are left out.
    wanted = [own.state for own in ascent.multipliers.values()]
    wanted += [own.theta for each in ascent.cuts.values() for own in each]

    def noting(state, gradient, *_):
        gradients.extend((own, gradient.clone()) for own in wanted if own is state)
        return state

    for module in (adam, multipliers, cuts, fan_in):
        monkeypatch.setattr(module, "climb", noting)
    monkeypatch.setattr(point, "PACE", 0.0), monkeypatch.setattr(fan_in, "POINT_PACE", 0.0)
    ascent.run(Schedule(1))

    def bound_at(state, neuron, change):
        state[0, neuron] += change
        ascent._evaluate()
        state[0, neuron] -= change
        return ascent.dual.plane.least[0]

    assert len(gradients) == len(wanted) and sum(own.abs().sum() for _, own in gradients) > 0.1
    for state, gradient in gradients:
        for neuron in range(state.shape[1]):
            difference = (bound_at(state, neuron, 1e-6) - bound_at(state, neuron, -1e-6)) / 2e-6
            torch.testing.assert_close(gradient[0, neuron], difference, atol=1e-6, rtol=0)
