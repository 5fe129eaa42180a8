"""Properties of small random networks, each a model whose one output has to stay positive."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

import krelu_torch as kr


class Problem(NamedTuple):
    model: nn.Module
    box: kr.Box

    def least(self) -> float:
        """By the MILP, on its word."""
        return float(kr.wrap(self.model, self.box.lower).bounds(self.box, "milp").lower)

    def holds_above(self, threshold: float, timeout: float) -> bool:
        net = kr.wrap(self.model, self.box.lower, threshold=threshold)
        return bool(kr.certify(net, self.box, [1], timeout=timeout, workers=1).certified)


class _Function(nn.Module):
    def __init__(self, function: Callable[..., Tensor], *parts: nn.Module) -> None:
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x, *self.parts)


def _network(*sizes: int) -> nn.Sequential:
    torch.manual_seed(sum(sizes))
    pairs = ((nn.Linear(*pair), nn.ReLU()) for pair in itertools.pairwise(sizes))
    return nn.Sequential(*itertools.chain(*pairs))[:-1]


def _cube(inputs: int) -> kr.Box:
    return kr.Box(-torch.ones(1, inputs), torch.ones(1, inputs))


def monotone(inputs: int, *widths: int) -> Problem:
    """What a step along the first input adds to a network with positive weights."""
    f, first = _network(inputs, *widths, 1), torch.eye(inputs)[0]
    for layer in f[::2]:
        layer.weight.data.abs_()
    model = _Function(lambda z, f: f(z[:, :-1] + z[:, -1:] * first) - f(z[:, :-1]), f)
    return Problem(model, kr.Box(torch.tensor([[-1.0] * inputs + [0]]), torch.ones(1, inputs + 1)))


def equivalent(inputs: int, *widths: int) -> Problem:
    """The difference between a network and a copy with slightly other weights."""
    f = _network(inputs, *widths, 1)
    for parameter in (g := copy.deepcopy(f)).parameters():
        parameter.data += 0.01 * torch.randn_like(parameter)
    return Problem(_Function(lambda x, f, g: f(x) - g(x), f, g), _cube(inputs))


def conjunction(inputs: int, *sizes: int) -> Problem:
    """The largest of several outputs, which are equal at the centre."""
    f = _network(inputs, *sizes)
    f[-1].bias.data -= f(torch.zeros(inputs)).data
    return Problem(_Function(lambda x, f: f(x).amax(1, keepdim=True), f), _cube(inputs))
