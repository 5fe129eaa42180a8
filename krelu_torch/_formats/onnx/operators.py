"""ONNX operators in torch. Inputs are positional, and attributes are keyword arguments.

So an attribute that is not understood fails to bind, and a value that is not raises
``NotImplementedError``. Shapes and indices are integer tensors on the CPU.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

OPERATORS: dict[str, Callable[..., Any]] = {
    "Abs": lambda x: x.abs(),
    "Add": lambda x, y: x + y,
    "Ceil": lambda x: x.ceil(),
    "Celu": lambda x, *, alpha=1.0: F.celu(x, alpha),
    "Concat": lambda *xs, axis: torch.cat(xs, axis),
    "Cos": lambda x: x.cos(),
    "Div": lambda x, y: x / y if x.is_floating_point() else x.div(y, rounding_mode="trunc"),
    "Dropout": lambda x, *rest, ratio=0.5, seed=0, is_test=1: x,
    "Einsum": lambda *xs, equation: torch.einsum(equation, *xs),
    "Elu": lambda x, *, alpha=1.0: F.elu(x, alpha),
    "Equal": lambda x, y: x == y,
    "Erf": lambda x: x.erf(),
    "Exp": lambda x: x.exp(),
    "Expand": lambda x, shape: x.expand(torch.broadcast_shapes(x.shape, as_list(shape))),
    "Flatten": lambda x, *, axis=1: x.reshape(math.prod(x.shape[:axis]), -1),
    "Floor": lambda x: x.floor(),
    "Gelu": lambda x, *, approximate="none": F.gelu(x, approximate=approximate),
    "GlobalAveragePool": lambda x: x.mean(list(range(2, x.dim())), keepdim=True),
    "GlobalMaxPool": lambda x: x.amax(list(range(2, x.dim())), keepdim=True),
    "HardSigmoid": lambda x, *, alpha=0.2, beta=0.5: (alpha * x + beta).clamp(0, 1),
    "HardSwish": lambda x: F.hardswish(x),
    "Identity": lambda x: x,
    "LeakyRelu": lambda x, *, alpha=0.01: F.leaky_relu(x, alpha),
    "Log": lambda x: x.log(),
    "MatMul": lambda x, y: x @ y,
    "Max": lambda *xs: functools.reduce(torch.maximum, xs),
    "Mean": lambda *xs: functools.reduce(operator.add, xs) / len(xs),
    "Min": lambda *xs: functools.reduce(torch.minimum, xs),
    "Mish": lambda x: F.mish(x),
    "Mul": lambda x, y: x * y,
    "Neg": lambda x: -x,
    "Pow": lambda x, y: x ** (y.item() if y.numel() == 1 else y),
    "Reciprocal": lambda x: x.reciprocal(),
    "Relu": lambda x: x.relu(),
    "Selu": lambda x, *, alpha=1.6732632, gamma=1.050701: gamma * F.elu(x, alpha),
    "Shape": lambda x, *, start=0, end=None: torch.tensor(x.shape[start:end], device="cpu"),
    "Sigmoid": lambda x: x.sigmoid(),
    "Sign": lambda x: x.sign(),
    "Sin": lambda x: x.sin(),
    "Softplus": lambda x: F.softplus(x),
    "Softsign": lambda x: F.softsign(x),
    "Sqrt": lambda x: x.sqrt(),
    "Sub": lambda x, y: x - y,
    "Sum": lambda *xs: functools.reduce(operator.add, xs),
    "Swish": lambda x: F.silu(x),
    "Tanh": lambda x: x.tanh(),
    "Tile": lambda x, repeats: x.repeat(as_list(repeats)),
    "Transpose": lambda x, *, perm=None: x.permute(perm or list(reversed(range(x.dim())))),
    "Where": lambda condition, x, y: torch.where(condition, x, y),
}


def onnx_operator(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def add(function: Callable[..., Any]) -> Callable[..., Any]:
        OPERATORS.update(dict.fromkeys(names, function))
        return function

    return add


def as_list(values: Any) -> list[Any]:
    """What older opsets give as an attribute, and newer ones as an input."""
    if values is None:
        return []
    return values.flatten().tolist() if isinstance(values, Tensor) else list(values)


@onnx_operator("Gemm")
def _gemm(
    a: Tensor,
    b: Tensor,
    c: Tensor | None = None,
    *,
    alpha: float = 1,
    beta: float = 1,
    transA: int = 0,
    transB: int = 0,
    broadcast: int = 1,
) -> Tensor:
    a, weight = a.T if transA else a, b if transB else b.T
    if alpha == beta == 1 and (c is None or c.shape == weight.shape[:1]):
        return F.linear(a, weight, c)
    product = alpha * F.linear(a, weight)
    return product if c is None else product + beta * c


@onnx_operator("Clip")
def _clip(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x if min is None else x.clamp(min=min)
    return x if max is None else x.clamp(max=max)


@onnx_operator("PRelu")
def _prelu(x: Tensor, slope: Tensor) -> Tensor:
    return F.prelu(x.reshape(1, -1), slope.expand(x.shape).flatten()).reshape(x.shape)


@onnx_operator("BatchNormalization")
def _batch_norm(
    x: Tensor,
    scale: Tensor,
    bias: Tensor,
    mean: Tensor,
    variance: Tensor,
    *,
    epsilon: float = 1e-5,
    momentum: float = 0.9,
    spatial: int = 1,
    is_test: int = 1,
    training_mode: int = 0,
) -> Tensor:
    if training_mode or not spatial:
        raise NotImplementedError("it is in training mode; export the model after eval()")
    return F.batch_norm(x, mean.detach(), variance.detach(), scale, bias, eps=epsilon)


def _softmax(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def along(x: Tensor, *, axis: int | None = None, opset: int) -> Tensor:
        if opset >= 13:
            return function(x, -1 if axis is None else axis)
        # Before opset 13 it spans all dimensions from the axis on.
        return function(x.flatten(1 if axis is None else axis), -1).reshape(x.shape)

    return along


def _reduction(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def reduce(
        x: Tensor, axes: Any = None, *, keepdims: int = 1, noop_with_empty_axes: int = 0
    ) -> Tensor:
        if noop_with_empty_axes and not as_list(axes):
            return x
        return function(x, as_list(axes) or list(range(x.dim())), keepdim=bool(keepdims))

    return reduce


OPERATORS.update(Softmax=_softmax(torch.softmax), LogSoftmax=_softmax(torch.log_softmax))
OPERATORS.update(ReduceSum=_reduction(torch.sum), ReduceMean=_reduction(torch.mean))
OPERATORS.update(ReduceMax=_reduction(torch.amax), ReduceMin=_reduction(torch.amin))


@onnx_operator("Cast")
def _cast(x: Tensor, *, to: int, saturate: int = 1) -> Tensor:
    integers = {6: torch.int32, 7: torch.int64, 9: torch.bool}
    if to in integers:
        return x.to(integers[to])
    if to not in (1, 11):
        raise NotImplementedError("it casts to a type other than float, double, int or bool")
    return x if x.is_floating_point() else x.float()


@onnx_operator("ConstantOfShape")
def _constant_of_shape(shape: Tensor, *, value: Tensor | None = None) -> Tensor:
    return (
        (torch.zeros(1, device="cpu") if value is None else value)
        .reshape(())
        .expand(as_list(shape))
    )


@onnx_operator("Reshape")
def _reshape(x: Tensor, shape: Any, *, allowzero: int = 0) -> Tensor:
    sizes = [
        x.shape[i] if size == 0 and not allowzero else size for i, size in enumerate(as_list(shape))
    ]
    return x.reshape(sizes)


@onnx_operator("Squeeze")
def _squeeze(x: Tensor, axes: Any = None) -> Tensor:
    return x.squeeze(as_list(axes)) if as_list(axes) else x.squeeze()


@onnx_operator("Unsqueeze")
def _unsqueeze(x: Tensor, axes: Any) -> Tensor:
    rank = x.dim() + len(as_list(axes))
    for axis in sorted(axis % rank for axis in as_list(axes)):
        x = x.unsqueeze(axis)
    return x


@onnx_operator("Gather")
def _gather(x: Tensor, indices: Tensor, *, axis: int = 0) -> Tensor:
    axis %= x.dim()
    picked = x.index_select(axis, (indices.flatten().long() % x.shape[axis]).to(x.device))
    return picked.reshape((*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]))


@onnx_operator("Slice")
def _slice(x: Tensor, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Tensor:
    count = len(as_list(starts))
    cuts = zip(
        as_list(starts),
        as_list(ends),
        as_list(axes) or range(count),
        as_list(steps) or [1] * count,
        strict=True,
    )
    for start, end, axis, step in cuts:
        x = x.index_select(
            axis,
            torch.tensor(range(x.shape[axis])[start:end:step], dtype=torch.long, device=x.device),
        )
    return x


@onnx_operator("Split")
def _split(
    x: Tensor, split: Any = None, *, axis: int = 0, num_outputs: int = 0, outputs: int
) -> Sequence[Tensor]:
    return x.split(as_list(split) or -(-x.shape[axis] // outputs), axis)


@onnx_operator("Pad")
def _pad(
    x: Tensor, pads: Any, value: Any = None, axes: Any = None, *, mode: str = "constant"
) -> Tensor:
    axes, pads = [axis % x.dim() for axis in as_list(axes)] or list(range(x.dim())), as_list(pads)
    sides = {axis: (pads[i], pads[i + len(axes)]) for i, axis in enumerate(axes)}
    flat = [pad for axis in reversed(range(x.dim())) for pad in sides.get(axis, (0, 0))]
    if not any(flat):
        return x
    if mode == "constant":
        return F.pad(x, flat, value=0.0 if value is None else torch.as_tensor(value).item())
    if any(flat[-4:]):
        raise NotImplementedError(f"{mode} padding of the first two dimensions")
    return F.pad(
        x, flat[:-4], {"reflect": "reflect", "edge": "replicate", "wrap": "circular"}[mode]
    )
