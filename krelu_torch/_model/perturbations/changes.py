"""Changes of an image by a few parameters. The ready-made ones mean what torchvision's do.

Each is plain torch code on one image, which is traced in front of the model with the parameters as
its input. The same code makes a counterexample.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from krelu_torch._base.arguments import as_tensor, check_count, check_share, check_weight
from krelu_torch._base.bounds import Bounds

from ..graph.tracing import is_traced
from ..layout import Layout
from .pixels import Pixels
from .rotating import rotated

# The weights of red, green and blue in torchvision's grey.
_GREY = (0.2989, 0.587, 0.114)
# Pixels may be so far outside [0, 1], since normalising them has rounded.
_OVERSHOOT = 1e-2
# A blur of this width changes nothing, and torchvision takes none of zero.
_NARROWEST = 0.05
# A rotation of a picture that is itself bounded may take so many products.
_MOST_PRODUCTS = 1_000_000


class Change(ABC):
    """The bounds work on its *variables*, which are its parameters unless it says otherwise."""

    #: What a report calls each parameter.
    _names: ClassVar[tuple[str, ...]]

    @abstractmethod
    def _limits(self) -> Bounds:
        """Of the parameters, in float64 on the host."""

    @abstractmethod
    def _apply(self, pixels: Pixels, variables: Tensor, dtype: torch.dtype) -> Pixels:
        """Both are batches of one, in float64. ``dtype`` is the one that the user works in."""

    def _check(self, pixels: Tensor, is_first: bool) -> None:  # noqa: B027
        """Raises if it cannot take this batch of images."""

    def _variables(self, parameters: Tensor) -> Tensor:
        """It rises with each parameter, and is within a few roundings."""
        return parameters

    def _parameters(self, variables: Tensor) -> Tensor:
        return variables


def _between(lower: float, upper: float) -> Bounds:
    return Bounds(*torch.tensor([[lower], [upper]], dtype=torch.float64, device="cpu"))


@dataclass(frozen=True)
class _Blend(Change):
    amount: float

    def __post_init__(self) -> None:
        check_share(self.amount, "amount")

    def _limits(self) -> Bounds:
        return _between(1 - float(self.amount), 1 + float(self.amount))

    def _check(self, pixels: Tensor, is_first: bool) -> None:
        least, most = map(float, pixels.aminmax())
        if least < -_OVERSHOOT or most > 1 + _OVERSHOOT:
            raise ValueError(
                f"{self} is for pixels from 0 to 1, but these range from {least:.4g} to "
                f"{most:.4g}. If the images are normalised or scaled, say how: wrap(..., "
                "normalized=(mean, std)), or --normalized on the command line"
            )


@dataclass(frozen=True)
class Brightness(_Blend):
    """``adjust_brightness``, with any factor from ``1 - amount`` to ``1 + amount``."""

    _names = ("brightness",)

    def _apply(self, pixels: Pixels, variables: Tensor, dtype: torch.dtype) -> Pixels:
        return pixels._replace(values=(pixels.values.relu() * variables).clamp(max=1))


@dataclass(frozen=True)
class Contrast(_Blend):
    """``adjust_contrast``, with any factor from ``1 - amount`` to ``1 + amount``."""

    _names = ("contrast",)

    def _check(self, pixels: Tensor, is_first: bool) -> None:
        super()._check(pixels, is_first)
        shape = tuple(pixels.shape[1:])
        if (channels := Layout.of_picture(shape, self).channels) not in (1, len(_GREY)):
            raise ValueError(
                f"{self} is for images with 1 or 3 channels, but these have {channels}; write "
                "your own with Transform"
            )

    def _apply(self, pixels: Pixels, variables: Tensor, dtype: torch.dtype) -> Pixels:
        mean = pixels.mean(variables.new_tensor(_GREY if pixels.layout.channels > 1 else [1.0]))
        return pixels._replace(values=(mean + (pixels.values - mean) * variables).clamp(0, 1))


@dataclass(frozen=True)
class Blur(Change):
    """``gaussian_blur``, with any width up to ``sigma``.

    Its variable is ``q = exp(-1 / (2 sigma ** 2))``, in which the kernel is smooth down to a width
    of zero: the weight at the offset ``(i, j)`` is in proportion to ``q ** (i * i + j * j)``.
    """

    sigma: float
    kernel_size: int = 5
    _names = ("sigma",)

    def __post_init__(self) -> None:
        check_weight(self.sigma, "sigma")
        check_count(self.kernel_size, "kernel_size", 3)
        if self.kernel_size % 2 == 0:
            raise ValueError(f"kernel_size must be odd, not {self.kernel_size}")

    def _limits(self) -> Bounds:
        return _between(0, float(self.sigma))

    def _variables(self, parameters: Tensor) -> Tensor:
        return (-0.5 / parameters.square()).exp()

    def _parameters(self, variables: Tensor) -> Tensor:
        return (0.5 / variables.clamp(0, 1).log().abs()).sqrt().clamp(min=_NARROWEST)

    def _check(self, pixels: Tensor, is_first: bool) -> None:
        layout = Layout.of_picture(tuple(pixels.shape[1:]), self)
        if self.kernel_size // 2 >= min(layout.height, layout.width):
            raise ValueError(
                f"{self} is too wide for images of {layout.height} by {layout.width} pixels; pass "
                "a smaller kernel_size"
            )

    def _apply(self, pixels: Pixels, variables: Tensor, dtype: torch.dtype) -> Pixels:
        """The image, plus a weight for each ring of the kernel times how far it differs there."""
        image, layout, half = pixels.image, pixels.layout, self.kernel_size // 2
        squares = torch.arange(-half, half + 1, device=image.device).square()
        distances = squares[:, None] + squares
        rings = (distances == (powers := distances.unique()[1:])[:, None, None]).to(image.dtype)
        rings[:, half, half] = -(counts := rings.sum((1, 2)))
        padded = F.pad(layout.pictures(image), [half] * 4, "reflect")
        kernels = rings.repeat(layout.channels, 1, 1)[:, None]
        differences = F.conv2d(padded, kernels, groups=layout.channels)
        differences = differences.reshape(layout.channels, -1, *differences.shape[2:])
        weights = torch.cat([variables**power for power in powers.tolist()], 1)
        weights = weights / (1 + weights @ counts[:, None])
        change = weights @ layout.flat(differences.transpose(0, 1))
        return Pixels(image + change.reshape(image.shape))


@dataclass(frozen=True)
class Rotation(Change):
    """``rotate`` by up to ``degrees`` either way: bilinear, with the zeros of ``fill=None``."""

    degrees: float
    _names = ("degrees",)

    def __post_init__(self) -> None:
        check_weight(self.degrees, "degrees")

    def _limits(self) -> Bounds:
        degrees = min(float(self.degrees), 180)
        return _between(-degrees, degrees)

    def _check(self, pixels: Tensor, is_first: bool) -> None:
        channels, height, width, _ = Layout.of_picture(tuple(pixels.shape[1:]), self)
        path = math.radians(float(self._limits().upper)) * math.hypot(height, width)
        if not is_first and channels * height * width * 3 * (path + 3) > _MOST_PRODUCTS:
            raise ValueError(
                f"after another change, {self} multiplies each pixel with all those near its path, "
                f"which is too much for images of {height} by {width}; put it first in the list"
            )

    def _apply(self, pixels: Pixels, variables: Tensor, dtype: torch.dtype) -> Pixels:
        picture = pixels.layout.pictures(pixels.image)[0]
        picture = rotated(picture, variables, float(self._limits().upper))
        return Pixels(pixels.layout.in_order(picture[None]).reshape(pixels.shape))


class Transform(Change):
    """``function(images, parameters)``, for any parameters ``[batch, count]`` in a box.

    ``lower`` and ``upper`` are a number, or one for each parameter. The function may use any
    operation that a model may use.
    """

    def __init__(
        self, function: Callable[[Tensor, Tensor], Tensor], lower: Any, upper: Any
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must take images and parameters, but is {function!r}")
        sides = [as_tensor(*pair).detach().cpu() for pair in ((lower, "lower"), (upper, "upper"))]
        counts = {side.numel() for side in sides}
        if 0 in counts or len(counts - {1}) > 1 or any(side.squeeze().dim() > 1 for side in sides):
            raise ValueError(
                f"lower and upper have the shapes {list(sides[0].shape)} and "
                f"{list(sides[1].shape)}; pass a flat list each, with a number for each parameter"
            )
        self.function = function
        self.lower, self.upper = (s.double().flatten().expand(max(counts)).clone() for s in sides)
        if not bool(((self.lower <= self.upper) & (self.upper - self.lower < math.inf)).all()):
            raise ValueError("lower and upper must be finite, and lower may not exceed upper")

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        lower, upper = (", ".join(f"{x:g}" for x in side.tolist()) for side in self._limits())
        return f"Transform({name}, [{lower}], [{upper}])"

    @property
    def _names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"parameter {number}" for number in range(len(self.lower)))

    def _limits(self) -> Bounds:
        return Bounds(self.lower, self.upper)

    def _apply(self, pixels: Pixels, variables: Tensor, dtype: torch.dtype) -> Pixels:
        try:
            changed = self.function(pixels.image.to(dtype).clone(), variables.to(dtype).clone())
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"the function of {self} fails on images {list(pixels.shape)} and parameters "
                f"{list(variables.shape)}: {error}. To broadcast one, write parameters[:, 0, None, "
                "None, None]"
            ) from error
        if not isinstance(changed, Tensor) or changed.shape != pixels.shape:
            given = list(changed.shape) if isinstance(changed, Tensor) else type(changed).__name__
            raise ValueError(
                f"for images {list(pixels.shape)} and parameters {list(variables.shape)}, the "
                f"function of {self} returns {given}; return images of the same shape"
            )
        if is_traced(variables) and not is_traced(changed):
            raise ValueError(
                f"the result of {self} does not depend on its parameters as a tensor. Use them in "
                "torch operations, and not as Python numbers, as torchvision's functions do"
            )
        return Pixels(changed.double())
