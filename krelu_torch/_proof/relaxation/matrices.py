"""The affine map as matrices, for problems that are swept many times.

The rounding of reading the links off the graph is added to the map's errors. So are the roundings
of every later product with them.
"""

from __future__ import annotations

import copy
import itertools
from collections import Counter
from collections.abc import Collection, Mapping

import torch
import torch.nn.functional as F
from torch import Tensor

from krelu_torch._base.bounds import size_of
from krelu_torch._base.rounding import gamma, grown, tiny
from krelu_torch._base.work import READING_ROWS, work_on

from ..intervals import FEW, scaled
from ..links.products import Links, most_lost
from .layout import INPUT
from .maps import Activate, AffineMap, BySource, FanIn, Relax, cut_roundings, kept_of
from .walk import GraphMap

# Cuts read the kept variables if a block reaches at most so many times as far on their box.
_LITTLE = 1.2
# The elementwise operations for each variable in a sweep's buffer.
_ELEMENTS = 1


class MatrixMap(AffineMap):
    """A ``GraphMap`` as matrices, so that a sweep touches no dead neuron.

    The first ``kept`` blocks have their stable neurons as variables, and the others have them
    multiplied into the links. ``links[i]`` gives block i's ``x``, and then its kept variables, from
    a buffer that has the input and then each block's ``z`` and kept variables.

    It takes over the links of an ``earlier`` map for the ``first`` blocks, as the ``walk`` does.
    """

    def __init__(
        self,
        walk: GraphMap,
        kept: int,
        dear: Collection[int],
        earlier: AffineMap | None = None,
        first: int = 0,
    ) -> None:
        super().__init__(walk.graph, walk.region, walk.blocks, walk._budget)
        self.walk, self.kept, self.offsets = walk, kept, walk.offsets
        self.errors, self._dear = list(walk.errors), dear
        #: The size of each source's variables, in the order of the buffer.
        self._reach = {INPUT: size_of(self.box(INPUT))}
        for i, block in enumerate(self.blocks):
            self._reach[i] = block.reach
            self._reach[kept_of(i)] = (
                size_of(self.box(kept_of(i))) if i < kept else block.reach[:, :0]
            )
        self._widths = {key: reach.shape[1] for key, reach in self._reach.items()}
        ends = itertools.accumulate(self._widths.values(), initial=0)
        self._starts = dict(zip([*self._widths, len(self.blocks)], ends, strict=True))
        dtype, sizes = self.unit.dtype, torch.cat([*self._reach.values()], 1)
        underflow = gamma(2 * (sizes.shape[1] + self.sizes[-1]) + FEW, dtype) * sizes.sum(1)
        self.floor = walk.floor + underflow * tiny(dtype)
        self.links: dict[int, Links] = {}
        #: For the kept variables of each block, what ``errors`` is for its ``x``.
        self.kept_errors: dict[int, Tensor] = {}
        self._kept_for_cuts: dict[int, int] = {}
        if isinstance(earlier, MatrixMap):
            for i in earlier.links.keys() & range(first):
                self.links[i], self.errors[i] = earlier.links[i], earlier.errors[i]
                self.kept_errors[i] = earlier.kept_errors[i]
            self._fan_ins = {i: own for i, own in earlier._fan_ins.items() if i < first}

    def prepare(self, stop: int) -> None:
        """Reads the links as far as block ``stop``."""
        for i in range(stop + 1) if stop not in self.links else ():
            if i not in self.links:
                self._budget.check()
                self._link(i, self._summed(i))

    def _summed(self, blocks: int) -> Counter[int]:
        """The roundings in a coefficient on each source, as so many first blocks add to it."""
        summed = Counter[int]()
        for i in range(blocks):
            summed.update(self.links[i].roundings)
        return summed

    def _link(self, i: int, summed: Mapping[int, int]) -> None:
        matrices, errors = self.walk.links_to(i, self.kept, with_stable=i < self.kept)
        links = Links(matrices, self._starts, errors.shape[1])
        rounded = self._buffer(i, self.unit[..., None])
        for key, own in links.roundings.items():
            relative = gamma(own + summed.get(key, 0) + cut_roundings(i), errors.dtype)
            self._part(rounded, key).copy_(scaled(self._reach[key], relative)[..., None])
        total, terms = abs(links).times(rounded), sum(links.widths.values()) + 2 * len(matrices)
        errors = grown(errors + total[..., 0] + tiny(errors.dtype), terms + errors.shape[1] + FEW)
        self.errors[i], self.kept_errors[i] = errors[:, : self.sizes[i]], errors[:, self.sizes[i] :]
        self._budget.spend_on(errors, 20 * len(matrices), 8 * links.products)
        # This comes last, since another thread takes it for the sign that all is there.
        self.links[i] = links

    def kept_for_cuts(self, i: int) -> int:
        """The box of a layer's neurons can be much larger than the set of values that they take.

        So the kept variables are multiplied out too, unless that is ``dear`` and gains little.
        """
        if i not in self._kept_for_cuts:
            stay = not (self.kept and i)
            if not stay and i in self._dear:
                multiplied = self.walk.reach_on_box(i, 0, self.walk.noisy_before(i))
                later = [j for j in self.walk.noisy_before(i) if j >= self.kept]
                stay = self.walk.reach_on_box(i, self.kept, later) <= _LITTLE * multiplied
            self._kept_for_cuts[i] = self.kept if stay else 0
        return self._kept_for_cuts[i]

    def has_fan_in(self, i: int) -> bool:
        return super().has_fan_in(i) or self._is_own_fan_in(i)

    def _is_own_fan_in(self, i: int) -> bool:
        same_sources = self.kept_for_cuts(i) == self.kept and not self.noisy_for_cuts(i)
        return same_sources and not self._widths[kept_of(i)]

    def _read_fan_in(self, i: int) -> FanIn:
        if not self._is_own_fan_in(i):
            return super()._read_fan_in(i)
        self.prepare(i)
        links = Links.in_order(self.links[i].matrices, self.sizes[i])
        return FanIn(links, self.offsets[i], self.errors[i])

    def ending_at(self, node: int, entries: Tensor) -> MatrixMap:
        """The same map, with ``entries`` ``[batch, count]`` of a node as its outputs."""
        view, walk, last = copy.copy(self), self.walk.ending_at(node, entries), len(self.blocks)
        view.walk, view.offsets = walk, walk.offsets
        view.sources, view.sizes, view.upstream = walk.sources, walk.sizes, walk.upstream
        self.prepare(before := max(walk.upstream[last], default=0))
        view.errors, view.kept_errors = list(self.errors), dict(self.kept_errors)
        view.links = {i: self.links[i] for i in range(before + 1)}
        view._link(last, view._summed(before + 1))
        return view

    def from_outputs(self, weight: Tensor) -> BySource:
        """From coefficients on the outputs, to those on what they are linked to."""
        found = {}
        for key, matrix in self.links[len(self.blocks)].matrices.items():
            found[key] = weight.new_zeros(len(weight), matrix.shape[2], weight.shape[2])
            matrix.add_transposed(weight, found[key])
        return found

    def outputs(self, values: BySource) -> Tensor:
        total = self.offsets[-1][..., None].repeat(1, 1, values[INPUT].shape[2])
        for key, matrix in self.links[len(self.blocks)].matrices.items():
            matrix.add(values[key], total)
        return total

    def _size_of_buffer(self, stop: int) -> int:
        return self._starts[max(self.upstream[stop], default=-1) + 1]

    def _buffer(self, stop: int, like: Tensor) -> Tensor:
        return like.new_empty(len(like), self._size_of_buffer(stop), like.shape[2])

    def _part(self, buffer: Tensor, key: int) -> Tensor:
        return buffer.narrow(1, self._starts[key], self._widths[key])

    def sweep_work(self, stop: int, rows: int) -> float:
        self.prepare(stop)
        links = [self.links[i] for i in (*self.upstream[stop], stop)]
        calls, products = sum(4 + own.calls for own in links), sum(own.products for own in links)
        kept = sum(self._widths[kept_of(i)] for i in self.upstream[stop])
        elements = _ELEMENTS * rows * len(self.unit) * kept
        return work_on(self.unit, calls, elements, (rows + READING_ROWS) * products)

    def width(self, stop: int) -> int:
        kept = sum(self._widths[kept_of(i)] for i in self.upstream[stop])
        return max(self.unit.shape[1], *self.sizes[: stop + 1], kept // 3)

    def backward(
        self, stop: int, objective: Tensor, relax: Relax, added: BySource | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        self.prepare(stop)
        added, buffer = {} if added is None else added, self._buffer(stop, objective).zero_()
        losses = []

        def weight(key: int) -> Tensor:
            part = self._part(buffer, key)
            return part.add_(added.pop(key)) if key in added else part

        if stable := self.links[stop].outputs - self.sizes[stop]:
            objective = F.pad(objective, (0, 0, 0, stable))
        self.links[stop].transposed_times(objective, buffer)
        for i in reversed(self.upstream[stop]):
            if self._widths[kept_of(i)]:
                # The coefficients on x take the place of those on z, next to the kept variables'.
                self._part(buffer, i).copy_(relax(i, weight(i).clone()))
                losses.append(most_lost(weight(kept_of(i)), self.kept_errors[i][..., None]))
                both = buffer.narrow(1, self._starts[i], self.links[i].outputs)
                self.links[i].transposed_times(both, buffer)
            elif self.sizes[i]:
                self.links[i].transposed_times(relax(i, weight(i)), buffer)
        return weight(INPUT), losses

    def forward(self, stop: int, known: BySource, activate: Activate) -> None:
        buffer, blocks = self._buffer(stop, known[INPUT]), self.upstream[stop]
        self._part(buffer, INPUT).copy_(known[INPUT])
        last = max((i for i in blocks if self.sizes[i]), default=INPUT)
        for i in (i for i in blocks if i <= last):
            offsets = self.offsets[i].unsqueeze(2)
            if self._widths[kept_of(i)]:
                both = buffer.narrow(1, self._starts[i], self.links[i].outputs)
                self.links[i].times(buffer, both.zero_())
                x, known[kept_of(i)] = (
                    self._part(buffer, i) + offsets,
                    self._part(buffer, kept_of(i)),
                )
            else:
                x = self.links[i].times(buffer, offsets.repeat(1, 1, buffer.shape[2]))
            if self.sizes[i]:
                self._part(buffer, i).copy_(activate(i, x))
