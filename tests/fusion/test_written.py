"""The hand-written kernels on whole numbers, where torch's results are exact, and the gradients."""

import math
import shutil

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import krelu_torch as kr
from krelu_torch._base.fusion import gradients, pending, stages, tiles, transposed
from krelu_torch._model.layers.rows import Window
from krelu_torch._proof.links.products import Dense
from tests.depth import cases
from tests.fusion.launches import by_kernel

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
DENSE = (1, 1), (1, 1), (1, 1), (0, 0), (0, 0)


def pairs(least, most):
    return st.tuples(st.integers(least, most), st.integers(least, most))


@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 32), (torch.float64, 64)])
def test_transposed_convolutions(dtype, size, monkeypatch):
    monkeypatch.setattr(transposed, "vector_bytes", lambda: size)
    kernel = transposed._Transposer(dtype, True)

    @settings(max_examples=cases(150, 600))
    @given(
        st.integers(1, 40),
        st.sampled_from([1, 3, 17, 600]),
        st.sampled_from([1, 3, 8, 24, 25, 61]),
        st.tuples(pairs(1, 9), pairs(1, 4), pairs(1, 3), pairs(0, 2), pairs(0, 2)) | st.just(DENSE),
        st.integers(1, 3),
    )
    def agrees(count, channels, planes, geometry, threads):
        image, taps, stride, pad, extra = geometry
        rows = torch.randint(-3, 4, (count, channels, *image)).to(dtype)
        rows *= torch.rand(channels, *image) < 0.6
        weight = torch.randint(-3, 4, (channels, planes, *taps)).to(dtype)
        whole = F.pad(F.conv_transpose2d(rows, weight, None, stride), (0, extra[1], 0, extra[0]))
        expected = whole[:, :, pad[0] :, pad[1] :]
        # One row's overflow is no other row's concern.
        rows[0, 0, 0, 0] = math.inf
        torch.set_num_threads(threads)
        try:
            found = kernel(rows, weight, stride, pad, expected.shape[2:])
        finally:
            torch.set_num_threads(1)
        assert torch.equal(found[1:], expected[1:])
        assert any(pad) or not found[0, :, 0, 0].isfinite().any()

    agrees()


@pytest.mark.parametrize(("count", "taps", "used"), [(64, 3, True), (2, 3, False), (64, 1, False)])
def test_few_rows_and_single_taps_are_left_to_torch(count, taps, used):
    rows, weight, side = torch.rand(count, 4, 20, 20), torch.rand(4, 4, taps, taps), 19 + taps
    found = transposed.skipping_zeros(lambda: None, rows, weight, (1, 1), (0, 0), (side, side))
    assert (found is not None) == (used and transposed.vector_bytes() > 0)


@settings(max_examples=cases(100, 1000))
@given(pairs(1, 9), pairs(1, 11), pairs(1, 3), pairs(-3, 12))
def test_patches(image, size, stride, offset):
    images, owner = torch.rand(3, 1, 2, *image), torch.randint(3, (20,))
    window = Window(torch.randint(6, (20, 2)), image, size, stride, offset)

    def patches():
        return window.cut(window.read(images, owner).reshape(20, 1, 2, *size) + 1)

    found = by_kernel(patches)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pending, "mode", "off")
        assert torch.equal(found, patches())


@pytest.mark.parametrize("method", ["crown-ibp", "crown"])
def test_the_gradient_is_that_of_the_plain_path(method, monkeypatch):
    layers = nn.Conv2d(2, 4, 3, 2, 1), nn.ReLU(), nn.Conv2d(4, 4, 3, 1, 1), nn.Tanh()
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(64, 3)).double()
    x = torch.rand(6, 2, 8, 8, dtype=torch.float64, requires_grad=True)
    net = kr.wrap(model, x.detach())

    def gradient(least):
        monkeypatch.setattr(gradients, "_LEAST_ENTRIES", least)
        monkeypatch.setattr(transposed, "ENTRIES_FOR_THREADS", least)
        loss = kr.certified_loss(net, x, [0, 1, 2] * 2, eps=0.1, method=method)
        return torch.autograd.grad(loss, [x, *model.parameters()])

    found = by_kernel(lambda: gradient(1))
    torch.testing.assert_close(found, gradient(math.inf), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 32), (torch.float64, 0)])
def test_tiles(dtype, size, monkeypatch):
    monkeypatch.setattr(tiles, "vector_bytes", lambda: size)
    kernel = tiles._Tiles(dtype, True)

    def lines(count, most, size):
        used = torch.randint(most + 1, (count,), dtype=torch.int32)
        places = torch.rand(count, size).argsort(1)[:, :most].int()
        return tiles.Lines(places, used), torch.arange(most) < used[:, None]

    @settings(max_examples=cases(150, 1000))
    @given(st.integers(1, 9), st.integers(1, 11), st.sampled_from([1, 7, 300]), st.integers(1, 70))
    def agrees(count, height, width, columns):
        (outputs, down), (inputs, across) = lines(count, height, 12), lines(count, width, 310)
        entries = torch.randint(-3, 4, (count, height, width)) * down[..., None] * across[:, None]
        own = tiles.Tiles(entries.to(dtype), torch.randint(2, (count,)).int(), outputs, inputs)
        whole = torch.zeros(2, 12, 310, dtype=dtype)
        for tile, image in enumerate(own.owner.tolist()):
            whole[image, outputs.places[tile, :, None], inputs.places[tile]] += own.entries[tile]
        for matrix, product in ((whole, own), (whole.mT, own.transposed())):
            x = torch.randint(-3, 4, (2, matrix.shape[2], columns)).to(dtype)
            x[:, :, : columns // 2] *= count % 2
            # The result lies within a larger buffer, whose other lines have to stay as they are.
            buffer = torch.randint(-3, 4, (2, matrix.shape[1] + 2, columns)).to(dtype)
            expected = buffer + F.pad(matrix @ x, (0, 0, 1, 1))
            assert torch.equal(
                tiles._gathered(product, x, buffer[:, 1:-1].clone()), expected[:, 1:-1]
            )
            torch.set_num_threads(1 + height % 3)
            try:
                with monkeypatch.context() as patch:
                    patch.setattr(tiles, "ENTRIES_FOR_THREADS", 0)
                    kernel(x, buffer[:, 1:-1], product.entries, product)
            finally:
                torch.set_num_threads(1)
            assert torch.equal(buffer, expected)

    agrees()


@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 32), (torch.float64, 0)])
def test_stages(dtype, size, monkeypatch):
    monkeypatch.setattr(stages, "vector_bytes", lambda: size)
    monkeypatch.setattr(stages, "_MOST_NUMBERS", 300)
    kernel = stages._Stages(dtype, True)

    def small(*shape):
        return torch.randint(-2, 3, shape).to(dtype)

    @settings(max_examples=cases(60, 400))
    @given(st.lists(st.integers(1, 40), min_size=1, max_size=4), st.integers(1, 20), st.booleans())
    def agrees(sizes, count, keep):
        matrices = {(i, j): small(sizes[i], sizes[j]) for i in range(len(sizes)) for j in range(i)}
        chain = [
            stages.Stage(
                small(2, n, 4),
                torch.rand(2, n) < 0.7,
                {j: Dense(matrices[i, j][None]).as_tiles() for j in range(i)},
            )
            for i, n in enumerate(sizes)
        ]
        entering = {
            i: stages.Entering(small(count, 3, 2), torch.randint(-1, sizes[i], (count, 2)))
            for i in {len(sizes) - 1, count % len(sizes)}
        }
        owner = torch.randint(2, (count,)).sort().values
        images = owner.repeat_interleave(3)
        weights, losses = [torch.zeros(3 * count, n + 1, dtype=dtype) for n in sizes], 0
        for i, (values, lines) in entering.items():
            lines = lines.repeat_interleave(3, 0) % (sizes[i] + 1)
            weights[i].scatter_add_(1, lines, values.flatten(0, 1))
        for i, (table, live, _) in reversed([*enumerate(chain)]):
            own, table = weights[i][:, :-1], table[images]
            losses = losses + (own.abs()[..., None] * table[..., 2:]).sum(1).T
            own = own * table[..., 0] - own.abs() * table[..., 1]
            for j in range(i):
                weights[j][:, :-1] += (own * live[images]) @ matrices[i, j] * chain[j].live[images]
        torch.set_num_threads(1 + count % 3)
        try:
            for run in (lambda plain, *args: plain(), lambda plain, *args: kernel(*args)):
                monkeypatch.setattr(stages._Stages, "or_else", run)
                found = stages.through_stages(chain, entering, owner, keep)
                assert torch.equal(found[0], losses)
                assert torch.equal(found[1], own[:, : sizes[0] * keep])
        finally:
            torch.set_num_threads(1)

    agrees()
