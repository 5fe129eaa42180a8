"""Compiled kernels. Each stands in for plain torch code, which runs until it is ready."""

from .dispatch import fused
from .gradients import differentiable
from .patches import cut_to, patches_of
from .pending import awaiting_kernels, has_kernels
from .stages import Entering, Stage, through_stages
from .tiles import LARGEST_TILE, Lines, Tiles, add_tiles
from .transposed import skipping_zeros

__all__ = [
    "LARGEST_TILE",
    "Entering",
    "Lines",
    "Stage",
    "Tiles",
    "add_tiles",
    "awaiting_kernels",
    "cut_to",
    "differentiable",
    "fused",
    "has_kernels",
    "patches_of",
    "skipping_zeros",
    "through_stages",
]
