"""Tiny networks from all kinds of operations, and a tour of the methods with every cut on."""

import random

import torch
import torch.nn.functional as F
from torch import nn

import krelu_torch as kr
from krelu_torch._solve import tuning
from krelu_torch._solve.cuts import for_search
from krelu_torch._solve.search import scheduler
from tests.support import Apply, ball_points, box_points

WIDTH = 6
HINGES = {
    "relu": F.relu,
    "leaky": F.leaky_relu,
    "abs": torch.abs,
    "clamp": lambda x: x.clamp(-0.5, 1),
    "pool": lambda x: F.max_pool1d(x[:, None], 3, 1, 1)[:, 0],
    "relu, pool": lambda x: F.max_pool1d(x.relu()[:, None], 3, 1, 1)[:, 0],
    "skip": lambda x: x + x.roll(1, 1).relu(),
}
CURVES = {
    "tanh": torch.tanh,
    "gelu": F.gelu,
    "sin": torch.sin,
    "square": lambda x: x * x / 2,
    "product": lambda x: x * x.roll(1, 1) / 2,
    "softmax": lambda x: 3 * x.softmax(1),
    "layer norm": lambda x: F.layer_norm(x, (WIDTH,), eps=0.1),
}


def drawn(seed, dtype=torch.float32):
    """A model with two outputs, a ball around zero, and points ``[count, 1, inputs]`` in it.

    The seeds take turns in a box of hinges, a box with a curve, and an l_2 ball.
    """
    rng, norm = random.Random(seed), 2 if seed % 3 == 2 else "inf"
    torch.manual_seed(seed)
    operations = [rng.choice([*HINGES.values()]) for _ in range(2)]
    if seed % 3 == 1 or seed % 6 == 5:
        operations[rng.randrange(2)] = rng.choice([*CURVES.values()])
    inputs, layers = rng.choice([2, 3]), []
    for size, operation in zip((inputs, WIDTH), operations, strict=True):
        layers += [nn.Linear(size, WIDTH), Apply(operation)]
        layers[-2].weight.data *= 2
    model, center = nn.Sequential(*layers, nn.Linear(WIDTH, 2)), torch.zeros(1, inputs).double()
    points = box_points(center - 1, center + 1, 4000)
    if norm == 2:
        points = ball_points(center, 1, 2, 4000) * (4 * torch.rand(4000, 1, 1)).clamp(max=0.999999)
    return model.to(dtype), kr.Ball(center.to(dtype), 1, norm), points


def force_every_cut(monkeypatch, split_inputs):
    """No trial and no lack of time keeps a kind of cut out of the search."""
    for name in ("LEAST_FOR_CUTS", "LEAST_FOR_SPARSE_CUTS", "LEAST_ROOTS", "LEAST_REMOVED"):
        monkeypatch.setattr(tuning, name, 0)
    for name in ("NEW_SEARCH", "PROBE_FRACTION", "LONGER_PROBE_FRACTION"):
        monkeypatch.setattr(tuning, name, 0)
    monkeypatch.setattr(tuning, "CUT_ROUNDS", 2)
    monkeypatch.setattr(tuning, "FIRST_ROUND", 0.3)
    monkeypatch.setattr(for_search, "paying", lambda ascent, *_: set(ascent.cuts))
    monkeypatch.setattr(
        scheduler, "has_few_inputs", lambda _, region: split_inputs and region.is_box
    )


#: Between them they reach every part of ``_solve`` but the MILP.
METHODS = [kr.Branch(0.5, k=2), kr.KReLU(2, steps=2, lp_neurons=1)]
