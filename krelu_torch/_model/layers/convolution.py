"""Convolutions. One-dimensional ones run as two-dimensional ones of height one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import torch.nn.functional as F
from torch import Tensor

from krelu_torch._base.fusion import skipping_zeros
from krelu_torch._base.norms import length
from krelu_torch._base.spectra import convolution_norm
from krelu_torch._base.tensors import Pair

from .affine import in_dtype_of, size_of_constant
from .base import AffineLayer, Roundings
from .kernels import convolve, convolve_transposed, rows_times
from .rows import Rows, Shape

# Kernels work on blocks of channels. Onto fewer than this, going by phase is several times faster.
_CHANNEL_BLOCK = 8


class _Convolution(AffineLayer):
    #: Whether the model has the weights in a higher precision.
    rounded = False
    sums_products = True

    def __init__(
        self,
        weight: Tensor,
        bias: Tensor | None,
        stride: Pair,
        padding: Pair,
        dilation: Pair,
        groups: int,
        output_padding: Pair = (0, 0),
    ) -> None:
        super().__init__()
        self.weight, self.bias, self.groups = weight, bias, groups
        self.stride, self.padding, self.dilation = stride, padding, dilation
        self.output_padding = output_padding

    @property
    def products_per_output(self) -> int:
        return math.prod(self.weight.shape[1:])

    def extra_repr(self) -> str:
        return f"{list(self.weight.shape)}, stride={self.stride}, padding={self.padding}"

    def _apply_kernel(self, images: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        raise NotImplementedError

    def _each(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        result = self._apply_kernel(x.flatten(0, -4), weight, bias)
        return result.reshape(*x.shape[:-3], *result.shape[1:])

    def forward(self, x: Tensor) -> Tensor:
        return self._each(x, *in_dtype_of(x, self.weight, self.bias))

    def without_constant(self, *inputs: Tensor) -> Tensor:
        return self._each(inputs[0], self.weight.to(inputs[0].dtype), None)

    def magnitude(self, *radii: Tensor) -> Tensor:
        return self._each(radii[0], size_of_constant(self.weight, self.rounded), None)

    def rounding_counts(self, *inputs: Tensor) -> Roundings:
        # In the transpose of a strided convolution, each entry meets only some of the taps.
        axes = zip(self.weight.shape[2:], self.stride, self.dilation, strict=True)
        taps = math.prod(-(-size * math.gcd(step, spacing) // step) for size, step, spacing in axes)
        along, against = self.weight[0].numel(), len(self.weight) // self.groups * taps
        constant = None if self.bias is None else self.bias.abs()[:, None, None]
        return Roundings(along + 1, against + 1, 4 * self.rounded, constant)

    def _by_group(self, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel in float64, and the largest ``scale`` of each output channel, by group."""
        scale = scale.reshape(-1, *scale.shape[-3:]).amax((0, 2, 3)).reshape(self.groups, -1)
        return self.weight.detach().cpu().double().unflatten(0, (self.groups, -1)), scale


class BoundedConv2d(_Convolution):
    """A convolution with zero padding. Rows stay patches while they are smaller than the image."""

    def _apply_kernel(self, images: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return convolve(images, weight, bias, self.stride, self.padding, self.dilation, self.groups)

    def operator_norm(self, scale: Tensor, shape: Shape) -> float:
        (kernel, factors), outputs = self._by_group(scale), (scale.shape[-2], scale.shape[-1])
        kernel = kernel * factors[:, :, None, None, None]
        return convolution_norm(kernel, self.stride, self.dilation, outputs)

    def row_norms(self) -> Tensor:
        return length(size_of_constant(self.weight, self.rounded))[:, None, None]

    def _transposed(self, values: Tensor, padding: Pair, extra: Sequence[int]) -> Tensor:
        flat = values.flatten(0, -4)
        options = self.stride, padding, extra, self.groups, self.dilation
        if self.groups > 1 or self.dilation != (1, 1):
            result = convolve_transposed(flat, self.weight, None, *options)
        elif flat.shape[2:] == (1, 1) and not any((*padding, *extra)):
            result = rows_times(flat.flatten(1), self.weight.flatten(1))
            result = result.unflatten(1, self.weight.shape[1:])
        else:
            plain = partial(convolve_transposed, flat, self.weight, None, *options)
            if self.weight.shape[1] < _CHANNEL_BLOCK and self.stride[0] == self.stride[1] > 1:
                plain = partial(self._transposed_by_phase, flat, padding, extra)
            axes = zip(flat.shape[2:], self.weight.shape[2:], *options[:3], strict=True)
            height, width = (
                (n - 1) * step + taps - 2 * pad + more for n, taps, step, pad, more in axes
            )
            result = skipping_zeros(plain, flat, self.weight, self.stride, padding, (height, width))
        return result.reshape(*values.shape[:-3], *result.shape[1:])

    def _transposed_by_phase(self, flat: Tensor, padding: Pair, extra: Sequence[int]) -> Tensor:
        """The transpose as a plain convolution with a channel for each phase of the stride."""
        stride, (outputs, inputs, height, width) = self.stride[0], self.weight.shape
        taps = (-(-height // stride), -(-width // stride))
        weight = F.pad(self.weight, (0, -width % stride, 0, -height % stride))
        weight = weight.reshape(outputs, inputs, taps[0], stride, taps[1], stride)
        weight = weight.permute(1, 3, 5, 0, 2, 4).flip(4, 5).flatten(0, 2)
        result = F.pixel_shuffle(
            convolve(flat, weight, None, (1, 1), (taps[0] - 1, taps[1] - 1), (1, 1), 1), stride
        )
        crop = [-padding[1], extra[1] - padding[1] - -width % stride]
        crop += [-padding[0], extra[0] - padding[0] - -height % stride]
        return F.pad(result, crop) if any(crop) else result

    def pull(self, rows: Rows, shapes: Sequence[Shape]) -> Sequence[Rows]:
        image = (shapes[0][-2], shapes[0][-1])
        if rows.window is not None:
            patches = self._transposed(rows.values, (0, 0), (0, 0))
            return [rows.behind(patches, self.stride, self.padding, image)]
        # The inputs at the far edges that no stride reaches.
        unread = [
            (size + 2 * padding - dilation * (kernel - 1) - 1) % stride
            for size, padding, dilation, kernel, stride in zip(
                image, self.padding, self.dilation, self.weight.shape[2:], self.stride, strict=True
            )
        ]
        return [rows.holding(self._transposed(rows.values, self.padding, unread))]


class BoundedConvTranspose2d(_Convolution):
    """A transposed convolution."""

    def _apply_kernel(self, images: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        options = (self.stride, self.padding, self.output_padding, self.groups, self.dilation)
        return convolve_transposed(images, weight, bias, *options)

    def pull(self, rows: Rows, shapes: Sequence[Shape]) -> Sequence[Rows]:
        values, options = rows.dense().values, (self.stride, self.padding, self.dilation)
        pulled = convolve(values.flatten(0, -4), self.weight, None, *options, self.groups)
        # With a dilation, the output's padding can be longer than a stride.
        pulled = pulled[..., : shapes[0][-2], : shapes[0][-1]]
        return [Rows(pulled.reshape(*values.shape[:2], *shapes[0]), rows.owner)]

    def rounding_counts(self, *inputs: Tensor) -> Roundings:
        counts = super().rounding_counts(*inputs)
        return counts._replace(forward=counts.backward, backward=counts.forward)

    def operator_norm(self, scale: Tensor, shape: Shape) -> float:
        kernel, factors = self._by_group(scale)
        kernel = kernel * factors[:, None, :, None, None]
        return convolution_norm(kernel, self.stride, self.dilation, (shape[-2], shape[-1]))
