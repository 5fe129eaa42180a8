"""Networks that are hard on rounding, and their true ranges in rational arithmetic.

Each begins with one sum of its inputs. The rest is then a piecewise linear function of that one
number, whose corners can all be listed.
"""

import itertools
import math
import random
from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import nn

import krelu_torch as kr

KINDS = ("plain", "scaled", "cancelling", "long", "steep", "clamped")


def exact(tensor):
    return [exact(part) for part in tensor] if tensor.dim() else Fraction(tensor.item())


def linear(weight, bias):
    layer = nn.Linear(weight.shape[1], len(weight), dtype=torch.float64)
    layer.weight.data, layer.bias.data = weight.double(), bias.double()
    return layer


def _body(kind, rng):
    """Layers from one number to one number."""

    def normal(*shape):
        return torch.randn(*shape, dtype=torch.float64)

    if kind == "steep":
        kink, steepness = rng.uniform(-0.3, 0.3), 10 ** rng.uniform(2, 9)
        return [
            linear(torch.tensor([[1.0], [-1.0]]), torch.tensor([-kink, kink])),
            nn.ReLU(),
            linear(torch.full((2, 2), -steepness) * normal(2, 1).abs(), torch.ones(2)),
            nn.ReLU(),
            linear(-normal(1, 2).abs(), normal(1)),
        ]
    if kind == "long":
        weight = normal(1).abs() * torch.ones(1, 600)
        return [linear(weight.T, torch.full((600,), 7.1)), nn.ReLU(), linear(weight, normal(1))]
    widths, layers, scale = [1, rng.randint(2, 5), rng.randint(2, 5), 1], [], 1.0
    for inputs, outputs in itertools.pairwise(widths):
        weight, bias = normal(outputs, inputs), normal(outputs) / 2
        if kind == "scaled":
            factor = 10 ** rng.uniform(
                max(-30, -30 - math.log10(scale)), min(30, 30 - math.log10(scale))
            )
            weight, bias, scale = weight * factor, bias * scale * factor, scale * factor
        activation = nn.ReLU()
        if kind == "clamped":
            limits = rng.choice([(-0.25, 0.5), (-1024.0, 0.125), (0.0, 4096.0)])
            activation = rng.choice([nn.Hardtanh(*limits), nn.LeakyReLU(0.125), nn.LeakyReLU(-3.0)])
        layers += [linear(weight, bias), activation]
    if kind == "cancelling":
        # The first neuron carries a large constant, which the next layer takes off again.
        large = 10 ** rng.uniform(2, 7)
        layers[0].bias.data[0] += large
        layers[2].bias.data -= layers[2].weight.data[:, 0] * large
    return layers[:-1]


@dataclass
class Problem:
    """``model`` has the logits ``(f(x), level)``. ``corners`` has each layer's exact values."""

    model: nn.Sequential
    ball: kr.Ball
    corners: list

    @property
    def least(self):
        return min(values[0] for values in self.corners[-1])

    def with_margin(self, margin):
        """Sets the level so that the true least margin is at most this, by as little as can be."""
        bias, wanted = self.model[-1].bias.data, self.least - Fraction(margin)
        bias[1] = float(wanted)
        if exact(bias[1]) < wanted:
            bias[1] = bias[1].nextafter(torch.tensor(math.inf, dtype=bias.dtype))
        return self.least - exact(bias[1])


def problem(kind, seed, dtype=torch.float32):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    # The search splits one input, and the neurons for sixteen. Their l2 norm is rational.
    inputs, norm = rng.choice([(1, "inf"), (16, "inf"), (16, "inf"), (16, 1), (16, 2)])
    size = rng.uniform(0.5, 1) / {"inf": inputs, 1: 1, 2: 4}[norm]
    first = linear(torch.randn(1, inputs).sign() * size, torch.zeros(1))
    last = linear(torch.tensor([[1.0], [0.0]]), torch.zeros(2))
    model = nn.Sequential(first, *_body(kind, rng), last).to(dtype)
    center, eps = (torch.randn(1, inputs, dtype=torch.float64) / 20), rng.uniform(0.7, 1.3)
    center = center if seed % 3 == 0 else center.to(dtype)
    weights = exact(first.weight[0])
    middle = sum(w * x for w, x in zip(weights, exact(center[0]), strict=True))
    reach = Fraction(eps) * abs(weights[0]) * {"inf": inputs, 1: 1, 2: 4}[norm]
    corners = [[[middle - reach], [middle + reach]]]
    for layer in model[1:]:
        corners.append(_through(layer, corners[-1]))
    return Problem(model, kr.Ball(center, eps, norm), corners)


def _through(layer, points):
    """The corners of a path after a layer, from those before it."""
    if isinstance(layer, nn.Linear):
        rows = list(zip(exact(layer.weight), exact(layer.bias), strict=True))
        return [[sum(map(Fraction.__mul__, row, x)) + bias for row, bias in rows] for x in points]
    if isinstance(layer, nn.Hardtanh):
        knots = Fraction(layer.min_val), Fraction(layer.max_val)
        function = lambda x: min(max(x, knots[0]), knots[1])  # noqa: E731
    else:
        knots, slope = (0,), Fraction(getattr(layer, "negative_slope", 0))
        function = lambda x: x if x > 0 else slope * x  # noqa: E731
    path = [points[0]]
    for start, end in itertools.pairwise(points):
        pairs = list(zip(start, end, strict=True))
        cuts = {(k - a) / (b - a) for a, b in pairs for k in knots if (a - k) * (b - k) < 0}
        path += [[a + cut * (b - a) for a, b in pairs] for cut in [*sorted(cuts), 1]]
    return [[function(x) for x in point] for point in path]


def is_at_most(number, truth):
    """For a float that may be infinite, but not NaN."""
    return number == -math.inf or (math.isfinite(number) and Fraction(number) <= truth)
