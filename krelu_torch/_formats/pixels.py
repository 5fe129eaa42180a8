"""Stored pixels in the scale and the shape that a model takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .files import FormatError


def scaled(pixels: np.ndarray, source: str, scale: float | None, top: float | None) -> np.ndarray:
    """Pixels divided by ``scale``, or as they plainly need. ``top`` is the domain's upper end."""
    if pixels.dtype.kind not in "buif" or pixels.ndim < 2:
        raise FormatError(source, "expected numbers, with one image in each row")
    if scale is None:
        least, most = (pixels.min(), pixels.max()) if pixels.size else (0, 0)
        is_bytes = (
            least >= 0
            and most <= 255
            and (pixels.dtype == np.uint8 or (most > 1 and (pixels == pixels.round()).all()))
        )
        if is_bytes:
            scale = 1 if top is not None and top >= 255 else 255
        elif least < 0 or most <= 1 or (top is not None and most <= top):
            scale = 1
        else:
            raise FormatError(
                source,
                f"the pixels go from {least:g} to {most:g}, which is neither 0..1 nor bytes in "
                "0..255. Say what to divide them by: --pixel-scale 255, or 1 to leave them",
            )
    return np.divide(pixels, scale, dtype=np.float64 if pixels.dtype == np.float64 else np.float32)


def shaped(
    pixels: np.ndarray, shape: Sequence[int], source: str, *, channels_first: bool = False
) -> np.ndarray:
    """``[images, *shape]``. By default colour comes last in a flat row, as in ERAN."""
    shape, size = tuple(shape), math.prod(shape)
    is_colour = pixels.ndim == 4 and pixels.shape[3] == 3
    if is_colour and math.prod(pixels.shape[1:3]) == size and (pixels == pixels[..., :1]).all():
        pixels = pixels[..., 0]
    own = pixels.shape[1:]
    if own == shape:
        return pixels
    if len(shape) == 3 and (
        own == (*shape[1:], shape[0]) or (own == (size,) and shape[0] == 3 and not channels_first)
    ):
        return pixels.reshape(-1, *shape[1:], shape[0]).transpose(0, 3, 1, 2)
    plain = [[n for n in sizes if n > 1] for sizes in (own, shape)]
    if math.prod(own) != size or (plain[0] != plain[1] and min(map(len, plain)) > 1):
        raise FormatError(
            source, f"an image has shape {list(own)}, but the model takes {list(shape)}"
        )
    return pixels.reshape(-1, *shape)


def likely_shapes(own: Sequence[int]) -> list[tuple[int, ...]]:
    """The shapes that a model might take such images in, the likeliest first."""
    size = math.prod(own)
    if len(own) == 1:
        squares = [(channels, math.isqrt(size // channels)) for channels in (1, 3)]
        return [(c, side, side) for c, side in squares if c * side * side == size] + [(size,)]
    if len(own) == 2:
        return [(1, *own), tuple(own), (size,)]
    if len(own) == 3 and own[2] in (1, 3):
        return [(own[2], *own[:2]), (1, *own[:2]), tuple(own), (size,)]
    return [tuple(own), (size,)]
