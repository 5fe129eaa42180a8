"""The steps of the ladder, and their order."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import torch

from krelu_torch._base.arithmetic import probed_arithmetic
from krelu_torch._base.errors import OutOfTimeError
from krelu_torch._base.work import ACCELERATOR, CPU, Meter
from krelu_torch._model.graph.graph import Graph
from krelu_torch._proof.crown.passes import Effort
from krelu_torch._proof.l2.balls import has_ball

from ..attacks import long_attack, long_attack_points, short_attack
from ..methods import IBP, AlphaCrown, Auto, Branch, Crown, CrownIBP, Method, Norms, Propagating
from ..methods.relaxing import FIRST_STEPS, slopes_on_intervals
from ..methods.splitting import Splitting
from ..query import Query

ATTACK = "attack"
# Until a step has run, its work for one question is guessed in plain runs of the network: so many
# for a pass of intervals or the short attack, and for each of the other steps' rows.
_RUNS_FOR_INTERVALS, _RUNS_FOR_A_ROW = 60, 4
# Of the neurons that intervals leave unstable, about this part costs CROWN a whole row.
_WHOLE_ROWS = 0.05
# With more than this part of the last layer unstable, intervals are no start for an ascent.
_MOST_UNSTABLE = 0.75


@dataclass(eq=False)
class Step:
    """``run`` on a query, with the counted work that it has taken so far."""

    name: str
    run: Callable[[Query], None]
    #: The plain runs of the network that one of the query's questions is guessed to take.
    guess: Callable[[Query], float] | None = None
    #: How it goes on after it has run out of time, if it can.
    resumed: Step | None = None
    #: How many questions it takes in one batch, and how many such batches run at once.
    together: float = 1
    threads: float = 1
    _work: float = field(default=0.0, init=False)
    _count: float = field(default=0.0, init=False)

    def work(self, query: Query) -> float:
        """What it takes for one question."""
        if self._count or self.guess is None:
            return self._work / max(self._count, 1)
        return self.guess(query) * _run_work(query.graph, query.lower.device)

    def took(self, work: float, count: int) -> None:
        self._work, self._count = self._work / 2 + work, self._count / 2 + count


def _run_work(graph: Graph, device: torch.device) -> float:
    """The work of one more input in a plain run of the network."""
    return (CPU if device.type == "cpu" else ACCELERATOR).of(0, graph.total, graph.products())


def first_work(graph: Graph, device: torch.device) -> float:
    """That of the steps that every question takes."""
    return 2 * _RUNS_FOR_INTERVALS * _run_work(graph, device)


def _pass_runs(method: Propagating, query: Query) -> float:
    rows = float(query.objective.rows if method._lines else 0)
    if method._effort is Effort.UNSTABLE:
        layers, known = query.graph.activations, query.known.intermediate
        unstable = sum(layers[node].unstable(bounds).sum() for node, bounds in known.items())
        rows += _WHOLE_ROWS * float(unstable) / len(query)
    return _RUNS_FOR_INTERVALS + _RUNS_FOR_A_ROW * rows


def _slopes_runs(query: Query) -> float:
    return _RUNS_FOR_A_ROW * FIRST_STEPS * query.open_rows().shape[1]


def intervals_say_something(query: Query) -> bool:
    """Whether they show enough of the last layer to be stable, so that slopes could help."""
    layers, known = query.graph.activations, query.known.intermediate
    if (last := max(layers, default=0)) not in known:
        return False
    return bool(layers[last].unstable(known[last]).float().mean() <= _MOST_UNSTABLE)


def _attack_runs(starts: int, query: Query) -> float:
    return _RUNS_FOR_A_ROW * long_attack_points(query.objective.rows, starts)


class Steps(NamedTuple):
    """After the prediction: a short attack, IBP, the ``passes``, a longer attack, and the rest.

    The longer attack goes before any pass that costs more than it does. What is open after
    both has its ``rounding`` measured, which shows whether float64 could decide it.
    """

    short_attack: Step | None
    intervals: Step
    passes: list[Step]
    long_attack: Step | None
    rounding: Step
    costly: list[Step]
    #: It goes before a last pass that is far more work, on a large network trained with intervals.
    slopes: Step | None

    @staticmethod
    def of(method: Method, norm: float, starts: int, accelerated: bool) -> Steps:
        """The steps up to ``method``. With no ``starts`` for the longer attack, neither runs."""
        last = method if isinstance(method, Propagating) else Crown()
        passes = [CrownIBP(), last] if isinstance(last, Crown) else [last] * (last != IBP())
        if method._with_balls and has_ball(norm):
            passes.insert(0, Norms())
        costly = [] if method is last else [method]
        if isinstance(method, Auto) and accelerated:
            # An accelerator does best on many images at once, so they all get the slopes first.
            costly.insert(0, AlphaCrown())
        longer = partial(long_attack, starts=starts)
        steps = Steps(
            Step(ATTACK, short_attack) if starts else None,
            _pass(IBP()),
            [_pass(own) for own in passes],
            Step(ATTACK, longer, partial(_attack_runs, starts)) if starts else None,
            Step(last._label, partial(Query.measure_rounding, lines=last != IBP())),
            [_costly(own, accelerated) for own in costly],
            Step(AlphaCrown._name, slopes_on_intervals, _slopes_runs) if costly else None,
        )
        if isinstance(method, Splitting):
            # A pass over the whole region would say little, and could take longer than the proof.
            attack = steps.short_attack and Step(ATTACK, method._attack)
            return steps._replace(short_attack=attack, passes=[], long_attack=None, slopes=None)
        return steps


def _pass(method: Propagating) -> Step:
    guess = partial(_pass_runs, method)
    return Step(
        method._label, partial(_afresh, method), guess, Step(method._label, method._run, guess)
    )


def _costly(method: Method, accelerated: bool) -> Step:
    step = Step(Branch._name if isinstance(method, Auto) else method._label, method._run)
    if accelerated:
        step.together, step.threads = method._together, method._threads
    return step


def _afresh(method: Propagating, query: Query) -> None:
    """A pass draws its lines from its own intermediate bounds, as it would if it ran alone."""
    query.known.forget_intermediate()
    method._run(query)


class Attempt(NamedTuple):
    """A query after a step. If the step failed, it is the query from before."""

    query: Query
    seconds: float
    work: float = 0.0
    ran_out: bool = False
    error: str | None = None


def attempt(step: Step, query: Query, seconds: float) -> Attempt:
    """Runs a step for at most ``seconds``. It can travel to a worker."""
    began, own = time.monotonic(), query[:]
    meter = Meter()
    own.budget, ran_out = replace(query.budget.within(seconds), meter=meter), False
    try:
        with probed_arithmetic(query.lower.device), torch.no_grad():
            own.within_memory(step.run)
    except OutOfTimeError:
        ran_out = True
    except Exception as error:
        cause = f"{step.name} failed with {type(error).__name__}: {error}"
        return Attempt(query[:], time.monotonic() - began, error=cause)
    own.budget = query.budget
    return Attempt(own, time.monotonic() - began, meter.work, ran_out)
