"""Checks and conversions for what users pass in."""

from __future__ import annotations

import contextlib
import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .errors import printable, warn


def as_tensor(value: Any, name: str) -> Tensor:
    """From a tensor, an array, a DataFrame, a number or nested lists. Floats lose no digits."""
    if isinstance(value, Tensor):
        # A subclass, such as torchvision's Image, would go on into the model's operations.
        plain = type(value).__torch_function__ is nn.Parameter.__torch_function__
        return value if plain or type(value) is Tensor else value.as_subclass(Tensor)
    if hasattr(value, "columns") and hasattr(value, "__array__"):
        return _from_frame(value, name)
    try:
        array = np.array(value, order="C")
        if array.dtype == object and array.size and isinstance(array.flat[0], numbers.Number):
            array = array.astype(np.float64)
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor, a NumPy array or numbers, not {_described(value)}"
        ) from error


def _described(value: Any) -> str:
    with contextlib.suppress(TypeError, ValueError, RuntimeError, IndexError):
        if not isinstance(value, str) and isinstance(first := np.array(value).flat[0], str):
            return f"text such as {first[:30]!s}; turn it into the numbers that the model knows"
    return type(value).__name__


def _from_frame(frame: Any, name: str) -> Tensor:
    with contextlib.suppress(TypeError, ValueError):
        return torch.from_numpy(np.array(frame, np.float64, order="C"))
    for column in frame.columns:
        try:
            np.array(frame[column], np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"the column {column!r} of {name} is not all numbers ({printable(error)}); encode "
                "it as in training, or drop it"
            ) from error
    raise TypeError(f"the columns of {name} are not all numbers")


def columns_of(value: Any) -> tuple[str, ...] | None:
    """The columns of a DataFrame or the index of a Series, if all of them are strings."""
    names = getattr(value, "columns", getattr(value, "index", ()))
    columns = () if callable(names) else tuple(names)
    return columns if columns and all(isinstance(column, str) for column in columns) else None


def owned(tensor: Tensor) -> Tensor:
    """A copy, since the user may go on to refill their tensor. One that is learnt stays live."""
    return tensor if tensor.requires_grad else tensor.clone()


def as_example(value: Any) -> Tensor:
    """A batch that stands for the inputs' shape, dtype and device. Its values may be anything."""
    example = _as_batch(value, "example")
    if not len(example):
        raise ValueError("example is an empty batch; pass at least one input, as in images[:1]")
    return example


def as_inputs(value: Any, name: str) -> Tensor:
    """A batch of finite floating-point inputs."""
    inputs = _as_batch(value, name)
    if not bool((inputs.detach() * 0).sum() == 0):
        raise ValueError(f"{name} must be finite, but holds NaN or infinity; check the data")
    return inputs


def _as_batch(value: Any, name: str) -> Tensor:
    inputs = as_tensor(value, name)
    if not inputs.is_floating_point():
        advice = (
            "and divide pixels in 0..255 by 255 if the model was trained on 0..1"
            if inputs.dtype == torch.uint8
            else "scaled as in training. Token ids and other indices cannot change by a little: "
            "wrap the part of the model after its embedding, and pass the embedded vectors"
        )
        raise TypeError(
            f"{name} must be floating point, not {inputs.dtype}. Convert with .float(), {advice}."
        )
    if inputs.is_meta:
        raise ValueError(f"{name} must hold values, but the device is meta; use the model's device")
    if inputs.dim() == 0:
        raise ValueError(f"{name} must be a batch, with one input along its first dimension")
    return inputs


def as_norm(norm: Any) -> float:
    try:
        p = float(norm)
    except (TypeError, ValueError):
        p = math.nan
    if not (p >= 1 or (p == 0 and norm is not False)):
        raise ValueError(f'norm must be "inf", 0 or a number of at least 1, not {norm!r}')
    return p


def as_eps(eps: Any) -> Tensor:
    """Radii of any shape. A single one is a scalar."""
    radii = as_tensor(eps, "eps")
    radii = radii if radii.is_floating_point() else radii.double()
    if not bool(((radii >= 0) & (radii < math.inf)).all()):
        raise ValueError(f"eps must be finite and not negative or NaN, but is {eps}")
    return owned(radii.reshape(()) if radii.numel() == 1 else radii)


def eps_for(radii: Tensor, count: int | None, shape: tuple[int, ...], norm: float) -> Tensor:
    """``radii`` for ``count`` inputs of this ``shape``, in the one way that they can be read.

    That is a scalar, ``[count]``, or a tensor with as many dimensions as the batch.
    """
    if not norm and not bool((radii == radii.round()).all()):
        raise ValueError("under norm=0, eps counts the pixels that may change; pass a whole number")
    if not radii.dim():
        return radii
    rank, given = len(shape) + 1, list(radii.shape)
    padded = [1] * (rank - len(given)) + given
    each_image = max(given) == radii.numel() and count in (radii.numel(), None)
    each_input = (
        1 < len(given) <= rank
        and (padded[0] == 1 or count in (padded[0], None))
        and all(size in (1, own) for size, own in zip(padded[1:], shape, strict=True))
    )
    if len(given) == rank and each_input:
        each_image = given[0] == radii.numel()
    elif each_image and each_input:
        raise ValueError(
            f"eps has shape {given}, which could be one value for each image or one for each "
            f"input. Pass it flat for the first, or with shape {padded} for the second"
        )
    if each_image and len(given) == 1 and norm == math.inf and bool(radii.min() < radii.max()):
        _check_flat_eps(len(radii), shape)
    if each_image and (len(given) != rank or given[0] > 1):
        return radii.flatten()
    if not each_input:
        raise ValueError(
            f"eps has {radii.numel()} values for {'the' if count is None else count} images, with "
            f"shape {given}; pass one number, a flat list with one for each image, or {rank} "
            f"dimensions that broadcast to [batch, {', '.join(map(str, shape))}]"
        )
    if norm != math.inf:
        raise ValueError(
            'an eps for each channel or input needs norm="inf". For normalised data under another '
            "norm, use wrap(..., normalized=(mean, std))"
        )
    return radii.reshape(padded)


def _check_flat_eps(count: int, shape: tuple[int, ...]) -> None:
    """A flat eps is one for each image, but there may be just as many features or channels."""
    axes = [0, *([-1] if shape[-1:] != shape[-2:-1] else [])] if shape else []
    for axis in (axis for axis in axes if shape[axis] == count):
        other = [1] * len(shape)
        other[axis] = count
        readings = (
            f"eps has {count} values, which could be one for each image or one for each "
            f"{'feature' if len(shape) == 1 else 'channel'}. Pass it with shape "
            f"{[count] + [1] * len(shape)} for the first, or {[1, *other]} for the second"
        )
        if len(shape) == 1:
            raise ValueError(readings)
        return warn(readings + ". It is taken as the first")
    return None


def for_each_image(radii: Tensor, images: Tensor) -> Tensor:
    """Gives one radius, or one for each image, as many dimensions as ``images``."""
    return radii.reshape(-1, *[1] * (images.dim() - 1)) if radii.dim() < 2 else radii


def as_labels(labels: Any, count: int, classes: int) -> Tensor:
    """``[count]`` class indices."""
    values = as_tensor(labels, "labels")
    if values.numel() != count or values.dim() > 2:
        raise ValueError(
            f"labels has shape {list(values.shape)} for {count} images; pass one class index for "
            "each image. argmax turns one-hot rows into indices. For several labels an image, pass "
            "ensure=MultiLabel(), PerPixel() or Within(tolerance)"
        )
    values = values.reshape(count)
    if values.is_floating_point() and not bool((values == values.round()).all()):
        raise ValueError(
            "labels must be whole class indices, but some are fractions or NaN. For the targets of "
            "a regression, pass ensure=Within(tolerance)"
        )
    values = values.detach().to(torch.long, copy=True)
    wrong = (values < 0) | (values >= classes)
    if bool(wrong.any()):
        raise ValueError(
            f"label {int(values[wrong][0])} is out of range: the model has {classes} classes, "
            f"so labels go from 0 to {classes - 1}"
        )
    return values


def check_count(value: Any, name: str, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_share(value: Any, name: str) -> None:
    if not 0 <= _as_number(value) <= 1:
        raise ValueError(f"{name} must be between 0 and 1, not {value!r}")


def check_weight(value: Any, name: str) -> None:
    if not 0 <= _as_number(value) < math.inf:
        raise ValueError(f"{name} must be a finite number that is not negative, not {value!r}")


def _as_number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        return math.nan


def check_positive(value: Any, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
