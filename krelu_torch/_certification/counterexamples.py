"""Checks counterexamples on the user's own model."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from .._bounds import Bounds
from .._norms import p_norm
from .._regions import rounded_down
from .._resources import evaluating


def predictions(model: nn.Module, inputs: Tensor, threshold: float) -> Tensor:
    """The model's classes. With one output, class 1 begins above ``threshold``."""
    with evaluating(model):
        outputs: Tensor = model(inputs.clone()).reshape(len(inputs), -1)
    return outputs.argmax(1) if outputs.shape[1] > 1 else (outputs[:, 0] > threshold).long()


def inside_region(
    point: Tensor, image: Tensor, eps: float, norm: float, domain: Bounds | None, dtype: torch.dtype
) -> Tensor | None:
    """``point`` rounded to ``dtype`` within the ball and the domain, if that can be done."""
    center = image.cpu().double()
    step = point.cpu().double().reshape(center.shape) - center
    if norm < math.inf:
        step = step * min(1.0, eps * (1 - 1e-9) / max(float(p_norm(step.flatten(), norm)), 1e-300))
    lower, upper = center - eps, center + eps
    if domain is not None:
        lower, upper = (
            lower.maximum(domain.lower).reshape(center.shape),
            upper.minimum(domain.upper).reshape(center.shape),
        )
    target = (center + step).clamp(lower, upper)
    towards_center = torch.where(
        step > 0, rounded_down(target, dtype), -rounded_down(-target, dtype)
    )
    rounded = towards_center.clamp(-rounded_down(-lower, dtype), rounded_down(upper, dtype))
    distance = float(p_norm((rounded.double() - center).flatten(), norm))
    return rounded if distance <= eps * (1 + 1e-12) else None
