"""The stage on the CPU: hulls and programs in a process pool, and bounds back on the device."""

from __future__ import annotations

import math
import time

import numpy as np
import torch
from torch import Tensor

from .._dual.ascent import columns, rows_at_once
from .._dual.relaxation import Relaxation
from .._krelu.facets import Facets, hull_facets
from .._parallel import run_all
from .._proof.objectives import Objective
from .._query import Query
from .._rounding import rounded_down
from .._tensors import array, halves
from .formulation import Formulation, KnownFacets
from .solvers import LinearSolver, Solution, choose_solver, solve_all
from .suggestions import proved_bounds

# Past this size a hull has too many facets for cdd, and enters the LP by its vertices.
_LARGEST_CDD_GROUP = 3


def _facets_in_time(vertices: list[np.ndarray], deadline: float) -> list[Facets | None]:
    return [hull_facets(group) for group in vertices if time.monotonic() < deadline]


class SolverStage:
    """Solves programs over the relaxation of a query's one image."""

    def __init__(
        self, query: Query, relaxation: Relaxation, solver: str | None, exact: bool = False
    ) -> None:
        self._query, self._relaxation, self._exact = query, relaxation, exact
        self._solver = choose_solver(solver, query.region.norm, integer=exact)
        self._facets: KnownFacets = {}
        self._pieces: tuple[Formulation, LinearSolver] | None = None

    def tighten(self, k: int, neurons: Tensor) -> None:
        """Gives both bounds of block k's ``neurons`` an LP of their own."""
        block = self._relaxation.blocks[k]
        if len(neurons) and self._relaxation.before(k):
            rows = Objective(block.lower.new_ones(1, len(neurons), 1), neurons[None, :, None])
            lower, negated = halves(self._solve(k, rows.both_signs(), None), 1)
            unknown = torch.full_like(block.lower, -math.inf)
            lower, negated = (unknown.scatter(1, neurons[None], side) for side in (lower, negated))
            self._relaxation.tighten(k, lower, -negated)

    def bound_rows(self) -> None:
        query, rows = self._query, self._query.open_rows()
        if rows.numel() and not query.settled and self._relaxation.before(self._relaxation.output):
            query.prove(
                rows, self._solve(self._relaxation.output, query.objective.take(rows), query.goal)
            )

    def bound_piece(self, objective: Tensor, signs: Tensor) -> float:
        """A lower bound on ``objective . outputs`` where the neurons have the ``signs``."""
        if self._pieces is None:
            formulation = Formulation(self._relaxation, self._relaxation.output)
            self._pieces = formulation, LinearSolver(formulation.program, self._solver)
        formulation, solver = self._pieces
        query, relaxation, best = self._query, self._relaxation, -math.inf
        # A steep price keeps the signs, but multiplies an interior-point solver's inaccuracy.
        for steepness in (1e4,) if query.region.norm in (1, math.inf) else (10.0, 1e4):
            cost = formulation.cost(array(objective[None]), array(signs[None]), steepness)
            solution = solver.minimise(*cost, query.budget.deadline)
            self._note(formulation, solution)
            if solution.duals is not None:
                duals, column = [formulation.by_block(solution.duals)], objective[None, :, None]
                found = proved_bounds(relaxation, relaxation.output, column, duals, signs)
                best = max(best, float(found))
            if query.goal is not None and best > query.goal:
                break
        return best

    def _solve(self, stop: int, objective: Objective, goal: float | None) -> Tensor:
        query = self._query
        self._find_facets(stop)
        query.budget.check()
        formulation = Formulation(self._relaxation, stop, self._facets, self._exact)
        costs = [
            formulation.cost(row)
            for row in array(objective.dense(self._relaxation.map.sizes[stop]))
        ]
        # With a goal the rows go in turn, as the first to miss it settles the matter.
        size = len(costs) if goal is not None else -(-len(costs) // query.workers)
        shared = (formulation.program, self._solver)
        jobs = [
            (*shared, costs[i : i + size], query.budget.deadline, goal)
            for i in range(0, len(costs), size)
        ]
        expected = size * 3e-6 * formulation.program.equal.matrix.nnz
        found = [Solution(-math.inf)] * len(costs)
        for job, solutions in run_all(solve_all, jobs, query.workers, expected):
            if isinstance(solutions, Exception):
                query.failures[f"solver: {type(solutions).__name__}"] += 1
                continue
            for row, solution in enumerate(solutions, job * size):
                found[row] = solution
                self._note(formulation, solution)
        if not formulation.program.binary.any():
            return self._proved(formulation, stop, objective, found)
        query.trusted = torch.ones_like(query.trusted)
        lower = torch.tensor([[s.lower for s in found]], dtype=torch.float64, device="cpu")
        return rounded_down(lower, query.lower.dtype).to(query.lower.device)

    def _proved(
        self, formulation: Formulation, stop: int, objective: Objective, found: list[Solution]
    ) -> Tensor:
        relaxation = self._relaxation
        lower, size = (
            self._query.lower.new_full((1, len(found)), -math.inf),
            rows_at_once(relaxation, stop),
        )
        duals = {row: formulation.by_block(s.duals) for row, s in enumerate(found) if s.duals}
        for start in range(0, len(duals), size):
            rows = list(duals)[start : start + size]
            index = torch.tensor([rows], device=lower.device)
            own = columns(objective.take(index), relaxation.map.sizes[stop])
            lower = lower.scatter(
                1, index, proved_bounds(relaxation, stop, own, [duals[r] for r in rows])
            )
        return lower

    def _note(self, formulation: Formulation, solution: Solution) -> None:
        if solution.failure:
            self._query.failures[solution.failure] += 1
        if solution.point is not None and (self._exact or self._pieces is not None):
            self._query.offer(formulation.point(solution.point))

    def _find_facets(self, stop: int) -> None:
        query = self._query
        for k in self._relaxation.before(stop):
            block = self._relaxation.blocks[k]
            hulls = block.hulls if block.fans is None else None
            if k in self._facets or hulls is None or hulls.members.shape[2] > _LARGEST_CDD_GROUP:
                continue
            vertices = list(array(hulls.vertices))
            facets: list[Facets | None] = [None] * len(vertices)
            jobs = [
                (vertices[i : i + 8], query.budget.deadline) for i in range(0, len(vertices), 8)
            ]
            for job, found in run_all(_facets_in_time, jobs, query.workers):
                found = [None] * len(jobs[job][0]) if isinstance(found, Exception) else found
                facets[8 * job : 8 * job + len(found)] = found
                query.failures.update("cdd" for group in found if group is None)
            self._facets[k] = facets
