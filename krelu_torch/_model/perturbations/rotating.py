"""Rotation by an angle that is bounded, of a picture that may be bounded too."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

from ..graph.graph import Value
from ..graph.registry import operation_name, rule
from ..graph.tracing import is_traced
from ..layers.orbits import BoundedOrbit


def _orbit(angles: Tensor, layer: BoundedOrbit) -> Tensor:
    """The ``layer`` as one operation, which the tracer sees as a whole."""
    if has_torch_function_unary(angles):
        return handle_torch_function(_orbit, (angles,), angles, layer)
    return layer.forward(angles)


rule(operation_name(_orbit)[0])(Value.then)


def rotated(picture: Tensor, degrees: Tensor, most: float) -> Tensor:
    """``picture`` is ``[channels, height, width]``. It turns anticlockwise, by ``most`` or less."""
    height, width = picture.shape[1:]
    numbers = torch.arange(height * width, device=picture.device)
    pixels = torch.stack([numbers % width, numbers // width]).double()
    centre = pixels[:, -1:].expand_as(pixels) / 2
    if not is_traced(picture):
        centre, arm = (t.reshape(2, height, width) for t in (centre, pixels - centre))
        return _orbit(degrees.expand(picture.shape), BoundedOrbit(picture, centre, arm))
    # Each pixel is a sum over those near its path. One's weight is the value of one bright dot.
    near = _near_paths(centre, pixels - centre, most, height, width)
    centres = (centre[..., None] - pixels[:, near.clamp(min=0)]).masked_fill(near < 0, -2 * width)
    arms = (pixels - centre)[..., None].expand_as(centres).masked_fill(near < 0, 0)
    dot, angles = pixels.new_ones(1, 1, 1), degrees.expand(1, *near.shape)
    weights = _orbit(angles, BoundedOrbit(dot, centres, arms))
    values = picture.flatten(1)[:, near.clamp(min=0)]
    return torch.einsum("cpn,pn->cp", values, weights[0]).reshape(picture.shape)


def _near_paths(centre: Tensor, arm: Tensor, most: float, height: int, width: int) -> Tensor:
    """``[pixels, count]``: the pixels that each can read at some angle, filled up with -1."""
    # Each point of a path is within a quarter of a pixel of one of these.
    steps = math.ceil(2 * math.radians(most) * math.hypot(height, width)) + 2
    angles = torch.linspace(-most, most, steps, dtype=arm.dtype, device=arm.device).deg2rad()
    cos, sin, (across, down) = angles.cos(), angles.sin(), arm[..., None]
    places = centre[..., None] + torch.stack([cos * across - sin * down, sin * across + cos * down])
    around = places.round()[..., None] + torch.arange(-1, 2, device=arm.device)
    sizes = torch.tensor([width, height], device=arm.device).reshape(2, 1, 1, 1)
    is_read = ((around - places[..., None]).abs() < 1.3) & (around >= 0) & (around < sizes)
    near = (around[0, ..., None] + width * around[1, ..., None, :]).long()
    near = near.masked_fill(~(is_read[0, ..., None] & is_read[1, ..., None, :]), -1)
    near = near.flatten(1).sort(descending=True).values
    near[:, 1:] = near[:, 1:].masked_fill(near[:, 1:] == near[:, :-1], -1)
    return near.sort(descending=True).values[:, : max(1, int((near >= 0).sum(1).max()))]
