import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import krelu_torch as kr
from krelu_torch._layers import smooth
from tests.support import assert_contains, box_points, dense, outputs_at

CURVES = [
    smooth.BoundedSigmoid(),
    smooth.BoundedTanh(),
    smooth.BoundedSoftplus(),
    smooth.BoundedELU(2.0),
    smooth.BoundedGELU(),
    smooth.BoundedGELU("tanh"),
    smooth.BoundedSiLU(),
    smooth.BoundedHardswish(),
]


@pytest.mark.parametrize("curve", CURVES, ids=lambda curve: type(curve).__name__)
@given(start=st.floats(-12, 12), power=st.floats(-8, 3), double=st.booleans())
def test_every_line_holds_and_touches(curve, start, power, double):
    dtype, tolerance = (torch.float64, 1e-9) if double else (torch.float32, 1e-5)
    bounds = kr.Bounds(*torch.tensor([[[start]], [[start + 10**power]]], dtype=dtype))
    x = torch.linspace(bounds.lower.item(), bounds.upper.item(), 20001, dtype=torch.float64)
    y, width = curve(x), 10**power
    for side, fan in zip((1, -1), curve.fans(bounds), strict=True):
        gaps = (side * (y - fan.slope[:, 0].double() * x - fan.offset[:, 0].double())).amin(1)
        assert gaps.min() >= -tolerance * (1 + x.abs().max())
        assert gaps.max() <= 1e-4 * (1 + width)


@pytest.mark.parametrize("activation", [nn.Sigmoid, nn.Tanh, nn.GELU, nn.SiLU, nn.ELU, nn.Softplus])
def test_alpha_crown_improves_smooth_lines(activation):
    model, x = dense(4, 12, 12, 3, activation=activation, gain=3), torch.randn(3, 4)
    net, ball = kr.wrap(model, x), kr.Ball(x, 0.5)
    crown, alpha = net.bounds(ball), net.bounds(ball, "alpha-crown")
    assert_contains(alpha, outputs_at(model, box_points(x - 0.5, x + 0.5, 2000)))
    assert (alpha.upper - alpha.lower).sum() < 0.98 * (crown.upper - crown.lower).sum()
