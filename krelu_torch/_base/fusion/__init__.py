"""Compiled kernels. Each stands in for plain torch code, which runs until it is ready."""

from .dispatch import fused
from .gradients import differentiable
from .patches import cut_to, patches_of
from .pending import awaiting_kernels
from .tiles import Lines, Tiles, add_tiles
from .transposed import skipping_zeros

__all__ = [
    "Lines",
    "Tiles",
    "add_tiles",
    "awaiting_kernels",
    "cut_to",
    "differentiable",
    "fused",
    "patches_of",
    "skipping_zeros",
]
