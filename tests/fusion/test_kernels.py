"""Kernels against the plain functions that they are made from, and life without a compiler."""

import math
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import krelu_torch as kr
from krelu_torch._base.fusion import fused, gradients, on_cpu, pending
from tests.fusion.launches import by_kernel
from tests.support import dense, residual

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
SPECIAL = torch.tensor([0.0, 1.0, -1.0, 0.5, 1e-42, 3e38, -3e38, math.inf, -math.inf, math.nan])


def exact(a, b, c, number):
    """Operations that torch rounds once each, so that a kernel has to give the same bits."""
    product = a * b
    return (
        product,
        product - c,
        (a + number).clamp(min=b, max=c).relu(),
        torch.maximum(a, b) / torch.minimum(c, a),
        torch.where(a > b, a.sign(), (-a).round()),
        (a - 1e-30).nan_to_num(1, 2, -math.inf).abs(),
    )


def down_the_columns(state, a):
    return state.add_(a).sum(1), state * a


def along_the_rows(state, a):
    return state.add_(a).sum(2), state * a


KERNELS = {function: fused(function) for function in (exact, down_the_columns, along_the_rows)}


def counting():
    """A fresh fused function, and a list that grows each time that it runs in torch."""

    def doubled(x):
        if isinstance(x, torch.Tensor) and len(x) == 1:
            plain.append(time.sleep(0.001))
        return x + x

    plain = []
    return fused(doubled), plain


@pytest.fixture
def cold(tmp_path, monkeypatch):
    monkeypatch.setenv("KRELU_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(pending, "mode", "wait")
    monkeypatch.setattr(pending, "_warned", [])
    return tmp_path / "cache"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_special_value_gives_the_same_bits(dtype):
    values = torch.cat([SPECIAL, torch.randn(9)]).to(dtype)
    a, b, c = (t.contiguous() for t in torch.meshgrid(values, values, values, indexing="ij"))
    found = by_kernel(lambda: KERNELS[exact](a, b, c, 0.1))
    for one, other in zip(found, exact(a, b, c, 0.1), strict=True):
        torch.testing.assert_close(one, other, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("function", [down_the_columns, along_the_rows])
@given(
    shape=st.tuples(st.integers(1, 3), st.sampled_from([1, 7, 300]), st.sampled_from([1, 9, 250])),
    spread=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    threads=st.integers(1, 3),
)
def test_any_layout_and_number_of_threads(function, shape, spread, threads):
    whole = torch.randint(-9, 9, (shape[0], shape[1] + 2, shape[2])).float()
    a = torch.randint(-9, 9, [1 if s else n for s, n in zip(spread, shape, strict=True)]).float()
    expected = function((same := whole.clone())[:, 1:-1], a)
    torch.set_num_threads(threads)
    try:
        found = by_kernel(lambda: KERNELS[function](whole[:, 1:-1], a))
    finally:
        torch.set_num_threads(1)
    assert all(map(torch.equal, (*found, whole), (*expected, same)))


@pytest.mark.parametrize("state", [torch.ones(2, 1, 4), torch.ones(2, 5, 4)])
def test_shapes_that_do_not_fit_are_torchs_error(state):
    with pytest.raises(RuntimeError, match=r"shape|size"):
        KERNELS[along_the_rows](state, torch.ones(2, 3, 4))


@pytest.mark.parametrize("method", ["crown", kr.AlphaCrown(3), kr.KReLUDual(steps=2)], ids=str)
@torch.no_grad()
def test_bounds_are_those_of_the_plain_path(method, monkeypatch):
    def bounds(nudge=0):
        cases = (residual(), (2, 2, 6, 6)), (dense(9, 8, 8, 3, activation=nn.Tanh), (2, 9))
        for model, shape in cases:
            x = torch.rand(shape, generator=torch.Generator().manual_seed(0)).double()
            yield kr.wrap(model.double(), x).bounds(kr.Ball(x * (1 + nudge * 2**-52), 0.1), method)

    monkeypatch.setattr(gradients, "_LEAST_ENTRIES", 0)
    found = by_kernel(lambda: list(bounds()))
    monkeypatch.setattr(pending, "mode", "off")
    plain = list(bounds())
    torch.testing.assert_close(found[0], plain[0], rtol=1e-6, atol=1e-6)
    # Groups of curves have ties, which the last bit of an input decides even on the plain path.
    nudged = (torch.cat([*bounds(nudge)][1]) for nudge in range(12))
    spread = max(float((own - torch.cat(plain[1])).abs().max()) for own in nudged)
    assert spread < (1e-2 if isinstance(method, kr.KReLUDual) else 1e-9)
    torch.testing.assert_close(found[1], plain[1], rtol=1e-6, atol=1e-6 + 3 * spread)


def test_short_work_compiles_nothing_and_long_work_does_not_wait(cold, monkeypatch, tmp_path):
    gate = tmp_path / "gate"
    monkeypatch.setenv("CC", f"sh -c 'until [ -e {gate} ]; do sleep 0.02; done; cc \"$@\"' cc")
    monkeypatch.setattr(pending, "mode", "background")
    (function, plain), x = counting(), torch.ones(1, 2, 3)
    function(x)
    pending._compiler(os.getpid()).submit(int).result(10)
    for _ in range(50):
        function(x)
    assert len(plain) == 51 and not cold.exists()
    gate.touch()
    pending._compiler(os.getpid()).submit(int).result(60)
    assert function(x).sum() == 12 and len(plain) == 51


def test_the_cache_spares_the_compiler_unless_it_is_damaged(cold, monkeypatch):
    x = torch.ones(1, 2, 3)
    counting()[0](x)
    monkeypatch.setenv("CC", "no-such-compiler")
    function, plain = counting()
    assert function(x).sum() == 12 and not plain
    (library,) = cold.glob("*.so")
    half = library.read_bytes()[:4000]
    library.unlink()
    library.write_bytes(half)
    function, plain = counting()
    assert function(x).sum() == 12 and plain


def test_the_callers_modes_do_not_see_the_check(cold):
    class Seen(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.append(function.__name__)
            return function(*args, **(kwargs or {}))

    seen, x = [], torch.ones(1, 2, 3)
    with Seen():
        counting()[0](x)
    assert seen == ["new_empty.default"]


def test_a_cache_that_cannot_be_written(cold):
    cold.write_text("a file is in the way")
    function, plain = counting()
    assert function(torch.ones(1, 2, 3)).sum() == 12 and not plain


@pytest.mark.parametrize("fault", ["compiler", "result"])
def test_a_kernel_that_fails_is_not_used(fault, cold, monkeypatch):
    if fault == "compiler":
        monkeypatch.setenv("CC", "false")
    else:
        monkeypatch.setitem(on_cpu._PRIMITIVES, "add", "{0} != {0} ? 0 : {0} + {1}")
    function, plain = counting()
    with pytest.warns(UserWarning, match="KRELU_KERNELS=off"):
        assert function(torch.ones(1, 2, 3)).sum() == 12 and plain


@pytest.mark.parametrize(
    "command", [["interpret"], ["assemble", "_through_relus", "_on_neurons"]], ids=lambda c: c[0]
)
def test_the_cuda_kernels_without_a_gpu(command):
    pytest.importorskip("triton")
    cache = os.environ["KRELU_CACHE"]
    options = {"TRITON_INTERPRET": str(int(command == ["interpret"])), "TRITON_CACHE_DIR": cache}
    done = subprocess.run(
        [sys.executable, "-m", "tests.fusion.programs", *command],
        env={**os.environ, **options},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert not done.returncode and {"_through_relus", "_on_neurons"} <= set(done.stdout.split()), (
        done
    )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_does_not_wait_for_its_parents_compiler(monkeypatch):
    monkeypatch.setattr(pending, "mode", "background")
    backend = SimpleNamespace(load=bool, build=bool)
    kernel = pending.Pending(backend, bool, wait=False)
    with kernel._locks.setdefault(os.getpid(), threading.Lock()), pending.awaiting_kernels(True):
        if not (child := os.fork()):
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(10)
            os._exit(int(kernel.ready or not kernel._tried))
    assert os.waitpid(child, 0)[1] == 0
