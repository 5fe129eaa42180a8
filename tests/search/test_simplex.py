"""The search with LPs, against enumeration and the MILP."""

import itertools
import math
import random

import pytest
import torch
from torch import nn

import krelu_torch as kr
from krelu_torch._proof.dual.terms import Choice
from krelu_torch._proof.trees.lemmas import Lemmas
from krelu_torch._solve import tuning
from krelu_torch._solve.query import Query
from krelu_torch._solve.search import scheduler
from krelu_torch._solve.simplex import cases as simplex_cases
from krelu_torch._solve.simplex import trail
from krelu_torch._solve.simplex.cases import CaseSearch
from krelu_torch._solve.simplex.program import CaseProgram
from tests.depth import cases
from tests.krelu.test_cuts import first_row, relaxed
from tests.layouts import keep
from tests.support import Apply, assert_nothing_failed, box_points, dense, spying
from tests.trust.networks import HINGES

pytestmark = pytest.mark.usefixtures("steady_clock")


@pytest.fixture
def only_lps(monkeypatch):
    """No other search runs. It gives the mock that counts the finished ones."""

    def run(self):
        self._lps.go_on(self._neurons.relaxation, self._query.budget.allowing(20), True)

    monkeypatch.setattr(scheduler.Scheduler, "run", run)
    with spying(simplex_cases, "replay") as replay:
        yield replay


def above(model, lower, upper, threshold, **options):
    """The report on whether the model's one output stays above the threshold."""
    net = kr.wrap(model, lower, threshold=threshold)
    report = kr.certify(net, kr.Box(lower, upper), [1], attack=False, workers=1, **options)
    assert_nothing_failed(report)
    return report


def gain_of_a_step(inputs, *widths, seed=0):
    """What a step along the first input adds to a rising function, and its box. The least is 0."""
    f = dense(inputs, *widths, 1, seed=seed, gain=1)
    for layer in f[::2]:
        layer.weight.data.abs_()
    first, lower = torch.eye(inputs)[0], torch.tensor([[-1.0] * inputs + [0]])
    model = Apply(lambda z, f: f(z[:, :-1] + z[:, -1:] * first) - f(z[:, :-1]), f)
    return model, lower, torch.ones_like(lower)


def formula(variables, count, seed):
    """A network that is positive on the unit box unless some corner meets all of the clauses."""
    rng, clauses = random.Random(seed), nn.Linear(variables, count)
    clauses.weight.data.zero_()
    for row in clauses.weight.data:
        row[rng.sample(range(variables), 3)] = torch.tensor(rng.choices([-1.0, 1.0], k=3))
    clauses.bias.data = 1 - clauses.weight.data.relu().sum(1)

    def forward(x, clauses):
        unmet, fractional = clauses(x).relu(), x - (2 * x - 1).relu()
        return torch.maximum(unmet.sum(1, keepdim=True), fractional.sum(1, keepdim=True))

    return Apply(forward, clauses)


@pytest.mark.parametrize("seed", range(cases(6, 60)))
def test_formulas_against_all_their_corners(seed, only_lps, monkeypatch):
    monkeypatch.setattr(trail, "_MOST_WATCHED", 4 if seed % 2 else 2000)
    model, lower = formula(12, 58, seed), torch.zeros(1, 12)
    corners = torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * 12)
    is_met = bool((model(corners) == 0).any())
    report = above(model, lower, lower + 1, 1e-3)
    assert report.status == ["falsified" if is_met else "certified"]
    assert only_lps.called != is_met and not report.trusted.any()


@pytest.mark.parametrize("seed", range(cases(3, 12)))
def test_a_corner_with_no_margin_is_hit_exactly(seed, only_lps, monkeypatch):
    """The solver's points are a little inside the box, as its tolerances allow."""
    solution = CaseProgram.solution

    def inside(program):
        found = solution(program)
        return found._replace(step=found.step * (1 - 1e-5))

    monkeypatch.setattr(CaseProgram, "solution", inside)
    report = above(model := formula(30, 90, seed), torch.zeros(1, 30), torch.ones(1, 30), 1e-30)
    assert report.status == ["falsified"] and model(report.counterexamples[0][None]) == 0


@pytest.mark.parametrize("margin", [1e-3, -1e-3])
@pytest.mark.parametrize("seed", range(cases(7, 42)))
def test_verdicts_and_bounds_against_the_milp(seed, margin, only_lps, monkeypatch):
    keep(monkeypatch, seed % 3)
    inputs, hinge = [30, 14, 5, 2][seed % 4], [*HINGES.values()][seed % len(HINGES)]
    model = dense(inputs, 6, 6, 1, seed=seed, activation=lambda: Apply(hinge))
    upper = torch.ones(1, inputs)
    least = float(kr.wrap(model, upper).bounds(kr.Box(-upper, upper), "milp").lower)
    with spying(CaseSearch, "go_on") as search:
        report = above(model, -upper, upper, least - margin)
    assert report.status == ["certified" if margin > 0 else "falsified"] and search.called
    assert report.margin <= margin + 1e-4


def test_every_row_gets_a_search(only_lps):
    model, x = dense(5, 8, 8, 4, seed=1), torch.zeros(1, 5)
    margins = kr.wrap(model, x).margins(kr.Ball(x, 1), [0], "milp")
    model[-1].bias.data[1:] += margins[0, 1:] - 1e-3
    report = kr.certify(model, x, [0], eps=1, attack=False, workers=1)
    assert report.status == ["certified"] and only_lps.call_count == 3


@pytest.mark.parametrize("sizes", cases([(4, 8)], [(4, 8), (8, 12), (20, 10), (10, 6, 6)]))
def test_auto_proves_monotonicity_by_itself(sizes):
    with spying(simplex_cases, "replay") as replay:
        report = above(*gain_of_a_step(*sizes), -1e-3, timeout=10)
    assert report.status == ["certified"] and not report.trusted.any() and replay.called


def test_a_margin_below_the_rounding_of_float32_goes_on_in_float64(only_lps):
    assert above(*gain_of_a_step(4, 6), -1e-9).status == ["certified"]
    assert only_lps.call_args.args[0].lower.dtype == torch.float64


def test_no_margin_gives_no_proof(only_lps):
    assert above(*gain_of_a_step(4, 6), 0.0).status != ["certified"]


def test_a_large_problem_gets_no_lps(monkeypatch):
    monkeypatch.setattr(tuning, "FIRST_WITH_LPS", 0)
    for name in ("MOST_DENSE_ENTRIES", "MOST_ENTRIES", "LARGEST_FOR_LPS"):
        with monkeypatch.context() as patch, spying(CaseSearch, "go_on") as search:
            patch.setattr(tuning, name, 10)
            assert above(*gain_of_a_step(20, 10), -1e-3, timeout=0.1).status == ["unknown"]
        assert not search.called


def test_the_other_searches_go_on_if_the_solver_fails(monkeypatch):
    monkeypatch.setattr(tuning, "FIRST_WITH_LPS", 0)
    with spying(CaseProgram, "_run") as run:
        run.side_effect = lambda *_: False
        assert above(*gain_of_a_step(2, 6), -1e-2).status == ["certified"]
    assert run.called


@pytest.mark.parametrize("seed", range(cases(4, 40)))
def test_a_search_that_lies_proves_nothing_false(seed, only_lps, monkeypatch):
    """It takes cases for closed that are not, with any multipliers and too few literals."""
    rng, solve, needed = random.Random(seed), CaseProgram.solve, CaseSearch._needed
    monkeypatch.setattr(Query, "offer", lambda *_: None)
    monkeypatch.setattr(CaseSearch, "_needed", lambda *a: needed(*a)[rng.randrange(2) :])
    if seed % 2:
        monkeypatch.setattr(CaseProgram, "solve", lambda *a: rng.uniform(0.5, 1.5) * solve(*a))
    else:
        monkeypatch.setattr(simplex_cases, "_SPENT", 1e3)
    # A problem that fails at its middle would never reach the search.
    drawn = (gain_of_a_step(3, 5, seed=own) for own in itertools.count(seed, 1000))
    model, lower, upper = next(own for own in drawn if own[0]((own[1] + own[2]) / 2) > 1e-4)
    report = above(model.double(), lower.double(), upper.double(), 1e-6)
    assert not report.certified and report.margin <= -1e-6 and only_lps.called


@pytest.mark.parametrize("seed", range(cases(3, 30)))
@torch.no_grad()
def test_any_lemma_holds_wherever_its_literals_do(seed):
    rng, model, ends = random.Random(seed), dense(2, 3, 3, 1, seed=seed), torch.ones(1, 2)
    problem = relaxed(model, kr.Ball(0 * ends, 1))[1]
    relaxation, lemmas = problem.relaxation, Lemmas(row := first_row(problem))
    values = relaxation.graph.values(box_points(-ends, ends, 4000)[:, 0])
    x = torch.cat(
        [values[b.graph.source(b.node)].flatten(1)[:, b.index[0]] for b in relaxation.blocks], 1
    )
    holds, literals = torch.stack([x >= 0, x <= 0], 2).flatten(1), range(2 * x.shape[1])
    dual = lemmas.add_cases([*itertools.combinations(literals, 2), *zip(literals)])
    dual.evaluate(lambda i, weight: Choice(on_x=weight * torch.rand_like(weight)))
    dual.report()
    for _ in range(500):
        first = rng.randrange(len(lemmas))
        literal = rng.choice([*lemmas._literals[first], rng.choice(literals)])
        lemmas.add_resolvent(first, [(literal, rng.randrange(len(lemmas)))])
    lemmas.add_resolvent(len(dual.lower[0]) - 1, [(literals[-1], len(dual.lower[0]) - 2)])
    for own, bound in zip(lemmas._literals, lemmas._bounds, strict=True):
        assert (values[-1][holds[:, [*own]].all(1)] >= bound).all()
    assert -math.inf < row.lower <= values[-1].min()


def test_lemmas_refuse_what_is_no_sign_of_a_relu():
    ball = kr.Ball(torch.zeros(1, 2), 1)
    with pytest.raises(ValueError, match="piecewise linear"):
        Lemmas(first_row(relaxed(dense(2, 3, 1, activation=nn.Tanh), ball)[1]))
    for literal in (-1, 6):
        with pytest.raises(ValueError, match="no literal"):
            Lemmas(first_row(relaxed(dense(2, 3, 1), ball)[1])).add_cases([[literal]])
