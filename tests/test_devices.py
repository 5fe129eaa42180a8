"""Every method on a second device: a stand-in always, and CUDA where there is one."""

import copy
from collections import Counter
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import krelu_torch as kr
from krelu_torch._proof.cuts.sparse import Variables
from krelu_torch._proof.dual.targets import OutputRows
from krelu_torch._solve.ascent.adam import Schedule
from krelu_torch._solve.cuts.fan_in import FanInCuts
from krelu_torch._solve.cuts.separation import Solution
from krelu_torch._solve.cuts.separators import over_inputs
from krelu_torch._solve.cuts.sparse import SparseCuts
from krelu_torch._solve.ladder import ladder, steps
from tests.accelerator import DEVICE, Accelerator, start_lazy
from tests.krelu.test_cuts import relaxed
from tests.support import PROPAGATION, by_hand, dense, residual

METHODS = [
    *PROPAGATION,
    kr.AlphaCrown(2),
    "lp-last",
    "lp-all",
    kr.KReLU(k=2, steps=2),
    kr.KReLUDual(steps=2),
    # Overlapping groups take no steps here: where two coincide, rounding decides the direction.
    kr.KReLUDual(steps=0, groups="margin"),
]


@pytest.fixture(params=[DEVICE, "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    with Accelerator() if request.param == DEVICE else nullcontext():
        yield request.param


def compare(model, x, method, device, norm="inf", eps=0.3):
    labels = model(x).argmax(1)
    expected = kr.wrap(model, x, domain=(0, 1)).margins(kr.Ball(x, eps, norm), labels, method)
    net = kr.wrap(copy.deepcopy(model), x, domain=(0, 1)).to(device)
    found = net.margins(kr.Ball(x.to(device), eps, norm), labels.to(device), method)
    assert found.device.type == device
    torch.testing.assert_close(found.cpu(), expected, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_method(method, device):
    compare(dense(14, 4, 4, 2), torch.rand(1, 14), method, device)


@pytest.mark.parametrize(("method", "norm"), [("crown", "inf"), (kr.AlphaCrown(1), 2)], ids=str)
def test_pytorchs_own_lazy_device(method, norm):
    start_lazy()
    compare(dense(14, 4, 2), torch.rand(1, 14), method, "lazy", norm)


@pytest.mark.parametrize("inputs", [2, 14])
@pytest.mark.parametrize("method", ["milp", "branch"])
def test_exact_methods(method, inputs, device):
    padding = [0] * (inputs - 2)
    model = by_hand(([[1, 1, *padding], [1, -1, *padding]], [0, 0]), ([[-1, -1], [0, 0]], [2.5, 0]))
    report = kr.certify(
        model.to(device), torch.zeros(1, inputs), eps=1, method=method, attack=False, timeout=100
    )
    assert report.decided_by == [method] and 0 < report.margin <= 0.5 + 1e-5


def test_convolutions_pooling_and_balls(device):
    model = nn.Sequential(nn.Upsample(scale_factor=2), nn.AvgPool2d(2), residual())
    compare(model, torch.rand(2, 2, 6, 6), "crown", device, eps=0.05)
    compare(dense(3, 4, 2), torch.rand(2, 3), "crown", device, norm=2)
    compare(residual(), torch.rand(1, 2, 6, 6), kr.AlphaCrown(1), device, norm=2, eps=0.1)


def test_certify_moves_data_and_bounds_refuse_to(device):
    model, x = dense(3, 4, 2), torch.rand(4, 3)
    expected = kr.certify(model, x, eps=0.3, method="crown", attack=False)
    net = kr.wrap(model, x).to(device)
    assert kr.certify(net, x, eps=0.3, method="crown", attack=False).status == expected.status
    with pytest.raises(ValueError, match="device"):
        net.bounds(kr.Ball(x, 0.1))


@pytest.mark.parametrize("method", [*METHODS, "milp", kr.Branch(0.3), kr.KReLUDual(4, 1)], ids=str)
def test_no_tensor_is_made_without_a_device(method):
    model, x, labels = residual(), torch.rand(2, 2, 6, 6), torch.tensor([0, 1])
    with torch.device("meta"):
        net = kr.wrap(model, x)
        assert net.margins(kr.Ball(x, 0.012), labels, method).device.type == "cpu"
        report = kr.certify(net, x, eps=0.1, method=method, timeout=0.15)
    assert not any("failed" in reason for reason in report.reasons.values())


@pytest.mark.parametrize("method", ["crown", kr.AlphaCrown(3), kr.KReLUDual(2, 3)], ids=str)
def test_reads_to_the_host_do_not_grow_with_the_batch(method):
    class Reads(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += function.__name__.startswith(
                ("_local_scalar_dense", "nonzero", "is_nonzero")
            )
            return function(*args, **(kwargs or {}))

    def reads(batch, width):
        x = torch.rand(batch, 5)
        net = kr.wrap(dense(5, width, width, 3), x)
        with Reads() as seen:
            net.bounds(kr.Ball(x, 0.5), method)
        return seen.count

    assert 0 < reads(32, 24) <= reads(2, 8) + 6


class WithoutDouble(TorchFunctionMode):
    """The stand-in as Apple's MPS is."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if (
            isinstance(result, torch.Tensor)
            and result.is_cpu is False
            and result.dtype == torch.float64
        ):
            raise TypeError("this device has no float64")
        return result


@pytest.mark.parametrize("method", ["crown", kr.KReLU(k=2, steps=1)], ids=str)
def test_without_float64_a_close_call_finishes_on_the_cpu(method, tmp_path, monkeypatch):
    def attempt(*args):
        # Both modes hold for one thread only.
        with Accelerator(), WithoutDouble():
            return steps.attempt(*args)

    monkeypatch.setattr(ladder, "attempt", attempt)
    model = by_hand(([[1], [-1]], [0, 0]), ([[-1, -1], [0, 0]], [1, 0]))
    net, x = kr.wrap(model, torch.zeros(1, 1)), torch.zeros(3, 1)
    with Accelerator(), WithoutDouble():
        net.to(DEVICE)
        options = {"method": method, "attack": False, "timeout": 600, "out": tmp_path / "r"}
        report = kr.certify(net, x, eps=[0.5, 1 - 1e-9, 2], **options)
    assert report.certified.tolist() == [True, True, False] and 0 < report.margin[1] <= 1e-9
    assert not [reason for reason in report.reasons.values() if "fail" in reason]


@torch.no_grad()
def test_cuts(device):
    def bound(device):
        model, x = dense(3, 4, 1).to(device), torch.zeros(1, 3, device=device)
        query, problem = relaxed(model, kr.Ball(x, 1))
        variables, size = Variables(problem.relaxation, 0), problem.relaxation.blocks[0].size
        cuts = over_inputs(Solution(variables, variables.upper, -np.ones(size)), np.arange(size))
        problem.use(FanInCuts, [0])
        problem.add(SparseCuts(cuts, np.full(len(cuts), 0.5)))
        ascent = problem.ascent(OutputRows(problem.relaxation, query.open_rows()))
        assert len(cuts) and [type(own) for own in ascent.cuts[0]] == [FanInCuts, SparseCuts]
        return ascent.run(Schedule(1)).dual.plane.least

    torch.testing.assert_close(bound(device).cpu(), bound("cpu"), atol=1e-3, rtol=0)


def test_off_the_cpu_no_convolution_loops_over_its_batch():
    """Without cuDNN, CUDA's convolutions and its unfold do. So more images take no more calls."""

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            name = function.__name__.partition(".")[0]
            looping = name in ("convolution", "convolution_backward", "im2col")
            calls[name] += len(args[0]) if looping else 1
            return function(*args, **(kwargs or {}))

    model, x, counted = residual(), torch.rand(1, 2, 6, 6), []
    expected = kr.wrap(model, x).bounds(kr.Ball(x, 0.1)).lower
    with Accelerator(), torch.no_grad():
        net = kr.wrap(model.to(DEVICE), x.to(DEVICE))
        for count in (4, 4, 32):
            ball, calls = kr.Ball(x.repeat(count, 1, 1, 1).to(DEVICE), 0.1), Counter()
            with Counting():
                lower = net.bounds(ball).lower
            counted.append(calls)
        torch.testing.assert_close(lower.cpu()[-1:], expected, atol=1e-4, rtol=0)
    assert counted[1] == counted[2] and counted[2]["col2im"] > 0


QUESTIONS = {
    "top 2": {"eps": 0.15, "ensure": kr.TopK(2)},
    "within": {"eps": 0.01, "ensure": kr.Within(0.05)},
    "labels": {"eps": 0.01, "ensure": kr.MultiLabel()},
    "function": {"eps": 0.01, "ensure": lambda x, y: ((y < 0.1) | (y[:, :1] > 0)).all(1)},
    "colours": {"perturbation": [kr.Brightness(0.3), kr.Contrast(0.3)]},
    "shapes": {"perturbation": [kr.Blur(0.3, 3), kr.Rotation(2)]},
    "patch": {"perturbation": kr.Patch(2)},
    "pixels": {"eps": 1, "norm": 0},
}


def tiny_classifier():
    model, x = nn.Sequential(nn.Flatten(), dense(9, 5, 4)), torch.rand(2, 1, 3, 3)
    return kr.wrap(model, x, domain=(0, 1)), x


@pytest.mark.parametrize("name", QUESTIONS)
def test_properties_and_perturbations(name, device, steady_clock):
    (net, x), options = tiny_classifier(), {**QUESTIONS[name], "workers": 1}
    expected = kr.certify(net, x, **options)
    assert kr.certify(net.to(device), x, **options).status == expected.status
    assert not expected.reasons


@pytest.mark.parametrize("name", QUESTIONS)
def test_they_make_no_tensor_without_a_device(name, steady_clock):
    net, x = tiny_classifier()
    with torch.device("meta"):
        assert not kr.certify(net, x, **QUESTIONS[name], workers=1).reasons
