import math

import pytest
import torch
from torch import nn

import krelu_torch as kr
from tests.support import dense


@pytest.mark.parametrize(("norm", "dual"), [("inf", 1), (2, 2), (1, math.inf)])
def test_a_linear_model_has_a_known_radius(norm, dual):
    model, x = nn.Linear(5, 2), torch.randn(6, 5)
    truth = (model(x).diff()[:, 0].abs() / model.weight.diff(dim=0).norm(p=dual)).detach()
    lower, upper = kr.certified_radius(model, x, norm=norm, tolerance=1e-3)
    assert (lower <= truth).all() and (truth <= upper + 1e-6).all()
    torch.testing.assert_close(lower, truth, atol=1.1e-3, rtol=0)
    torch.testing.assert_close(upper, truth, atol=2e-3, rtol=0.05)


def test_tighter_methods_prove_larger_radii():
    model, x = dense(4, 8, 8, 2), torch.rand(3, 4)
    labels = model(x).argmax(1)
    labels[0] = 1 - labels[0]
    ibp, crown, exact = (
        kr.certified_radius(model, x, labels, method=m, tolerance=2e-3)
        for m in ("ibp", "crown", "branch")
    )
    assert exact.lower[0] == exact.upper[0] == 0
    assert (ibp.lower[1:] < crown.lower[1:]).all() and (crown.lower <= exact.lower + 2e-3).all()
    assert ((exact.upper - exact.lower) <= 4e-3).all()


def test_a_constant_model_is_never_broken():
    model = nn.Linear(2, 2)
    model.weight.data.zero_()
    lower, upper = kr.certified_radius(model, torch.rand(1, 2))
    assert lower > 1e5 and upper == math.inf
