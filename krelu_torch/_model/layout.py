"""Which entries of an input make up a pixel, and where it is."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from krelu_torch._base.errors import warn

# A flat input with fewer entries than this is a row of a table, and no image.
FEWEST_PIXELS = 64
_COLOURS = (1, 3)


class Layout(NamedTuple):
    """One input as a picture. One of any other form is one row, with a pixel for each entry."""

    channels: int
    height: int
    width: int
    channels_last: bool = False

    @staticmethod
    def of(shape: tuple[int, ...]) -> Layout:
        """Channels come first, unless only the last size can be a number of colours."""
        if len(shape) == 3 and shape[0] not in _COLOURS and shape[2] in _COLOURS:
            return Layout(shape[2], shape[0], shape[1], channels_last=True)
        if len(shape) == 3:
            return Layout(shape[0], shape[1], shape[2])
        return Layout(1, shape[0], shape[1]) if len(shape) == 2 else Layout(1, 1, math.prod(shape))

    @staticmethod
    def of_picture(shape: tuple[int, ...], name: object) -> Layout:
        """It refuses an input that has no rows and columns, which the perturbation needs."""
        if len(shape) not in (2, 3):
            raise ValueError(
                f"{name} needs images [batch, channels, height, width], but one input has the "
                f"shape {list(shape)}. Let the model flatten them itself, as in "
                "nn.Sequential(nn.Flatten(), model)"
            )
        return Layout.guessed(shape)

    @staticmethod
    def guessed(shape: tuple[int, ...]) -> Layout:
        """Like ``of``, with a warning if the channels might as well come last."""
        layout = Layout.of(shape)
        if len(shape) == 3 and layout.channels > max(layout.width, *_COLOURS):
            warn(
                f"inputs of the shape {list(shape)} are read as {shape[0]} channels. If those come "
                "last, pass the images with their channels first, and let the model permute them"
            )
        return layout

    def pictures(self, inputs: Tensor) -> Tensor:
        """``[batch, channels, height, width]``."""
        if self.channels_last:
            return inputs.reshape(-1, self.height, self.width, self.channels).permute(0, 3, 1, 2)
        return inputs.reshape(-1, self.channels, self.height, self.width)

    def in_order(self, pictures: Tensor) -> Tensor:
        """With the channels where the input has them."""
        return pictures.permute(0, 2, 3, 1) if self.channels_last else pictures

    def flat(self, pictures: Tensor) -> Tensor:
        """``[batch, entries]``, in the input's own order."""
        return self.in_order(pictures).flatten(1)


def is_image(shape: tuple[int, ...]) -> bool:
    """A guess, for a report's words. A flat image is square, in grey or in colour."""
    if len(shape) >= 3:
        return min(shape[-2:]) > 1 or Layout.of(shape).channels_last
    size = math.prod(shape)
    if len(shape) == 2:
        return shape[0] == shape[1] and size >= FEWEST_PIXELS
    return any(math.isqrt(size // own) ** 2 * own == size > own * FEWEST_PIXELS for own in _COLOURS)
