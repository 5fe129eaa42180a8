import math
import shutil

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import krelu_torch as kr
from krelu_torch._api.wrapper import captured
from krelu_torch._base.fusion import pending, transposed
from krelu_torch._base.resources import Budget
from krelu_torch._model.layers.affine import BoundedLinear
from krelu_torch._model.layers.rows import Rows
from krelu_torch._proof.crown import relevance
from krelu_torch._proof.crown.neurons import neuron_deviations
from krelu_torch._proof.crown.passes import Effort, Propagation
from tests.depth import cases
from tests.support import (
    PROPAGATION,
    Apply,
    assert_contains,
    ball_points,
    box_points,
    dense,
    outputs_at,
    query_of,
    residual,
    spying,
    zoo,
)

NORMS = [1, 1.5, 2, 7, "inf"]


@given(
    sizes=st.lists(st.integers(1, 7), min_size=2, max_size=5),
    seed=st.integers(0, 999),
    eps=st.floats(0, 2),
    norm=st.sampled_from(NORMS),
    cut=st.booleans(),
)
def test_bounds_hold_on_random_networks(sizes, seed, eps, norm, cut):
    model = dense(*sizes, seed=seed)
    x = torch.rand(3, sizes[0]).mul(1.4).sub(0.2).clamp(0, 1)
    net, points = kr.wrap(model, x, domain=(0, 1) if cut else None), ball_points(x, eps, norm)
    outputs = outputs_at(model, points.clamp(0, 1) if cut else points)
    for method in [*PROPAGATION, kr.AlphaCrown(5), kr.KReLUDual(steps=5)]:
        assert_contains(net.bounds(kr.Ball(x, eps, norm), method), outputs)


@settings(max_examples=cases(15, 60))
@given(
    layers=st.lists(
        st.tuples(st.integers(1, 3), st.integers(1, 2), st.integers(0, 2), st.integers(1, 2)),
        min_size=2,
        max_size=3,
    ),
    norm=st.sampled_from([2, "inf"]),
)
def test_patches_give_what_matrices_give(layers, norm):
    torch.manual_seed(0)
    x = torch.rand(2, 2, 13, 14).double()
    convolutions, matrices, shape = [], [nn.Flatten()], x.shape[1:]
    for kernel, stride, padding, dilation in layers:
        kernel = min(kernel, 1 + (shape[1] - 1) // dilation)
        layer = nn.Conv2d(shape[0], 1, kernel, stride, padding, dilation).double()
        units = torch.eye(math.prod(shape)).double().reshape(-1, *shape)
        bias = layer(0 * units[:1]).detach()
        linear = nn.Linear(1, 1)
        linear.weight.data, linear.bias.data = (
            (layer(units).detach() - bias).flatten(1).T,
            bias.flatten(),
        )
        convolutions += [layer, nn.ReLU()]
        matrices += [linear, nn.ReLU()]
        shape = bias.shape[1:]
    nets = [
        kr.wrap(nn.Sequential(*layers), x, domain=(0, 1)) for layers in (convolutions, matrices)
    ]
    with spying(Rows, "behind") as as_patches:
        ours, theirs = (net.layer_bounds(kr.Ball(x, 0.3, norm)).values() for net in nets)
    for one, other in zip(ours, theirs, strict=True):
        torch.testing.assert_close([side.flatten(1) for side in one], list(other))
    # Only a case in which rows passed a convolution as patches counts as an example.
    assume(as_patches.called)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("method", PROPAGATION)
def test_a_linear_model_gets_the_dual_norm(norm, method):
    model, x, eps = nn.Linear(6, 3), torch.randn(2, 6), torch.tensor([0.1, 0.7])
    dual = {1: math.inf, "inf": 1}.get(norm) or norm / (norm - 1)
    lower = kr.wrap(model, x).bounds(kr.Ball(x, eps, norm), method).lower
    torch.testing.assert_close(lower, model(x) - eps[:, None] * model.weight.norm(p=dual, dim=1))


@pytest.mark.parametrize("norm", [1, 2, 3])
def test_a_ball_cut_by_the_domain_is_solved_exactly(norm):
    import cvxpy as cp

    model, x = nn.Linear(8, 1, bias=False).double(), torch.rand(1, 8).double()
    x[0, :2] = torch.tensor([0, 1])
    v = cp.Variable(8, bounds=[0, 1])
    cost = cp.Minimize(model.weight.detach().numpy()[0] @ v)
    truth = cp.Problem(cost, [cp.pnorm(v - x[0].numpy(), norm) <= 0.8]).solve()
    lower = kr.wrap(model, x, domain=(0, 1)).bounds(kr.Ball(x, 0.8, norm)).lower
    assert lower.item() == pytest.approx(truth, abs=1e-5)


@pytest.mark.parametrize("norm", [1, 2, 3])
def test_a_cut_ball_of_normalised_inputs_is_the_one_in_pixels(norm):
    model, pixels = nn.Linear(8, 4).double(), torch.rand(3, 8).double()
    std = torch.logspace(-1, 1, 8).double()
    in_pixels = kr.wrap(Apply(lambda x, f: f(x / std), model), pixels, domain=(0, 1))
    normalised = kr.wrap(model, pixels / std, domain=(0, 1), normalized=(0, std))
    torch.testing.assert_close(
        normalised.bounds(kr.Ball(pixels / std, 0.8, norm)),
        in_pixels.bounds(kr.Ball(pixels, 0.8, norm)),
    )


@pytest.mark.parametrize(
    "method", [*PROPAGATION, "alpha-crown", kr.KReLU(2, 5), kr.Branch(0.2)], ids=str
)
def test_specs_layers_and_linear_bounds(method):
    model, x, spec = dense(4, 8, 8, 3), torch.randn(2, 4), torch.randn(2, 5, 3)
    net, box = kr.wrap(model, x), kr.Box(x - 0.3, x + 0.2)
    points = box_points(box.lower, box.upper)
    outputs = outputs_at(model, points)
    assert_contains(net.bounds(box, method, spec), torch.einsum("brc,pbc->pbr", spec, outputs))
    assert_contains(net.bounds(box, method, spec[0]), outputs @ spec[0].T)
    layers = net.layer_bounds(box, method)
    assert list(layers) == ["1", "3"]
    for name, bounds in layers.items():
        assert_contains(bounds, outputs_at(model[: int(name)], points))
    lines = net.linear_bounds(box, method)
    assert (
        torch.einsum("bci,pbi->pbc", lines.lower_weight, points) + lines.lower_bias
        <= outputs + 1e-5
    ).all()
    assert (
        torch.einsum("bci,pbi->pbc", lines.upper_weight, points) + lines.upper_bias
        >= outputs - 1e-5
    ).all()


@pytest.mark.parametrize("method", PROPAGATION)
@pytest.mark.parametrize("kind", ["residual", "tanh"])
def test_gradients(method, kind):
    model = (residual() if kind == "residual" else dense(3, 4, 4, 3, activation=nn.Tanh)).double()
    x = torch.rand(2, *((2, 6, 6) if kind == "residual" else (3,))).double()
    net = kr.wrap(model, x)

    def bounds(*parameters):
        return net.bounds(kr.Ball(x, 0.1), method).lower

    assert torch.autograd.gradcheck(bounds, list(model.parameters()), fast_mode=True)


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_leaving_out_dead_neurons_changes_nothing(monkeypatch):
    """With gradients, no neuron is left out."""
    if not transposed.vector_bytes():
        pytest.skip("the kernel that leaves them out is not written for this processor")
    monkeypatch.setattr(pending, "mode", "wait")
    model, x = dense(300, 20, 60, 60, 3), torch.rand(8, 300)
    model[0].bias.data[:10] = -50
    net, ball = kr.wrap(model, x), kr.Ball(x, 0.05)
    expected = net.bounds(ball)
    with torch.no_grad(), spying(transposed._Transposer, "__call__") as kernel:
        torch.testing.assert_close(net.bounds(ball), expected, atol=1e-4, rtol=1e-4)
    assert any(call.args[2].shape == (20, 300, 1, 1) for call in kernel.call_args_list)


@pytest.mark.filterwarnings("ignore:Initializing zero-element tensors")
def test_a_branch_pruned_to_nothing_adds_its_bias_of_the_moment():
    branch, x = nn.Sequential(nn.Linear(3, 0), nn.ReLU(), nn.Linear(0, 3)), torch.rand(2, 3)
    model = nn.Sequential(Apply(lambda x, f: x + f(x), branch), dense(3, 8, 2))
    net, ball = kr.wrap(model, x), kr.Ball(x, 0.3)
    nn.init.normal_(branch[2].bias)
    outputs = outputs_at(model, ball_points(x, 0.3, "inf"))
    for method in [*PROPAGATION, kr.AlphaCrown(5), kr.KReLUDual(steps=5)]:
        assert_contains(net.bounds(ball, method), outputs)


@pytest.mark.filterwarnings("ignore:Initializing zero-element tensors")
@pytest.mark.parametrize("by_matmul", [False, True])
def test_a_pruned_branch_between_two_relus_has_bounds_on_an_l2_ball(by_matmul):
    branch, x = nn.Sequential(nn.Linear(8, 0), nn.ReLU(), nn.Linear(0, 8)), torch.rand(2, 3)
    nn.init.normal_(branch[2].bias)
    joined = Apply(lambda x, f: x + (f[:2](x) @ f[2].weight.T if by_matmul else f(x)), branch)
    model = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), joined, dense(8, 8, 2))
    bounds = kr.wrap(model, x).bounds(kr.Ball(x, 1.0, norm=2), kr.AlphaCrown(5))
    assert_contains(bounds, outputs_at(model, ball_points(x, 1.0, 2)))


def test_overflow_gives_no_bound_and_no_nan():
    model, x = dense(3, 8, 8, 8, 2, gain=1e12), torch.rand(2, 3)
    for method in [*PROPAGATION, "alpha-crown", "krelu-dual"]:
        margins = kr.wrap(model, x * 0).margins(kr.Ball(x, 1e20), [0, 0], method)
        assert (margins[:, 1] == -math.inf).all()


def test_a_tiny_ball_is_not_a_point():
    model = nn.Linear(1, 1)
    model.weight.data.fill_(2.0**30)
    model.bias.data.fill_(-(2.0**29))
    x = torch.tensor([[0.5]])
    assert kr.wrap(model, x).bounds(kr.Ball(x, 1e-9)).lower.item() <= -1


@pytest.mark.parametrize("method", ["ibp", "crown", kr.AlphaCrown(3)], ids=str)
def test_the_memory_budget_changes_nothing(method):
    model, x = residual().double(), torch.rand(3, 2, 6, 6).double()
    small, large = (kr.wrap(model, x, memory_budget=size) for size in (100_000, 1 << 30))
    found, pulls = [], []
    for net in (small, large):
        with spying(BoundedLinear, "pull_units") as pull:
            found.append(net.bounds(kr.Ball(x, 0.1), method))
        pulls.append(pull.call_count)
    torch.testing.assert_close(*found, atol=1e-3, rtol=0)
    assert pulls[0] > pulls[1], "the small budget did not split the work"


def test_gradients_are_the_same_when_pieces_are_recomputed_to_save_memory():
    model, x = residual().double(), torch.rand(2, 2, 6, 6).double()

    def gradients(memory):
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: kept.append(t.numel()) or t, lambda t: t
        ):
            lower = kr.wrap(model, x, memory_budget=memory).bounds(kr.Ball(x, 0.1)).lower
        return torch.autograd.grad(lower.sum(), list(model.parameters())), sum(kept)

    (small, kept_small), (large, kept_large) = gradients(300_000), gradients(1 << 30)
    torch.testing.assert_close(small, large)
    assert kept_small < kept_large / 2


def test_out_of_memory_is_retried_in_smaller_pieces(monkeypatch):
    model, x, refused = dense(4, 30, 30, 30, 3), torch.rand(6, 4), []
    net = kr.wrap(model, x)
    expected, pull = net.bounds(kr.Ball(x, 0.3)), BoundedLinear.pull

    def cramped(self, rows, shapes):
        if rows.values.numel() > 500:
            refused.append(rows.values.numel())
            raise torch.OutOfMemoryError("CUDA out of memory")
        return pull(self, rows, shapes)

    monkeypatch.setattr(BoundedLinear, "pull", cramped)
    torch.testing.assert_close(net.bounds(kr.Ball(x, 0.3)), expected)
    assert refused


@pytest.mark.parametrize("method", ["ibp", "crown"])
def test_many_classes_need_no_square_tensor(method):
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    x = torch.rand(1, 4)
    net = kr.wrap(dense(4, 8, 1000), x)
    with Watch():
        net.margins(kr.Ball(x, 0.1), [7], method)
    assert max(sizes) < 20_000


CASES = "1x20 6x100 9x200 convsmall cnn_a_adv".split(), "convsmall cnn_a_mix resnet2b".split()


@pytest.mark.parametrize(
    "case", [f"mnist_{n}" for n in CASES[0]] + [f"cifar_{n}" for n in CASES[1]]
)
def test_reference_results(case):
    model, images, labels, eps = zoo().load(case)
    reference = np.load(zoo().DATA / "reference" / f"{case}.npz")
    for dtype in (torch.float32, torch.float64):
        net = kr.wrap(model.to(dtype), images[:1], domain=(0, 1))
        for method in ("ibp", "crown"):
            with torch.no_grad():
                ours = net.margins(kr.Ball(images[:4], eps), labels[:4], method).numpy()
            assert (ours <= reference["attack"][:4] + 1e-4).all()
            ours, theirs = ours[ours < np.inf], reference[method][:4][ours < np.inf]
            looser = (theirs - ours) / (1 + np.abs(theirs))
            # The reference has no error terms, and a deep network amplifies those of float32.
            assert looser.max() < 1e-3 if dtype == torch.float64 else np.median(looser) < 1e-2


@given(seed=st.integers(0, 10**6), eps=st.sampled_from([0.003, 0.03, 0.3]))
@torch.no_grad()
def test_a_row_also_bounds_the_far_side(seed, eps):
    model, x = dense(2, 8, 8, 8, 1, seed=seed).double(), torch.rand(1, 2).double()
    model[3] = [nn.ReLU(), nn.Tanh(), nn.LeakyReLU(-0.5)][seed % 3]
    with captured(kr.wrap(model, x)) as network:
        graph, region = network.graph(), network.inputs(kr.Ball(x, eps))
    linear = Propagation(graph, region, Budget()).run(Effort.UNSTABLE).linear
    node = graph.source(max(graph.activations))
    near, far = neuron_deviations(
        linear, node, torch.ones(1, 2, 1, 8, dtype=torch.bool), Budget(), both_sides=True
    )
    lower, upper = linear.neuron_bounds(node, far.flip(1))
    values = model[:5](x + eps * torch.cartesian_prod(*[torch.linspace(-1, 1, 41).double()] * 2))
    assert (lower <= values).all() and (values <= upper).all()
    if seed % 3 != 1 and not any(envelope.spread.any() for envelope in linear.envelopes.values()):
        torch.testing.assert_close(far.flip(1), near, atol=1e-9, rtol=0)


@pytest.mark.parametrize("center", [-0.5, 0.5])
@torch.no_grad()
def test_the_far_side_is_reached_where_the_lines_are_furthest_apart(center):
    """The lower line has slope 0 or 1, and at one end the ReLU is on the upper line."""
    model, x = nn.Sequential(nn.ReLU(), nn.ReLU()), torch.tensor([[center]]).double()
    with captured(kr.wrap(model, x)) as network:
        graph, region = network.graph(), network.inputs(kr.Ball(x, 1))
    linear = Propagation(graph, region, Budget()).run(Effort.UNSTABLE).linear
    wanted = torch.ones(1, 2, 1, 1, dtype=torch.bool)
    _, far = neuron_deviations(linear, 1, wanted, Budget(), both_sides=True)
    lower, upper = linear.neuron_bounds(1, far.flip(1))
    assert -math.inf < lower.item() <= 0 and center + 1 <= upper.item() < math.inf


@torch.no_grad()
def test_neurons_outside_the_receptive_field_are_skipped(monkeypatch):
    torch.manual_seed(0)
    layers = [layer for _ in range(3) for layer in (nn.Conv2d(2, 2, 3, padding=1), nn.ReLU())]
    model, x = nn.Sequential(*layers, Apply(lambda y: y[:, :, 5, 5])), torch.randn(1, 2, 12, 12)
    net = kr.wrap(model, x)
    everywhere = net.bounds(kr.Ball(x, 0.3))
    monkeypatch.setattr(relevance, "_LEAST_NEURONS", 0)
    masks = relevance.relevant_inputs(query_of(net, kr.Ball(x, 0.3)).graph, x)
    assert [int(masks[node].sum()) for node in sorted(masks)] == [50, 18, 2]
    torch.testing.assert_close(net.bounds(kr.Ball(x, 0.3)), everywhere)
