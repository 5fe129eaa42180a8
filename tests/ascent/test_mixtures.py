"""The joint multipliers of a maximum of rows, against the LP and against plain slopes."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import krelu_torch as kr
from krelu_torch._solve import tuning
from krelu_torch._solve.ascent import ascent
from krelu_torch._solve.ascent.adam import Schedule
from krelu_torch._solve.ascent.mixtures import Mixtures, final_maxima
from krelu_torch._solve.lp.stage import SolverStage
from tests.depth import cases
from tests.krelu.test_cuts import first_row, relaxed
from tests.support import Apply, dense, query_of, spying


def largest_output(*sizes, seed=0):
    f = dense(*sizes, seed=seed, gain=1)
    f[-1].bias.data -= f(torch.zeros(sizes[0])).data
    return Apply(lambda x, f: f(x).amax(1, keepdim=True), f)


@pytest.mark.parametrize("seed", range(cases(2, 8)))
@torch.no_grad()
def test_they_come_near_the_lp_where_plain_slopes_do_not(seed, monkeypatch):
    query, problem = relaxed(largest_output(30, 40, 16, seed=seed), kr.Ball(torch.zeros(1, 30), 1))
    mixed = problem.ascent(first_row(problem)).run(Schedule(40))
    assert sum(isinstance(own, Mixtures) for own in mixed.multipliers.values()) == 4
    monkeypatch.setattr(ascent, "final_maxima", lambda graph: set())
    plain = problem.ascent(first_row(problem)).run(Schedule(40))
    SolverStage(query, problem, None).bound_rows()
    exact = query.lower[0, 0]
    assert 1.1 * exact < mixed.lower <= exact + 1e-4 and plain.lower < mixed.lower


@pytest.mark.parametrize("margin", [1e-2, -1e-2])
@pytest.mark.parametrize("seed", cases([0, 1], [0, 1, 2, *range(4, 12)]))
def test_the_search_on_a_minimum_of_maxima_against_the_milp(
    seed, margin, monkeypatch, steady_clock
):
    """The outer ReLUs have negative weights, and need splits."""
    monkeypatch.setattr(tuning, "FIRST_WITH_LPS", 99)
    f, ball = dense(14, 5, 6, seed=seed, gain=1), kr.Ball(torch.zeros(1, 14), 1)
    model = Apply(lambda x, f: f(x).reshape(-1, 2, 3).amax(2).amin(1, keepdim=True), f)
    least = float(kr.wrap(model, ball.center).bounds(ball, "milp").lower)
    net = kr.wrap(model, ball.center, threshold=least - margin)
    with spying(Mixtures, "advance") as advance:
        report = kr.certify(net, ball, [1], attack=False, workers=1, timeout=20)
    assert report.status == ["certified" if margin > 0 else "falsified"] and advance.called
    assert report.margin <= margin + 1e-4


def test_pooling_inside_a_network_is_no_mixture():
    def forward(x, last):
        return last(F.max_pool1d(x[:, None], 2)[:, 0]).amax(1, keepdim=True)

    ball = kr.Ball(torch.zeros(1, 8), 1)
    graph = query_of(kr.wrap(Apply(forward, nn.Linear(4, 2)), ball.center), ball).graph
    assert len(graph.activations) == 2 and final_maxima(graph) == {max(graph.activations)}
