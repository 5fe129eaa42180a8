"""Writes a relaxation as a program: the same blocks, links and groups that the dual reads.

In the LP a ReLU is its triangle, ``z >= 0``, ``z >= x`` and ``z <= u (x - l) / (u - l)``. In the
MILP (Tjeng et al., 2019) a binary ``a`` replaces the last by ``z <= u a`` and ``z <= x - l (1 -
a)``.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from krelu_torch._base.bounds import Bounds
from krelu_torch._base.errors import TooLargeError
from krelu_torch._base.tensors import array, converted
from krelu_torch._model.layers.planes import Coupled

from ..cuts.sparse import Inequalities
from ..dual.curves import Couplings
from ..dual.groups import Groups
from ..relaxation.blocks import Block
from ..relaxation.layout import INPUT
from ..relaxation.maps import kept_of, noise_of
from ..relaxation.matrices import MatrixMap
from ..relaxation.relaxation import Relaxation
from .program import Builder, Program
from .solvers import Duals

# A MILP's equations have this much play, relative to their terms, on top of their rounding error.
# The true network is then well inside what the solver's tolerances and dropped terms leave.
_PLAY = 1e-7


class BlockDuals(NamedTuple):
    """A row's multipliers for a block: on its ``x``, its groups ``[groups, 2 k]`` and its cuts."""

    on_x: np.ndarray
    groups: np.ndarray | None
    cuts: np.ndarray | None = None


def check_multiplied(relaxation: Relaxation) -> MatrixMap:
    if not isinstance(relaxation.map, MatrixMap):
        raise TooLargeError(
            "this network has too many unstable neurons for an LP within the memory budget; "
            'raise memory_budget, or use "krelu-dual" or "branch"'
        )
    return relaxation.map


class Formulation:
    """The program for all that comes before block ``stop`` in a relaxation of one image.

    With ``exact``, each unstable ReLU gets a binary variable. Each of the ``groups`` of ReLUs
    enters as a mixture of its vertices.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        stop: int,
        groups: Mapping[int, Groups] | None = None,
        *,
        exact: bool = False,
    ) -> None:
        self._map, self._stop, self._builder = check_multiplied(relaxation), stop, Builder()
        self._map.prepare(stop)
        self._x: dict[int, np.ndarray] = {}
        #: Each block's equations, and for each of its groups the rows that hold it together.
        self._equations: dict[int, slice] = {}
        self._groups: dict[int, list[slice]] = {}
        self._z: dict[int, np.ndarray] = {}
        self._z[INPUT] = self._add_inputs()
        for i in self._map.upstream[stop]:
            block = relaxation.blocks[i]
            if kept_of(i) in self._map.variables(i):
                self._add_kept(i, relaxation.box(kept_of(i)), exact)
            if not block.size:
                continue
            self._add_block(i, block, exact)
            if block.is_hinge and not exact:
                self._add_noise(i, relaxation.box(noise_of(i)))
            if groups and i in groups and block.is_hinge:
                groups[i].check_on(block)
                self._add_groups(i, groups[i])
        self.program = self._builder.build(self._map.unit.shape[1], relaxation.region.norm)

    def _add_inputs(self) -> np.ndarray:
        region, add = self._map.region, self._builder
        if region.is_box:
            reach = np.ones(self._map.unit.shape[1])
            return add.variables(-reach, reach)
        down, up = (array(side).ravel() for side in region.room)
        return add.variables(-down, up, unit=float(region.eps[0]))

    def _links(self, i: int, rows: slice) -> list[tuple[np.ndarray, Any]]:
        matrices = self._map.links[i].matrices
        return [(self._z[key], matrix.on_host()[rows]) for key, matrix in matrices.items()]

    def _add_linked(
        self, terms: list[tuple[np.ndarray, Any]], box: Any, offsets: Any, error: Any, exact: bool
    ) -> tuple[np.ndarray, slice | None]:
        """Variables in a box that equal ``terms`` plus ``offsets``, and their equations."""
        add = self._builder
        x = add.variables(*box)
        if not exact:
            return x, add.rows("equal", -offsets, (x, -1.0), *terms)
        add.rows("at_most", error - offsets, (x, -1.0), *terms)
        add.rows("at_most", error + offsets, (x, 1.0), *((z, -link) for z, link in terms))
        return x, None

    def _with_play(self, error: Tensor, terms: list[tuple[np.ndarray, Any]], exact: bool) -> Any:
        """Bounds that touch the truth must not cut it off by rounding, or nothing is feasible."""
        sizes = (abs(link) @ self._builder.size(z) for z, link in terms if exact)
        return array(error) + _PLAY * sum(sizes)

    def _add_kept(self, i: int, box: Bounds, exact: bool) -> None:
        terms = self._links(i, slice(self._map.sizes[i], None))
        error = self._with_play(self._map.kept_errors[i], terms, exact)
        # The dual does not use their box, so here it is too wide to bind.
        size = sum((abs(link) @ self._builder.size(z) for z, link in terms), error)
        ends = (
            (array(box.lower) - error, array(box.upper) + error) if exact else (-2 * size, 2 * size)
        )
        self._z[kept_of(i)] = self._add_linked(terms, ends, 0 * error, error, exact)[0]

    def _add_block(self, i: int, block: Block, exact: bool) -> None:
        add, lower, upper = self._builder, array(block.lower), array(block.upper)
        if block.is_hinge and not exact:
            # The proof takes a stable neuron's interval to reach zero.
            lower, upper = np.minimum(lower, 0), np.maximum(upper, 0)
        terms, zeros = self._links(i, slice(block.size)), np.zeros(len(lower))
        error = self._with_play(self._map.errors[i], terms, exact)
        lower, upper = lower - error, upper + error
        offsets = array(self._map.offsets[i])
        x, equations = self._add_linked(terms, (lower, upper), offsets, error, exact)
        self._x[i] = x
        if equations is not None:
            self._equations[i] = equations
        if isinstance(block.layer, Coupled):
            return self._add_planes(i, block)
        if not block.is_hinge:
            below, above = (
                [array(part.transpose(0, 1)) for part in side] for side in block.tangents
            )
            least = np.minimum(below[0] * lower, below[0] * upper) + below[1]
            most = np.maximum(above[0] * lower, above[0] * upper) + above[1]
            z = self._z[i] = add.variables(least.min(0), most.max(0))
            for side, (slopes, offsets) in ((-1.0, below), (1.0, above)):
                for slope, offset in zip(slopes, offsets, strict=True):
                    add.rows("at_most", side * offset, (z, side), (x, -side * slope))
            return
        off, on = np.maximum(-lower, 0), np.maximum(upper, 0)
        z = self._z[i] = add.variables(np.maximum(lower, 0), on)
        add.rows("at_most", zeros, (x, 1.0), (z, -1.0))
        if exact:
            active = add.variables(
                1.0 * (off == 0) * (on > 0), 1.0 * (on > 0), unit=1.0, binary=True
            )
            add.rows("at_most", zeros, (z, 1.0), (active, -on))
            add.rows("at_most", off, (z, 1.0), (x, -1.0), (active, off))
        else:
            slope = on / np.maximum(on + off, 1e-300)
            add.rows("at_most", slope * off, (z, 1.0), (x, -slope))

    def _add_noise(self, i: int, box: Bounds) -> None:
        """Only cuts read it. As the dual does not use its box, that is too wide to bind here."""
        add, slope = self._builder, array(self._map.walk.noise_slopes[i])
        size = 2 * (array(box.upper) + array(self._map.errors[i]))
        noise = self._z[noise_of(i)] = add.variables(-size, size)
        add.rows("equal", 0 * size, (noise, 1.0), (self._z[i], -1.0), (self._x[i], slope))

    def _add_planes(self, i: int, block: Block) -> None:
        """The two planes of each output by itself."""
        neurons, add = Couplings(block), self._builder
        planes, own_error = neurons.planes, array(block.error).ravel()
        z = self._z[i] = add.variables(*(array(side).ravel() for side in block.outputs))
        center, value, error = (
            array(t).ravel() for t in (planes.center, planes.value, planes.error)
        )
        units = torch.eye(block.size, dtype=block.lower.dtype, device=block.lower.device)[None]
        for side in (1.0, -1.0):
            on_x, loss = planes.under(neurons.shaped(side * units), None)
            slopes = array(on_x.flatten(2))
            limits = slopes @ center - side * value + error + own_error
            limits += array(loss) if isinstance(loss, Tensor) else loss
            add.rows("at_most", limits, (z, -side), (self._x[i], slopes))

    def _add_groups(self, i: int, groups: Groups) -> None:
        add, held = self._builder, self._groups.setdefault(i, [])
        for members, vertices in zip(
            groups.members.cpu()[0].numpy(), array(groups.vertices), strict=True
        ):
            columns = np.concatenate([self._x[i][members], self._z[i][members]])
            points = np.unique(vertices, axis=0)
            points = np.concatenate([points, np.maximum(points, 0)], 1)
            mixture = add.variables(np.zeros(len(points)), 1.0, unit=1.0)
            add.rows("equal", np.ones(1), (mixture, np.ones((1, len(points)))))
            held.append(
                add.rows("equal", np.zeros(len(columns)), (columns, -1.0), (mixture, points.T))
            )

    def _columns(self, i: int) -> np.ndarray:
        """Those of the variables that block i's cuts read."""
        return np.concatenate(
            [*(self._z[j] for j in self._map.variables(i)), self._x[i], self._z[i]]
        )

    def with_cuts(self, cuts: Mapping[int, Inequalities]) -> Program:
        program = self.program
        for i, own in cuts.items():
            entries = own.matrix.data, self._columns(i)[own.matrix.indices], own.matrix.indptr
            program = program.with_rows(
                sparse.csr_array(entries, (len(own), len(program.lower))), own.limits
            )
        return program

    def values(self, solution: np.ndarray, i: int) -> np.ndarray:
        """A solution as block i's cuts read it."""
        return np.asarray((self.program.shift + self.program.scale * solution)[self._columns(i)])

    def by_block(
        self, duals: Duals | None, cuts: Mapping[int, Inequalities] | None = None
    ) -> dict[int, BlockDuals]:
        """A solver that has failed has no ``duals``, and zeros stand in for them."""
        duals = duals or Duals(np.zeros(len(self.program.equal.limits)), np.zeros(0))
        found, start = {}, len(self.program.at_most.limits)
        for i, rows in self._equations.items():
            groups = [duals.equal[group] for group in self._groups.get(i, [])]
            found[i] = BlockDuals(duals.equal[rows], np.stack(groups) if groups else None)
        for i, own in (cuts or {}).items():
            found[i] = found[i]._replace(cuts=duals.at_most[start : start + len(own)])
            start += len(own)
        return found

    def cost(
        self, objective: np.ndarray, signs: np.ndarray | None = None, steepness: float = 0.0
    ) -> tuple[np.ndarray, float]:
        """A function of block ``stop``'s ``x``, as coefficients on the variables and a constant.

        ``signs`` fixes neurons, in the blocks' order. They enter as a steep price on ``z - x``
        or ``z``, which is zero just where the sign is right. So the program stays feasible.
        """
        program, cost = self.program, np.zeros(len(self.program.lower))
        for columns, link in self._links(self._stop, slice(self._map.sizes[self._stop])):
            cost[columns] += objective @ link
        if signs is not None:
            x, z = (np.concatenate([columns[i] for i in self._x]) for columns in (self._x, self._z))
            price = (
                steepness
                * np.abs(cost * program.scale).max()
                / np.maximum(program.scale[x], 1e-300)
            )
            cost[z] += price * (signs != 0)
            cost[x] -= price * (signs > 0)
        constant = objective @ array(self._map.offsets[self._stop]) + cost @ program.shift
        constant -= np.abs(objective) @ array(self._map.errors[self._stop]) + array(self._map.floor)
        return cost * program.scale, float(constant)

    def point(self, solution: Any) -> Tensor:
        """The network's input at a solution: ``[1, 1, inputs]``."""
        program, region = self.program, self._map.region
        step = torch.from_numpy((program.shift + program.scale * solution)[: program.inputs])
        step = converted(step, region.center.dtype, region.center.device)
        return (region.center.flatten(1) + step * self._map.unit)[None]
