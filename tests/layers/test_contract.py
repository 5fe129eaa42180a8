"""Every operation keeps one contract under every method."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import krelu_torch as kr
from tests.depth import cases
from tests.support import (
    PROPAGATION,
    Apply,
    assert_contains,
    attacked_points,
    box_points,
    outputs_at,
)

torch.manual_seed(0)
MATRIX, VECTOR, PLANES = (
    torch.randn(5, 5).double(),
    torch.randn(5).double(),
    torch.randn(2, 1, 5).double(),
)


def batch_norm(kind, channels):
    layer = kind(channels)
    layer.running_mean.normal_()
    layer.running_var.uniform_(0.5, 2)
    layer.weight.data.normal_()
    return layer


def affine(layer):
    for parameter in layer.parameters():
        parameter.data.normal_()
    return layer


def prelu():
    layer = nn.PReLU(2)
    layer.weight.data = torch.tensor([-0.7, 1.8])
    return layer


def hooked():
    layer = nn.Linear(5, 5)
    layer.register_forward_pre_hook(lambda module, args: (args[0].tanh(),))
    layer.register_forward_hook(lambda module, args, output: 2 * output - args[0])
    return layer


def aliased_sum(x):
    y = x.relu() * 1
    alias = y
    y += x
    return alias * 2 + y


def write_through_view(x):
    y = x * 1
    y[:, 0].clamp_(min=0)
    flat = y.flatten(1)
    y[:, 1, ::2] = 0.5
    y[..., 1] += x[..., 0]
    return flat


def write_into_constant(x):
    out = torch.zeros(len(x), 3, 5, 5, dtype=x.dtype, device=x.device)
    out[:, 1:] = x
    out += x[:, :1]
    return out


def write_through_data(x):
    y = x * 1
    y.data.clamp_(min=0)
    return y + x


def constant_changed_later(x):
    factor = torch.ones(5, dtype=x.dtype)
    y = x.detach() * factor
    factor += 1
    return y + x * factor


def rows(layer):
    """A one-dimensional module on the flattened image."""
    return Apply(lambda x, inner: inner(x.flatten(2)), layer)


# Each takes [batch, 2, 5, 5].
OPERATIONS = {
    "relu": nn.ReLU(),
    "relu in place": lambda x: F.relu(x * 1, inplace=True),
    "leaky relu": nn.LeakyReLU(0.1),
    "leaky relu steep": lambda x: F.leaky_relu_(x * 1, 2.5),
    "prelu": prelu(),
    "relu6": lambda x: F.relu6(x * 8),
    "hardtanh": nn.Hardtanh(-0.3, 0.4),
    "clamp": lambda x: x.clamp(min=-0.2) + torch.clip(x, max=0.1) + (x * 1).clamp_(-1, 0.5),
    "clamp by tensors": lambda x: x.clamp(VECTOR, VECTOR + 1),
    "abs": lambda x: abs(x) + x.abs(),
    "sigmoid": nn.Sigmoid(),
    "tanh": torch.tanh,
    "softplus": nn.Softplus(),
    "softplus with a jump": nn.Softplus(beta=2, threshold=1),
    "elu": nn.ELU(1.7),
    "selu and celu": lambda x: F.selu(x) + F.celu(x, 0.5),
    "gelu": nn.GELU(),
    "gelu by tanh": nn.GELU("tanh"),
    "silu": nn.SiLU(),
    "hardswish and hardsigmoid": lambda x: F.hardswish(3 * x) + F.hardsigmoid(3 * x),
    "square and exp": lambda x: x**2 + x.erf().exp(),
    "mish and log-sigmoid": lambda x: F.mish(x) + F.logsigmoid(x),
    "sin and cos": lambda x: torch.sin(3 * x) + x.cos(),
    "powers": lambda x: (x / 9) ** 3 + (x.abs() / 9 + 0.5) ** VECTOR.abs().round(decimals=1).to(x),
    "roots and logarithms": lambda x: (x * x + 0.5).sqrt() + x.relu().log1p() + 2 ** x.tanh(),
    "division": lambda x: (
        F.softsign(x) + x / (1 + x.abs()) + 2 / (1 + x.flip(1).abs()) + (x.square() + 1).rsqrt()
    ),
    "where": lambda x: (
        torch.where(MATRIX > 0, x, 0.5).where(VECTOR > 0, -x).masked_fill(PLANES > 0, 2)
    ),
    "floor and sign": lambda x: (3 * x + 0.1).floor() + x.sign() + x.ceil(),
    "glu": lambda x: F.glu(x, 1),
    "max pool": nn.MaxPool2d(2),
    "max pool overlapping": nn.MaxPool2d(3, 2, 1),
    "max pool ceil": nn.MaxPool2d((2, 3), 2, ceil_mode=True),
    "max pool dilated": nn.MaxPool2d(2, 1, 1, dilation=2),
    "max pool 1d": rows(nn.MaxPool1d(4, 3, 1)),
    "adaptive max pool": nn.AdaptiveMaxPool2d((2, 3)),
    "average pool": nn.AvgPool2d(3, 2, 1, ceil_mode=True, count_include_pad=False),
    "average pool divisor": nn.AvgPool2d(2, divisor_override=-3),
    "average pool 1d": rows(nn.AvgPool1d(3)),
    "adaptive average pool": nn.AdaptiveAvgPool2d((3, 2)),
    "max and min": lambda x: torch.max(x, x.flip(1)) - torch.minimum(x[:, :1], 2 * x),
    "max with a constant": lambda x: torch.maximum(VECTOR, x) + x.min(PLANES),
    "max along": lambda x: x.amax((2, 3)) + x.min(dim=3).values.max(2)[0],
    "conv": nn.Conv2d(2, 3, 3, padding=1),
    "conv strided": nn.Conv2d(2, 3, (2, 3), stride=2, padding=(0, 1), bias=False),
    "conv stride past kernel": nn.Conv2d(2, 3, 2, stride=3, padding=2),
    "conv grouped dilated": nn.Conv2d(2, 4, 2, (1, 2), 1, dilation=2, groups=2),
    "conv same": nn.Conv2d(2, 2, (2, 3), padding="same"),
    "conv reflect": nn.Conv2d(2, 2, 3, padding=1, padding_mode="reflect"),
    "conv circular": nn.Conv2d(2, 2, 3, padding=2, padding_mode="circular"),
    "conv 1d": rows(nn.Conv1d(2, 3, 4, 3, 2, padding_mode="replicate")),
    "transposed conv": nn.ConvTranspose2d(2, 2, 3, 2, 1, output_padding=1, groups=2),
    "transposed conv 1d": rows(nn.ConvTranspose1d(2, 1, 2, 2, dilation=2)),
    "pad": lambda x: F.pad(x, (1, -1, 0, 2), value=0.7),
    "upsample nearest": nn.Upsample(scale_factor=1.5),
    "upsample bilinear": nn.Upsample(size=(7, 6), mode="bilinear", align_corners=True),
    "upsample bicubic": nn.Upsample(size=(6, 6), mode="bicubic"),
    "batch norm": batch_norm(nn.BatchNorm2d, 2),
    "batch norm 1d": nn.Sequential(nn.Flatten(), batch_norm(nn.BatchNorm1d, 50)),
    "dropout": nn.Sequential(nn.Dropout(), nn.Dropout2d()),
    "linear on rank 4": nn.Linear(5, 3),
    "products with constants": lambda x: (
        MATRIX.to(x) @ x + x @ MATRIX.to(x) + (x @ VECTOR.to(x))[..., None]
    ),
    "einsum": lambda x: torch.einsum("bcij,jk->bkic", x, MATRIX.to(x)),
    "arithmetic": lambda x: 1 - (x - PLANES) / VECTOR * -2 + torch.sub(-x, x.mT, alpha=3),
    "broadcast": lambda x: x[:, :1, :, :1] + x[:, :, :1] - PLANES,
    "product": lambda x: x * x.mean((2, 3), keepdim=True).sigmoid() + x * x,
    "matrix product": lambda x: x[:, 0] @ x[:, 1],
    "reshapes": lambda x: x.view(x.size(0), -1).reshape(-1, 5, 10).unsqueeze(1).squeeze(1),
    "batch folded in": Apply(lambda x, f: f(x.reshape(-1, 5)).view(len(x), -1), nn.Linear(5, 2)),
    "batch moved": lambda x: x.transpose(0, 2).relu().permute(2, 3, 1, 0).contiguous(),
    "slices": lambda x: x[:, 1, 1:4, ::2] + x[:, 0, [0, 0, 2], :3],
    "split and join": lambda x: torch.stack(torch.cat(x.split([1, 4], 3)[::-1], 3).chunk(2, 1), -1),
    "join with nothing": lambda x: torch.cat([x[:, :0], x], 1),
    "join with an empty branch": lambda x: torch.cat([(2 * x[:, :0]).relu() + 1, x.relu()], 1),
    "sum of nothing": lambda x: x + x[:, :0].relu().sum(1, keepdim=True),
    "join with a constant": lambda x: torch.cat([x, torch.ones_like(x), x], 1),
    "sum and mean": lambda x: x.sum(-1) + x.mean(dim=2) + torch.sum(x, (1, 2))[:, None, :],
    "used twice": Apply(lambda x, f: f(f(x).relu()), nn.Conv2d(2, 2, 3, padding=1)),
    "hooks": hooked(),
    "weight norm": nn.utils.parametrizations.weight_norm(nn.Conv2d(2, 2, 2)),
    "aliased sum": aliased_sum,
    "write through a view": write_through_view,
    "write into a constant": write_into_constant,
    "write through data": write_through_data,
    "constant changed later": constant_changed_later,
    "softmax": nn.Softmax(-1),
    "layer norm": affine(nn.LayerNorm([5, 5])),
    "rms norm": affine(nn.RMSNorm(5, eps=0.01)),
    "group and instance norm": nn.Sequential(affine(nn.GroupNorm(1, 2)), nn.InstanceNorm2d(2)),
    "normalize and variance": lambda x: F.normalize(x, dim=2) + x.std(2, keepdim=True),
    "attention": lambda x: F.scaled_dot_product_attention(x / 4, x.flip(1), x, is_causal=True),
    "recurrent": Apply(lambda x, f: f(x[:, 0, :2])[0], nn.LSTM(5, 2, batch_first=True)),
    "conv 3d": Apply(lambda x, f: f(x[:, None]), nn.Conv3d(1, 2, 2, (1, 2, 1), (1, 0, 1))),
    "log softmax": lambda x: x.flatten(1).log_softmax(1),
}


#: The radius of the ordinary box. Each also gets other centres, points and weights around it.
RADII = cases([0.4], [0.4, 0.03, 1.5, 8])


def boxes(ordinary=0.4):
    """Points, and tiny, ordinary, huge, positive and negative boxes, as one batch."""
    center = torch.randn(6, 2, 5, 5).double()
    radius = torch.tensor([0, 1e-7, ordinary, 1e3, 2, 2]).double().reshape(6, 1, 1, 1)
    center[4], center[5] = 2, -2
    return center - radius, center + radius


def as_model(name):
    operation = OPERATIONS[name]
    return (operation if isinstance(operation, nn.Module) else Apply(operation)).double().eval()


def check(model, methods, radius=0.4):
    lower, upper = boxes(radius)
    net = kr.wrap(model, lower)
    points = torch.cat([box_points(lower, upper, 100), attacked_points(model, lower, upper, 4)])
    outputs = outputs_at(model, points)
    for method in methods:
        with torch.no_grad():
            bounds = net.bounds(kr.Box(lower, upper), method)
        for box in range(len(lower)):
            one = kr.Bounds(bounds.lower[box], bounds.upper[box])
            assert_contains(one, outputs[:, box], 1e-9)
        assert all(side.isfinite().all() for side in bounds)
        for side in bounds:
            torch.testing.assert_close(side[0], outputs[0, 0], atol=1e-8, rtol=1e-8)
        assert (bounds.upper - bounds.lower)[1].max() < 1e-3


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("radius", RADII)
def test_contract(name, radius):
    torch.manual_seed(RADII.index(radius))
    check(as_model(name), PROPAGATION, radius)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("radius", RADII)
def test_contract_inside_a_network(name, radius):
    """Here rows reach the operation as patches, and the dual has neurons on both sides of it."""
    torch.manual_seed(RADII.index(radius))
    inner = as_model(name)
    size = inner(torch.zeros(1, 2, 5, 5).double()).numel()
    before, after = (
        [nn.Conv2d(2, 2, 1), nn.LeakyReLU(0.5)],
        [nn.ReLU(), nn.Flatten(), nn.Linear(size, 2)],
    )
    model = nn.Sequential(*before, inner, *after).double()
    check(model, ["fastlin", "crown", kr.AlphaCrown(steps=2)], radius)


@pytest.mark.parametrize(
    "name", ["relu6", "max pool overlapping", "gelu", "silu", "prelu", "softmax"]
)
def test_intervals_are_exact(name):
    model, center = as_model(name), torch.randn(1, 2, 5, 5).double()
    bounds = kr.wrap(model, center).bounds(kr.Ball(center, 0.5), "ibp")
    steps = torch.linspace(-0.5, 0.5, 2001).double().reshape(-1, 1, 1, 1, 1)
    outputs = outputs_at(
        model, torch.cat([center + steps, box_points(center - 0.5, center + 0.5, 2000)])
    )
    torch.testing.assert_close(bounds.lower, outputs.amin(0), atol=2e-3, rtol=0)
    torch.testing.assert_close(bounds.upper, outputs.amax(0), atol=2e-3, rtol=0)
