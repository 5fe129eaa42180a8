"""What the stored files hold. A user's own classes live here, so that the pickles can name them.

To store what a release writes, run ``python -m tests.stored.examples FOLDER`` with that release.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

import krelu_torch as kr
from tests.support import by_hand, export_onnx


class Arctan(nn.Module):
    def forward(self, x):
        return x.atan()


class Difference(nn.Module):
    def forward(self, x):
        return x.diff()


@kr.register(Arctan)
class BoundedArctan(kr.SmoothActivation):
    bends = (0.0,)

    def forward(self, x):
        return x.atan()


@kr.register(Difference)
class BoundedDifference(kr.AffineLayer):
    def forward(self, x):
        return x.diff()


class EveryLayer(nn.Module):
    """A wrapper stores its layers, so this has one of each class. It takes [batch, 2, 4, 4]."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(
            nn.Conv2d(2, 2, 3, padding=1), nn.BatchNorm2d(2), nn.ReLU(), nn.MaxPool2d(2)
        )
        self.up, self.linear = nn.ConvTranspose2d(2, 1, 2), nn.Linear(9, 4)
        self.own = nn.Sequential(nn.LayerNorm(4), Arctan(), Difference())

    def forward(self, x):
        x = self.linear(self.up(self.stem(x)).flatten(1))
        curves = (F.leaky_relu, F.sigmoid, F.tanh, torch.erf, torch.exp, F.softplus, F.elu, F.gelu)
        curves += (F.silu, F.mish, F.logsigmoid, F.softsign, F.hardswish, torch.sin, torch.cos)
        curves += (torch.floor, torch.sign, lambda y: (y * y + 1).log(), lambda y: y.softmax(1))
        mixed = torch.stack([curve(x) for curve in curves]).mean(0)
        return {"scores": self.own(mixed * x)}


class Picks(nn.Module):
    def __init__(self, columns):
        super().__init__()
        self.columns = columns

    def forward(self, x):
        return x[:, self.columns]


def run():
    """The arguments of ``certify`` behind ``results.jsonl``. Each status but unknown occurs."""
    model = nn.Sequential(
        nn.BatchNorm1d(1), by_hand(([[1]], [0]), ([[0], [1]], [0.5, 0])), nn.Softmax(1)
    )
    x = torch.tensor([[-1.0], [0.25], [1.25], [1.0], [-0.5]])
    net = kr.wrap(model.eval(), x, domain=(0, 1), normalized=(0.5, 0.25))
    return {"net": net, "images": x, "labels": [0, 0, 1, 0, 0], "eps": 0.125}


def run_with_an_array(columns=(0, 1)):
    """Likewise for ``array.jsonl``, whose model has a NumPy array as a constant."""
    x = torch.tensor([[0.9, 0.1, 0.85]])
    return {"net": Picks(np.array(columns)), "images": x, "labels": [0], "eps": 0.1}


def objects(scratch):
    torch.manual_seed(0)
    x, small = torch.rand(2, 2, 4, 4), run()
    net = kr.wrap(EveryLayer().eval(), x, domain=(-9, 9), normalized=(0.5, 0.25), output="scores")
    ball, plain = kr.Ball(x, [1e-5, 2e-5], 2), nn.Sequential(nn.Linear(1, 1), nn.Softplus())
    file = export_onnx(plain, torch.zeros(1, 1), scratch / "net.onnx")
    (scratch / "p.vnnlib").write_text(
        "(declare-const X_0 Real)(declare-const Y_0 Real)(assert (<= 0 X_0 1))(assert (>= Y_0 0))"
    )
    # One image is open, and waits in the metric for its compute.
    metric = kr.CertifiedAccuracy(small["net"], small["eps"], "auto", time_budget=600)
    metric.update(small["images"], small["labels"])
    with torch.no_grad():
        bounds, lines = net.bounds(ball), net.linear_bounds(ball)
    return {
        "net": net,
        "onnx": kr.wrap(kr.load_onnx(file), torch.zeros(1, 1), threshold=0.5, memory_budget=2**24),
        "plain": plain,
        "ball": ball,
        "box": kr.Box(x - 1e-5, x + 1e-5),
        "bounds": bounds,
        "lines": lines,
        "values": values(),
        "report": kr.certify(**small),
        "metric": metric,
        "verification": kr.verify(file, scratch / "p.vnnlib"),
        "error": kr.UnsupportedModelError(["one", "two"]),
    }


def values():
    methods = [kr.IBP(), kr.FastLin(), kr.Crown(), kr.CrownIBP(), kr.AlphaCrown(3), kr.Auto(2)]
    methods += [kr.TriangleLP(refine=True), kr.KReLU(2, 3, lp_neurons=4), kr.KReLUDual(2, 3)]
    methods += [kr.Branch(3, k=2), kr.Milp(4)]
    losses = [kr.MtlIBP(0.2, 2), kr.CcIBP(0.3, 2), kr.Sabr(0.5, 2), kr.EpsSchedule(0.1, 2, 3)]
    return [*methods, *losses, *kr.Status]


def write(folder):
    with tempfile.TemporaryDirectory() as scratch:
        torch.save(objects(Path(scratch)), folder / "objects.pt")
    kr.certify(**run(), out=folder / "results.jsonl")
    kr.certify(**run_with_an_array(), out=folder / "array.jsonl")


if __name__ == "__main__":
    # The pickles have to name this module, and not __main__.
    from tests.stored import examples

    examples.write(Path(sys.argv[1]))
