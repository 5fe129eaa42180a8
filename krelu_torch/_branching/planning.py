"""Decides which bounds deserve a search, and how much of one.

A search's bound rises with the logarithm of its size. So the best plan gives each bound a share of
the time in proportion to its *worth*: what one split gains there, times how much the final bound
gains from that.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._dual.adam import Schedule
from .._dual.ascent import Ascent, bound_columns, rows_at_once
from .._dual.multipliers import Triangles
from .._dual.relaxation import Relaxation

_MOST_PROBED = 128


class Plan:
    """``worth[k]`` is ``[2 * neurons]``, for block k's lower and then its upper bounds.

    ``worth[output]`` is that of each column of ``objective``, whose own weights are ``weight``.
    ``weight[k]`` is how much the final bound gains with each of block k's bounds.
    """

    def __init__(self, relaxation: Relaxation, objective: Tensor, weight: Tensor) -> None:
        self._relaxation = relaxation
        self.weight = [weight.new_zeros(2 * block.size) for block in relaxation.blocks]
        self.worth = {relaxation.output: self._probe(relaxation.output, objective, weight, 6)}
        for k in reversed(range(relaxation.output)):
            own = self.weight[k].nan_to_num(0, 0)
            if relaxation.before(k) and bool((own > 0).any()):
                # The many bounds that hardly matter are not worth looking at.
                ordered, rows = own.sort(descending=True)
                rows = rows[: int((ordered.cumsum(0) < 0.99 * own.sum()).sum()) + 1]
                # In a wide block, each bound that is probed stands for the next few as well.
                stride = -(-len(rows) // _MOST_PROBED)
                sample, probed = (
                    torch.arange(len(rows), device=rows.device) // stride,
                    rows[::stride],
                )
                total = own.new_zeros(len(probed)).index_add_(0, sample, own[rows])
                gains = self._probe(k, bound_columns(relaxation, k, probed), total, 1) / total
                self.worth[k] = torch.zeros_like(own).index_copy(
                    0, rows, (gains[sample] * own[rows]).nan_to_num(0, 0) + 1e-30
                )

    def _probe(self, stop: int, objective: Tensor, weight: Tensor, steps: int) -> Tensor:
        """The columns' worth. Their weight passes on to the bounds that they rest on."""

        def work(rows: slice) -> Tensor:
            part = objective[:, :, rows].contiguous()
            ascent = Ascent(self._relaxation, stop, part).run(Schedule(steps, 0.35))
            gains = [torch.zeros_like(weight[rows])]
            for k, own in ascent.multipliers.items():
                if isinstance(own, Triangles):
                    self.weight[k] += torch.cat(
                        [side[0] @ weight[rows] for side in own.sensitivity()]
                    )
                    gains.append(own.gains()[0].amax(0))
                else:
                    self.weight[k] += (own.weight[0].abs() @ weight[rows]).repeat(2) / 8
            return torch.stack(gains).amax(0) * weight[rows]

        size = rows_at_once(self._relaxation, stop)
        return (
            torch.cat(self._relaxation.budget.pieces(len(weight), size, work)).nan_to_num(0, 0)
            + 1e-30
        )
