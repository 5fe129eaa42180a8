"""Finds the cuts that a point of the relaxation violates most, one for each neuron."""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse

from .._proof.blocks import Hulls
from .._proof.cuts import Cuts, Variables, box_cuts, group_cuts
from .._tensors import array

_STEPS = 24


def by_inputs(variables: Variables, point: np.ndarray, lead: np.ndarray) -> Cuts:
    """The cuts of Tjandraatmadja et al. (2020): a ReLU's hull over the box of its inputs.

    Each input adds to ``x`` as it moves from one end to the other. The best cut gives the slope
    one to those that have moved least, until together they could add the largest ``x`` there is.
    """
    links, width = variables.links[lead], variables.upper - variables.lower
    counts = np.diff(links.indptr)
    row, column = np.repeat(np.arange(len(lead)), counts), links.indices
    moved = ((point - variables.lower) / np.maximum(width, 1e-300)).clip(0, 1)[column]
    order = np.argsort(row + 0.5 * np.where(links.data > 0, moved, 1 - moved), kind="stable")
    mass = (np.abs(links.data) * width[column])[order]
    total = np.concatenate([[0], np.cumsum(mass)])
    before = total[:-1] - np.repeat(total[links.indptr[:-1]], counts)
    largest = variables.most(links) + array(variables.map.offsets[variables.k])[lead]
    share = np.empty_like(mass)
    share[order] = ((largest[row] - before) / np.maximum(mass, 1e-300)).clip(0, 1)
    slopes = sparse.csr_array((links.data * share, column, links.indptr), links.shape)
    slopes.eliminate_zeros()
    return box_cuts(variables, lead, slopes)


def by_groups(variables: Variables, point: np.ndarray, lead: np.ndarray, hulls: Hulls) -> Cuts:
    """For each group and each of its members among the ``lead``: the facet above that member.

    A facet's slopes minimise its height at the point. That is a small convex problem, and all of
    them descend together on a soft maximum over the vertices.
    """
    members, k = hulls.members.cpu().numpy()[0], hulls.members.shape[2]
    groups, places = np.nonzero(np.isin(members, lead))
    columns, lifted = variables.of_groups(hulls, groups)
    vertices = lifted[..., :k]
    unit = np.tile(np.ptp(vertices, axis=1), 2).clip(min=1e-300)
    # Groups go last, so that every operation runs along them.
    steps = torch.from_numpy(
        ((lifted - point[columns][:, None]) / unit[:, None]).T.astype(np.float32, order="C")
    )
    own = torch.from_numpy(np.arange(2 * k)[:, None] == k + places).float()
    top = torch.from_numpy((vertices.max(1) / unit[:, :k]).T).float()
    normals = own - torch.cat([own[k:] * top, 0 * top])
    best, least = normals, torch.full_like(own[0], torch.inf)
    mean, square = torch.zeros_like(own), torch.zeros_like(own[0])
    for step in range(_STEPS):
        cooling = 0.05 ** (step / _STEPS)
        heights = (steps * normals[:, None]).sum(0)
        height = heights.amax(0)
        best, least = torch.where(height < least, normals, best), least.minimum(height)
        soft = heights.sub_(height).mul_(25 / cooling).clamp_(min=-30).exp_()
        gradient = (steps * soft.div_(soft.sum(0))).sum(1).mul_(1 - own)
        mean, square = mean.lerp(gradient, 0.4), square.lerp(gradient.square().sum(0), 0.3)
        normals = normals - (0.3 * cooling) * mean * (square + 1e-12).rsqrt()
    scaled = best.double().numpy().T / unit
    scaled /= scaled[np.arange(len(groups)), k + places, None]
    return group_cuts(variables, hulls, groups, scaled, members[groups, places])


def most_violated(cuts: Cuts, point: np.ndarray) -> tuple[Cuts, np.ndarray]:
    """Each lead's cut that the point violates most, if any, and by how much."""
    excess = np.nan_to_num(cuts.matrix @ point - cuts.limits, nan=-1.0)
    order = np.lexsort((-excess, cuts.lead))
    order = order[np.unique(cuts.lead[order], return_index=True)[1]]
    order = order[excess[order] > 0]
    return cuts[order], excess[order]
