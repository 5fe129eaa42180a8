"""Adam's update (Kingma and Ba, 2015), in place, as a part that a block's kernel can end with."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krelu_torch._base.fusion import fused

# The decay rates are short, as the gradient jumps whenever the minimiser does.
_MOMENTUM, _MEMORY = 0.6, 0.9


class Schedule(NamedTuple):
    """The step size falls geometrically from ``rate``, by the factor ``steps`` in all."""

    steps: int
    rate: float = 0.4

    def cooling(self, step: int) -> float:
        return float(self.steps ** (-step / self.steps))

    def size(self, step: int) -> float:
        unbiased = (1 - _MEMORY ** (step + 1)) ** 0.5 / (1 - _MOMENTUM ** (step + 1))
        return float(self.rate * unbiased * self.cooling(step))


class Adam:
    """The moments of one ascent's variables, and the ``size`` and ``cooling`` of its next step."""

    size: float
    cooling: float
    #: The size of a step that does without moments.
    rate: float

    def __init__(self) -> None:
        self._moments: dict[Hashable, tuple[Tensor, Tensor]] = {}

    def prepare(self, schedule: Schedule, step: int) -> None:
        self.size, self.cooling = schedule.size(step), schedule.cooling(step)
        self.rate = schedule.rate * self.cooling

    def operands(self, owner: Hashable, state: Tensor, pace: float = 1.0) -> tuple[Any, ...]:
        """What ``climb`` takes after the gradient."""
        if first := owner not in self._moments:
            self._moments[owner] = state.new_empty(state.shape), state.new_empty(state.shape)
        return *self._moments[owner], first, self.size * pace

    def move(self, owner: Hashable, state: Tensor, gradient: Tensor) -> None:
        _climb(state, gradient, *self.operands(owner, state))


def climb(
    state: Tensor, gradient: Tensor, mean: Tensor, square: Tensor, first: bool, size: float
) -> Tensor:
    if first:
        mean.copy_(gradient).mul_(1 - _MOMENTUM)
        square.copy_(gradient).mul_(gradient).mul_(1 - _MEMORY)
    else:
        mean.lerp_(gradient, 1 - _MOMENTUM)
        square.mul_(_MEMORY).addcmul_(gradient, gradient, value=1 - _MEMORY)
    return state.addcmul_(mean, torch.rsqrt(square.add_(1e-30)), value=size)


@fused
def _climb(state: Tensor, *operands: Any) -> None:
    climb(state, *operands)
