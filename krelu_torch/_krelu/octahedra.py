"""Forms a layer's groups and bounds their sums, all groups in one batch on the device."""

from __future__ import annotations

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .._bounds import Bounds
from .._dual.ascent import Ascent, Schedule, columns, minimise, rows_at_once
from .._dual.relaxation import Relaxation
from .._errors import TooLargeError
from .._layers.hinges import relu_chord
from .._proof.blocks import Hulls
from .._proof.objectives import Objective
from .._proof.vertices import polytope_vertices
from .strategies import LARGEST_GROUP, Candidates, DirectionRule, Grouping, relational_directions

#: The weights of neurons are read off at most this many of the rows that are asked for.
_WEIGHED_ROWS = 32


@dataclass(frozen=True)
class HullRecipe:
    k: int
    groups: Grouping
    directions: DirectionRule
    #: Steps of ascent for the bounds on each group's sums.
    steps: int


def add_hulls(relaxation: Relaxation, k: int, recipe: HullRecipe, objective: Objective) -> None:
    """Gives block k its groups and their vertices. ``objective`` is that on the outputs."""
    block = relaxation.blocks[k]
    if (
        block.fans is not None
        or block.size < 2
        or not bool((block.upper - block.lower).isfinite().all())
    ):
        return
    candidates = Candidates(
        block.lower,
        block.upper,
        lambda: _directions(relaxation, k),
        lambda: neuron_weights(relaxation, k, objective),
    )
    members = _checked(recipe.groups(candidates, min(recipe.k, block.size)), block.lower)
    batch, groups, size = members.shape
    if not groups or size < 2:
        return
    directions = relational_directions(recipe.directions, size)
    table = block.lower.new_tensor(directions).reshape(-1, size)
    index = members[:, :, None].expand(-1, -1, len(table), -1).flatten(1, 2)
    sums = Objective(-table.repeat(groups, 1).expand_as(index), index)
    limits = -minimise(relaxation, k, sums, Schedule(recipe.steps))
    lower, upper = (
        t.gather(1, members.flatten(1)).reshape(-1, size) for t in (block.lower, block.upper)
    )
    limits = limits.reshape(batch * groups, len(table))
    vertices = polytope_vertices(directions, lower, upper, limits, relaxation.budget)
    block.hulls = Hulls(members, vertices.unflatten(0, (batch, groups)))


def _checked(members: Tensor, like: Tensor) -> Tensor:
    batch, neurons = like.shape
    fits = isinstance(members, Tensor) and members.dim() == 3 and len(members) == batch
    if (
        not fits
        or members.dtype != torch.long
        or not bool(((members >= 0) & (members < neurons)).all())
    ):
        raise ValueError(
            f"a grouping strategy must return int64 indices [{batch}, groups, k] below {neurons}"
        )
    if members.shape[2] > LARGEST_GROUP:
        raise TooLargeError(f"a group has {members.shape[2]} neurons; the most is {LARGEST_GROUP}")
    return members.to(like.device)


def _directions(relaxation: Relaxation, k: int) -> Tensor:
    """``[batch, inputs, neurons]``: each neuron's gradient, with chords for the ReLUs before it."""
    block, affine = relaxation.blocks[k], relaxation.map
    room = max(64, relaxation.budget.fit(block.lower.numel(), block.lower, cached=False))

    def along_chords(j: int, weight: Tensor) -> Tensor:
        earlier = relaxation.blocks[j]
        if earlier.fans is not None:
            return weight * earlier.fans[0].slope.mean(0)[..., None]
        return weight * relu_chord(Bounds(earlier.lower, earlier.upper)).slope[..., None]

    def work(rows: slice) -> Tensor:
        units = columns(neurons.map(lambda t: t[:, rows]), block.size)
        gradients = affine.on_input(affine.backward(k, units, along_chords)[0])
        if room >= gradients.shape[1]:
            return gradients
        # Sums of inputs with random signs keep the cosines, roughly, in less memory.
        signs = torch.randn(
            gradients.shape[1], 1, generator=torch.Generator().manual_seed(0), device="cpu"
        )
        padded = F.pad(gradients * signs.sign().to(units.device), (0, 0, 0, -len(signs) % room))
        return padded.unflatten(1, (-1, room)).sum(1)

    neurons = Objective.entries(len(block.index), block.size, block.lower)
    return torch.cat(relaxation.budget.pieces(block.size, rows_at_once(relaxation, k), work), 2)


def neuron_weights(relaxation: Relaxation, k: int, objective: Objective) -> Tensor:
    """``[batch, neurons]``: the mean size of the objective's coefficients on block k."""
    if not objective.rows:
        return torch.ones_like(relaxation.blocks[k].lower)
    rows = columns(objective.map(lambda t: t[:, :_WEIGHED_ROWS]), relaxation.map.sizes[-1])
    weight = Ascent(relaxation, relaxation.output, rows).multipliers[k].weight
    return weight.abs().mean(2)
