"""The methods that tighten CROWN's bounds, with each neuron relaxed alone."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import torch

from krelu_torch._base.arguments import check_count
from krelu_torch._proof.l2.balls import has_ball

from ..bounding import bound_rows
from ..problem import Problem, in_problems
from ..query import Query
from .base import Method
from .propagating import Crown, Norms
from .steps import check_solver, solver_stage, sweep

#: The steps of a first ascent on the rows alone.
FIRST_STEPS = 25


class Refining(Method):
    """A method that starts from CROWN's bounds and tightens them."""

    _with_balls = True

    def _run(self, query: Query) -> None:
        with torch.no_grad():
            if len(query.known.intermediate) < max(1, len(query.graph.activations)):
                Crown()._run(query)
            if not query.settled:
                query.forget_rounding()
                if self._with_balls and has_ball(query.region.norm):
                    _by_balls(query)
                self._refine(query)
            if query.goal is not None and not query.settled:
                query.measure_rounding()

    def _refine(self, query: Query) -> None:
        raise NotImplementedError


def _by_balls(query: Query) -> None:
    """The rows come first, with no matrices. If the network's norms are small, that is enough."""
    Norms()._run(query)
    if query.goal is not None:
        slopes_on_intervals(query)


def slopes_on_intervals(query: Query) -> None:
    """An ascent on the open rows, with whatever intermediate bounds are known."""
    in_problems(query, partial(bound_rows, steps=FIRST_STEPS), multiplied=False)


@dataclass(frozen=True)
class AlphaCrown(Refining):
    """Lines chosen by dual ascent, for every bound anew.

    Each intermediate bound gets ``steps`` steps, and the final ones three times as many.
    """

    steps: int = 20
    _name = "alpha-crown"

    def __post_init__(self) -> None:
        check_count(self.steps, "steps")

    def _refine(self, query: Query) -> None:
        in_problems(query, lambda part, problem: sweep(part, problem, self.steps))


@dataclass(frozen=True)
class TriangleLP(Refining):
    """The triangle LP: for the outputs only, or with ``refine`` for every unstable neuron too."""

    refine: bool = False
    solver: str | None = None
    _together, _threads, _with_balls = 1, math.inf, False

    @property
    def _label(self) -> str:
        return "lp-all" if self.refine else "lp-last"

    def _check(self, norm: float) -> None:
        check_solver(self.solver, norm)

    def _refine(self, query: Query) -> None:
        def solve(image: Query, problem: Problem) -> None:
            stage = solver_stage(image, problem, self.solver)
            for i in range(problem.relaxation.output if self.refine else 0):
                stage.tighten(i, problem.relaxation.blocks[i].unstable[0].nonzero()[:, 0])
            stage.bound_rows()
            # With no unstable neuron left there is no LP, and one pass is exact.
            bound_rows(image, problem, 0)

        in_problems(query, solve, alone=True)
