"""The two ways to find the cuts that a solution violates: over a neuron's inputs, and in groups."""

from __future__ import annotations

from collections import Counter

import numpy as np
import torch
from scipy import sparse

from krelu_torch._base.tensors import array
from krelu_torch._base.work import CPU
from krelu_torch._proof.cuts.sparse import Inequalities, box_cuts, group_cuts
from krelu_torch._proof.dual.groups import Groups

from ..krelu.facets import facets_above, hull_normals
from ..krelu.grouping import GroupRecipe, groups_around, groups_of
from ..problem import Problem
from .separation import Solution

# cdd takes a lead's two most violated groups, each by the dozen vertices that face the point.
# Of its facets, the three nearest to the point become cuts.
_GROUPS, _VERTICES, _FACETS = 2, 12, 3
# A facet is above a neuron if that neuron's ``z`` has at least this part in it.
_LEAST_PART = 1e-3
# The nominal seconds of one hull in cdd, and of separating and taking up a cut, by coefficient.
_HULL_WORK, _ENTRY_WORK = 5e-4, 2e-7


def over_inputs(solution: Solution, lead: np.ndarray, number: int = 0) -> Inequalities:
    """The cuts of Tjandraatmadja et al. (2020): a ReLU's hull over the box of its inputs.

    Each input adds to ``x`` as it moves from one end to the other. The best cut gives the slope
    one to those that have moved least, until together they could add the largest ``x`` there is.
    """
    variables, point, _ = solution
    links, width = variables.links[lead], variables.upper - variables.lower
    counts = np.diff(links.indptr)
    row, column = np.repeat(np.arange(len(lead)), counts), links.indices
    moved = ((point - variables.lower) / np.maximum(width, 1e-300)).clip(0, 1)[column]
    order = np.argsort(row + 0.5 * np.where(links.data > 0, moved, 1 - moved), kind="stable")
    mass = (np.abs(links.data) * width[column])[order]
    total = np.concatenate([[0], np.cumsum(mass)])
    before = total[:-1] - np.repeat(total[links.indptr[:-1]], counts)
    largest = variables.most(links) + array(variables.map.fan_in(variables.block).offsets)[lead]
    slope = np.empty_like(mass)
    slope[order] = ((largest[row] - before) / np.maximum(mass, 1e-300)).clip(0, 1)
    slopes = sparse.csr_array((links.data * slope, column, links.indptr), links.shape)
    slopes.eliminate_zeros()
    variables.relaxation.budget.spend(CPU.of(calls=200) + _ENTRY_WORK * links.nnz)
    return _most_violated(box_cuts(variables, lead, slopes), point)


class InGroups:
    """Facets of the hulls of one block's groups, which begin as those that it has ``known``.

    With a ``recipe``, each lead is first given ``partners[number]`` groups, where there is such an
    entry. With a count of ``failures``, the facets are exact ones from cdd. Without, they come from
    a descent, and each lead gets one.
    """

    def __init__(
        self,
        problem: Problem,
        recipe: GroupRecipe | None,
        partners: range | list[int],
        known: Groups | None = None,
        failures: Counter[str] | None = None,
    ) -> None:
        self._problem, self._recipe, self._partners = problem, recipe, partners
        self._groups, self._failures, self._grown = known, failures, -1

    def __call__(self, solution: Solution, lead: np.ndarray, number: int) -> Inequalities | None:
        if self._recipe is not None and (number < len(self._partners) or self._grown < 0):
            self._grow(self._recipe, solution, lead, min(number, len(self._partners) - 1))
        if (groups := self._groups) is None:
            return None
        members = groups.members.cpu().numpy()[0]
        which, places = np.nonzero(np.isin(members, lead))
        columns, lifted = solution.variables.of_groups(groups, which)
        normals = facets_above(lifted, solution.point[columns], places, self._problem.budget)
        cuts = group_cuts(solution.variables, groups, which, normals, members[which, places])
        if self._failures is None:
            return _most_violated(cuts, solution.point)
        chosen = _best_of_each(cuts.lead, cuts.excess(solution.point), _GROUPS)
        facets = [
            self._by_cdd(lifted[n], solution.point[columns[n]], int(places[n]), normals[n])
            for n in chosen
        ]
        chosen = np.repeat(chosen, list(map(len, facets)))
        normals = np.concatenate([normals[:0], *facets])
        return group_cuts(solution.variables, groups, which[chosen], normals, cuts.lead[chosen])

    def _grow(self, recipe: GroupRecipe, solution: Solution, lead: np.ndarray, number: int) -> None:
        problem, i, known = self._problem, solution.variables.block, self._groups
        self._grown = number
        if (k := min(recipe.k, len(solution.weight))) < 2:
            return
        wanted = groups_around(problem, i, solution.loss, lead, k, self._partners[number])
        seen = set() if known is None else {tuple(sorted(own)) for own in known.members[0].tolist()}
        if new := [group for group in wanted if tuple(group) not in seen]:
            members = torch.tensor([new], device=problem.relaxation.blocks[i].index.device)
            groups = groups_of(problem, i, members, recipe.steps, recipe.directions)
            self._groups = groups if known is None else known + groups

    def _by_cdd(
        self, lifted: np.ndarray, point: np.ndarray, place: int, normal: np.ndarray
    ) -> np.ndarray:
        """The facets of one hull nearest above the point, scaled to one on the lead's ``z``."""
        assert self._failures is not None
        self._problem.budget.spend(_HULL_WORK)
        if (facets := hull_normals(lifted, normal, _VERTICES)) is None:
            self._failures["cdd"] += 1
            facets = np.zeros((0, len(normal)))
        z, size = len(normal) // 2 + place, np.abs(lifted).max(0)
        above = facets[:, z] * size[z] > _LEAST_PART * (np.abs(facets) @ size)
        facets = np.concatenate([facets[above] / facets[above, z, None], normal[None]])
        heights = ((lifted - point) @ facets.T).max(0)
        return np.asarray(facets[np.argsort(heights)[:_FACETS]])


def _best_of_each(lead: np.ndarray, excess: np.ndarray, count: int) -> np.ndarray:
    order = np.lexsort((-excess, lead))
    return order[np.arange(len(order)) - np.searchsorted(lead[order], lead[order]) < count]


def _most_violated(cuts: Inequalities, point: np.ndarray) -> Inequalities:
    """Each lead's cut that the point violates most, if it violates any."""
    excess = cuts.excess(point)
    order = _best_of_each(cuts.lead, excess, 1)
    return cuts[order[excess[order] > 0]]
