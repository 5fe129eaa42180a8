"""Counted work decides what is done, and the clock only says when to stop."""

import math
import os
import re
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import krelu_torch as kr
from krelu_torch._base.errors import OutOfTimeError
from krelu_torch._base.resources import Budget
from krelu_torch._base.work import Meter
from krelu_torch._proof.dual.lagrangian import DualFunction
from krelu_torch._proof.objectives import Objective
from krelu_torch._solve import bounding, tuning
from krelu_torch._solve.ascent.ascent import Ascent
from krelu_torch._solve.cuts.fan_in import FanInCuts
from krelu_torch._solve.problem import Problem
from krelu_torch._solve.search import rounds, scheduler
from krelu_torch._solve.search.rows import RowSearch
from tests.krelu.test_cuts import relaxed
from tests.search.test_search import near_zero
from tests.support import dense, query_of, spying


@pytest.fixture
def machine(monkeypatch):
    """It takes ``slowness`` seconds for a nominal one. ``done`` lists its dual evaluations."""
    state = SimpleNamespace(now=time.monotonic(), slowness=1.0, done=[])
    add, evaluate = Meter.add, DualFunction.evaluate

    def working(meter, work):
        state.now += state.slowness * work
        add(meter, work)

    def noted(dual, *choices):
        evaluate(dual, *choices)
        state.done.append((dual.stop, dual.lower.shape, dual.lower.sum().item()))

    def monotonic():
        state.now += 1e-6
        return state.now

    monkeypatch.setattr(Meter, "add", working)
    monkeypatch.setattr(DualFunction, "evaluate", noted)
    for name, module in list(sys.modules.items()):
        if name.startswith("krelu_torch.") and vars(module).get("time") is time:
            clock = SimpleNamespace(monotonic=monotonic, perf_counter=time.perf_counter)
            monkeypatch.setattr(module, "time", clock)
    return state


@pytest.mark.parametrize(
    ("inputs", "method"), [(14, "auto"), (3, "auto"), (14, kr.KReLU(2, 4))], ids=str
)
def test_with_no_limit_a_slow_machine_does_the_same(inputs, method, machine):
    x = torch.zeros(1, inputs)
    model, runs = near_zero(dense(inputs, 10, 10, 3, seed=2), x, 0.6, 1e-3), []
    images = torch.cat([x, x + 1e-5, torch.rand(6, inputs)])
    for machine.slowness in (0.01, 100):
        machine.done = []
        report = kr.certify(
            model, images, [0] * 8, eps=0.6, method=method, timeout=math.inf, workers=1
        )
        runs.append((machine.done, report.margin.tolist(), report.decided_by))
    assert runs[0] == runs[1] and len(runs[0][0]) > 10


def test_under_a_limit_a_slow_machine_does_less_of_the_same(machine):
    model, x, runs = dense(20, 40, 40, 40, 2), torch.rand(1, 20), []
    model[-1].bias.data[0] += 2
    for machine.slowness in (1, 4):
        machine.done, began = [], machine.now
        with spying(scheduler.Scheduler, "_round") as begun:
            report = kr.certify(model, x, [0], eps=0.7, timeout=3, attack=False, workers=1)
        assert report.reasons == {0: "timeout"} and machine.now - began < 3.3
        runs.append((machine.done, report.margin, begun.call_count))
    (fast, better, more), (slow, worse, fewer) = runs
    assert len(slow) < len(fast) and worse < better and fewer <= more
    assert slow[: len(slow) // 3] == fast[: len(slow) // 3]


def test_no_round_begins_that_has_no_time(machine):
    """The first two rounds take 0.36 s, and what is then left goes to the second one's tree."""
    model, x = dense(20, 40, 40, 40, 2), torch.rand(1, 20)
    with torch.no_grad():
        query = relaxed(model, kr.Ball(x, 0.6))[0]
        query.goal, query.budget = 1e3, Budget()
        run_round = scheduler.Scheduler._round

        def then_hurry(self, number, budget):
            exhausted = run_round(self, number, budget)
            query.budget = query.budget.within(0.04 if number else math.inf)
            reached.append(float(query.lower))
            return exhausted

        reached = []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(scheduler.Scheduler, "_round", then_hurry)
            patch.setattr(scheduler, "unfinished", lambda query: query.lower < 1e3)
            query.upper = query.upper + math.inf
            patch.setattr(type(query), "offer", lambda *_: None)
            scheduler.branch_and_bound(query, 1)
    assert len(reached) == 2 and query.lower > reached[1]


def test_a_block_gets_only_the_roots_that_fit_its_time_and_its_work(machine, monkeypatch):
    counts, search = [], rounds.NeuronSearch

    def noted(problem, targets, *rest):
        counts[-1].append(targets.count)
        return search(problem, targets, *rest)

    monkeypatch.setattr(rounds, "NeuronSearch", noted)
    model, x = dense(800, 800, 800, 2), torch.rand(1, 800)
    for seconds, work in ((math.inf, 3), (0.4, 3), (math.inf, 0.2)):
        counts.append([])
        with torch.no_grad():
            query = relaxed(model, kr.Ball(x, 0.5))[0]
            query.budget = Budget().within(seconds)
            before = query.lower
            rounds.Rounds(query, 1).run(query.budget.allowing(work))
        assert query.lower > before
    assert 0 < counts[1][0] < counts[0][0] and 0 < counts[2][0] < counts[0][0]


@torch.no_grad()
def test_an_interrupted_block_keeps_the_bounds_that_were_done(monkeypatch):
    query, problem = relaxed(dense(8, 12, 12, 1), kr.Ball(torch.zeros(1, 8), 1))
    before, run = problem.relaxation.blocks[1], Ascent.run

    def once(ascent, *args):
        monkeypatch.setattr(Budget, "seconds", 0.0)
        return run(ascent, *args)

    monkeypatch.setattr(type(problem), "rows_at_once", lambda *_: before.size)
    monkeypatch.setattr(Ascent, "run", once)
    with pytest.raises(OutOfTimeError):
        bounding.tighten_block(problem, 1, 5)
    lower, upper = query.known.intermediate[before.node]
    assert (lower > before.inputs.lower + 1e-3).any() and (
        upper >= before.inputs.upper - 1e-5
    ).all()


@torch.no_grad()
def test_an_interrupted_crown_bounds_the_rows_on_what_it_has(machine):
    model, x, found = dense(600, *[600] * 8, 1, gain=1.5), torch.rand(1, 600), []
    for fraction in (math.inf, 0.8, 0.5):
        query = query_of(kr.wrap(model, x), kr.Ball(x, 0.05), Objective.entries(1, 1, x))
        query.budget, began = (
            Budget(1 << 23).within(fraction * (found[0][1] if found else 1)),
            machine.now,
        )
        with pytest.raises(OutOfTimeError) if found else nullcontext():
            kr.Crown()._run(query)
        found.append((float(query.lower), machine.now - began))
    assert found[0][0] > found[1][0] > found[2][0] > -math.inf, found


def test_only_the_limit_reads_the_clock():
    files = Path(scheduler.__file__).parents[1].rglob("*.py")
    readers = {path.name for path in files if re.search(r"^import time", path.read_text(), re.M)}
    assert readers == {"ladder.py", "steps.py", "query.py"}


def test_a_first_run_on_a_machine_rounds_as_a_later_one(tmp_path):
    script = """
import torch, krelu_torch as kr
model = torch.nn.Sequential(torch.nn.Linear(50, 99), torch.nn.ReLU(), torch.nn.Linear(99, 9))
ball = kr.Ball(torch.rand(4, 50), 0.1)
with torch.no_grad():
    runs = [kr.wrap(model, ball.center).bounds(ball, kr.AlphaCrown(2)).lower for _ in range(2)]
assert torch.equal(*runs)
"""
    environment = {**os.environ, "KRELU_KERNELS": "background", "KRELU_CACHE": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert len([*tmp_path.rglob("*.so")]) > 3


@pytest.mark.parametrize("is_near", [True, False])
@torch.no_grad()
def test_a_search_goes_on_after_its_round_only_if_a_proof_is_near(is_near, machine):
    model, x = dense(20, 40, 40, 40, 2), torch.rand(1, 20)
    query = relaxed(model, kr.Ball(x, 0.6))[0]
    query.goal, query.budget = 1e3, Budget()
    search = RowSearch(query, Problem(query), query.open_rows())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(query), "offer", lambda *_: None)
        search.run(query.budget.allowing(0.1), 1)
        query.goal, began = float(query.lower) + (0.05 if is_near else 100), len(machine.done)
        search.finish_if_near(query.budget.allowing(0.1))
    assert bool(query.proved) == is_near == (len(machine.done) > began)


@torch.no_grad()
def test_cuts_go_on_the_blocks_that_a_round_can_afford(machine, monkeypatch):
    model, x = dense(200, 60, 60, 1), torch.rand(1, 200)
    query = relaxed(model, kr.Ball(x, 0.3))[0]
    search = rounds.Rounds(query, 2)
    monkeypatch.setattr(tuning, "SMALL_MAKING", 0)
    costs = [search._problem.relaxation.fan_in_cost(i)[0] for i in (0, 1)]
    for work, expected in ((costs[0] + costs[1] / 2, {0}), (2 * costs[1], {0, 1})):
        search._choose_cuts(query.budget.allowing(work / tuning.MAKING_FRACTION))
        assert search._problem.blocks_with(FanInCuts) == expected


@torch.no_grad()
def test_cuts_end_for_good_before_a_block_that_fills_little_of_its_box(machine):
    model, x = dense(100, 30, 30, 30, 1), torch.rand(1, 100)
    query = relaxed(model, kr.Ball(x, 0.1))[0]
    search = rounds.Rounds(query, 2)
    problem, budget = search._problem, query.budget.allowing(10)
    search._choose_cuts(budget)
    assert problem.blocks_with(FanInCuts) == {0, 1, 2}
    for work in (0.3, 1.5):
        search.run(query.budget.allowing(work))
    search._choose_cuts(budget)
    assert FanInCuts.make(problem, 1).fill(problem) < tuning.LEAST_FILL
    assert problem.blocks_with(FanInCuts) == {0}
    with spying(FanInCuts, "suit") as considered:
        search._choose_cuts(budget)
    assert problem.blocks_with(FanInCuts) == {0} and not considered.called


@torch.no_grad()
def test_a_block_is_bounded_again_only_with_clearly_more(machine):
    model, x = dense(300, 300, 300, 2), torch.rand(1, 300)
    query = relaxed(model, kr.Ball(x, 0.1))[0]
    search, counts = rounds.Rounds(query, 2), []
    for work in (0.06, 0.3, 0.3, 1.5):
        with spying(rounds.Rounds, "_tighten") as tightened:
            search.run(query.budget.allowing(work))
        counts.append(tightened.call_count)
    assert counts == [1, 1, 0, 1]


@torch.no_grad()
def test_a_round_too_short_for_a_plan_goes_to_the_rows(machine):
    model, x = dense(800, 800, 800, 800, 2), torch.rand(1, 800)
    query = relaxed(model, kr.Ball(x, 0.5))[0]
    for work, is_planned in ((0.01, False), (1.0, True)):
        before = query.lower
        with spying(rounds.Rounds, "_plan") as planned:
            rounds.Rounds(query, 1).run(query.budget.allowing(work))
        assert planned.called == is_planned and query.lower > before
