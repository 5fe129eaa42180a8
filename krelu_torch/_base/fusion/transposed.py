"""The transpose of a layer on the CPU, for rows in which dead neurons have left zeros."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.grad import conv2d_weight

from ..tensors import Pair, wants_gradient
from .checking import compare
from .library import ENTRIES_FOR_THREADS, vector_bytes
from .written import Written

# A thread's terms and its canvases each take about this many bytes, so that they stay in cache.
_WORKING_BYTES = 96 << 10
# With fewer rows and pixels, laying out the weights costs more than it gains.
_LEAST_GROUPS = 128
# Threads share out the rows, in fours.
_ROWS_FOR_A_THREAD = 8


class _Transposer(Written):
    file = "transposed.c"

    def __init__(self, dtype: torch.dtype, wait: bool) -> None:
        self._vector = vector_bytes() // dtype.itemsize
        super().__init__(dtype, wait, f"-ffp-contract=fast -DV={self._vector}")

    def __call__(self, rows: Tensor, weight: Tensor, stride: Pair, pad: Pair, size: Pair) -> Tensor:
        (count, channels, h, w), (_, planes, high, wide) = rows.shape, weight.shape
        vector, item = self._vector, self.dtype.itemsize
        pitch = max((w - 1) * stride[1] + wide, pad[1] + size[1]) * planes
        canvas = max((h - 1) * stride[0] + high, pad[0] + size[0]) * pitch
        if direct := canvas == planes >= 3 * vector:
            # The last panel overlaps the one before it.
            whole, lines = planes // (3 * vector) * 3 * vector, weight.flatten(1)
            places = [*range(0, whole, vector), *range(planes - 3 * vector, planes, vector)]
            parts = [lines[:, :whole], lines[:, -3 * vector :]] if whole < planes else [lines]
        else:
            # A row of the kernel, with all planes, is contiguous on the canvas.
            lines = _padded(weight.permute(0, 2, 3, 1).reshape(channels, high, -1), vector)
            places = [y * pitch + x for y in range(high) for x in range(0, lines.shape[2], vector)]
            parts, places = [_padded(lines.flatten(1), 3 * vector)], [*places, 0, 0]
            canvas = (canvas // vector + 2 | 1) * vector
        panels = torch.cat([part.unflatten(1, (-1, 3 * vector)).transpose(0, 1) for part in parts])
        group = (channels + 1) * (4 * item + 8) + 16
        groups = max(8, _WORKING_BYTES // group // 8 * 8)
        fitting = max(_WORKING_BYTES // (4 * canvas * item), 8 // (h * w))
        quads = max(1, min(groups // (h * w), fitting))
        scratch = groups * group // item + 4 * quads * canvas * (not direct)
        shape = count, channels, h, w, planes, *size, *stride, *pad, direct, canvas, pitch
        result = rows.new_empty(count + -count % 4, planes, *size)
        spare = rows.new_empty(torch.get_num_threads(), scratch)
        tensors = rows.contiguous(), panels.contiguous(), result, spare
        sizes = array("q", [*shape, len(panels), quads, groups, scratch, *places])
        self.library.call(sizes, True, tensors, ())
        return result[:count]

    def check(self) -> None:
        for image, taps, stride, pad in (
            ((4, 3), (7, 3, 4), (2, 1), (1, 0)),
            ((1, 1), (61, 1, 1), (1, 1), (0, 0)),
        ):
            rows, weight = self.random(9, 5, *image), self.random(5, *taps)
            rows[:, 1], rows[8, 2] = 0, math.nan
            expected = F.conv_transpose2d(rows[:8].double(), weight.double(), None, stride, pad)
            found = self(rows, weight, stride, pad, (expected.shape[2], expected.shape[3]))
            compare(
                [found[:8], found[8].sum()], [expected.to(self.dtype), rows[8].sum()], self.file
            )


def _padded(values: Tensor, multiple: int) -> Tensor:
    missing = -values.shape[-1] % multiple
    return F.pad(values, (0, missing)) if missing else values


class _WithGradient(torch.autograd.Function):
    """It waits for the kernel, as ``differentiable`` does."""

    @staticmethod
    def forward(context: Any, plain: Any, rows: Tensor, weight: Tensor, *geometry: Pair) -> Tensor:
        context.save_for_backward(rows, weight)
        context.geometry = geometry[:2]
        # The caller may change the result in place, which autograd forbids for a view.
        return _Transposer.or_else(plain, rows, weight, *geometry, wait=True).detach()

    @staticmethod
    def backward(context: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        (rows, weight), on_rows, on_weight = context.saved_tensors, None, None
        if context.needs_input_grad[1]:
            on_rows = F.conv2d(seed, weight, None, *context.geometry)
        if context.needs_input_grad[2]:
            on_weight = conv2d_weight(seed, weight.shape, rows, *context.geometry)
        return None, on_rows, on_weight, None, None, None


def _pays(rows: Tensor, weight: Tensor) -> bool:
    pixels = rows.shape[2:].numel()
    # A kernel of one tap is a plain matrix product for torch, and would spend its time on canvases.
    if pixels > 1 and weight.shape[2:].numel() == 1:
        return False
    return len(rows) >= max(_ROWS_FOR_A_THREAD * torch.get_num_threads(), _LEAST_GROUPS / pixels)


def skipping_zeros(
    plain: Callable[[], Tensor], rows: Tensor, weight: Tensor, stride: Pair, pad: Pair, size: Pair
) -> Tensor:
    """What ``plain`` gives: the transposed convolution, of ``size`` after ``pad`` is cut off."""
    fits = (rows.dtype, rows.shape[1]) == (weight.dtype, len(weight))
    if not (fits and _pays(rows, weight) and vector_bytes()):
        return plain()
    if wants_gradient((rows, weight)) and rows.is_cpu and rows.numel() >= ENTRIES_FOR_THREADS:
        return _WithGradient.apply(plain, rows, weight, stride, pad, size)
    return _Transposer.or_else(plain, rows, weight, stride, pad, size)
