"""The dual ascent and the LP read the same constraints, so each is the other's oracle."""

import pytest
import torch
from torch import nn

import krelu_torch as kr
from krelu_torch._proof.dual.targets import OutputRows
from krelu_torch._proof.relaxation.relaxation import Relaxation
from krelu_torch._solve.ascent.adam import Schedule
from krelu_torch._solve.krelu.grouping import add_groups
from krelu_torch._solve.lp.stage import SolverStage
from krelu_torch._solve.problem import Problem
from tests.krelu.test_cuts import relaxed
from tests.layouts import keep
from tests.support import dense, residual


def all_rows(query, problem):
    return OutputRows(problem.relaxation, torch.arange(query.objective.rows)[None])


@torch.no_grad()
@pytest.mark.parametrize("norm", ["inf", 2])
@pytest.mark.parametrize(
    ("k", "groups"), [(1, "area"), (2, "area"), (3, "area"), (3, "correlation"), (4, "area")]
)
def test_the_converged_dual_meets_the_lp(k, groups, norm, monkeypatch):
    # The LP has no balls but the input's.
    monkeypatch.setattr(Relaxation, "ball_constraints", lambda self, stop: None)
    ball = kr.Ball(torch.rand(1, 6).double(), 0.8, norm)
    query, problem = relaxed(dense(6, 8, 8, 3, seed=k).double(), ball, outputs=3)
    stage, crown = SolverStage(query, problem, None), query.lower
    for i in range(problem.relaxation.output):
        stage.tighten(i, torch.arange(problem.relaxation.blocks[i].size))
        add_groups(problem, i, kr.KReLU(k, groups=groups)._recipe, query.open_rows())
    stage.bound_rows()
    dual = problem.ascent(all_rows(query, problem)).run(Schedule(400)).lower
    assert bool(problem.groups) == (k > 1)
    assert not query.failures
    assert (dual <= query.lower + 1e-5).all()
    assert (query.lower - dual)[query.lower > crown].max() <= 0.02 * (query.lower - crown).max()


@torch.no_grad()
@pytest.mark.parametrize("kind", ["residual", "bottleneck", "mixed"])
@pytest.mark.parametrize("kept", [0, 1, 9])
def test_matrices_give_what_the_graph_gives(kind, kept, monkeypatch):
    keep(monkeypatch, kept)
    model, x = residual(), torch.rand(1, 2, 6, 6)
    if kind != "residual":
        model, x = dense(60, 5, 20, 20, 3), torch.rand(1, 60)
        model[3] = nn.Tanh() if kind == "mixed" else nn.Hardtanh(-0.1, 0.2)
    query, matrices = relaxed(model.double(), kr.Ball(x.double(), 0.2), outputs=3)
    walking = Problem(query, multiplied=False)
    assert matrices.relaxation.is_multiplied and not walking.relaxation.is_multiplied
    assert matrices.relaxation.map.kept == min(kept, matrices.relaxation.output)
    found, expected = (
        own.ascent(all_rows(query, own)).run(Schedule(2)).lower for own in (walking, matrices)
    )
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
