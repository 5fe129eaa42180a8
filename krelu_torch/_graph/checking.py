"""Holds a captured graph against the model that it came from."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .._errors import UnsupportedModelError
from .._resources import evaluating
from .graph import Graph


def check_weights(model: nn.Module) -> None:
    named = [*model.named_parameters(), *model.named_buffers()]
    tensors = [(name, tensor.detach()) for name, tensor in named if tensor.is_floating_point()]
    if not tensors or not bool(sum(t.sum(dtype=torch.float32) * 0 for _, t in tensors) != 0):
        return
    for name, tensor in tensors:
        if not bool(tensor.isfinite().all()):
            raise ValueError(
                f"the model's weights hold NaN or infinity, in {name}. Training may have "
                "diverged: load an earlier checkpoint."
            )


@torch.no_grad()
def check_agreement(model: nn.Module, graph: Graph, example: Tensor, dtype: torch.dtype) -> Tensor:
    """Runs both on several inputs, and refuses if they differ. Returns the model's outputs."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(3, *example.shape[1:], generator=generator, device="cpu")
    noise = noise * torch.tensor([0.05, 0.3, 1.0], device="cpu").reshape(
        3, *[1] * (noise.dim() - 1)
    )
    first = example[:1].detach()
    inputs = torch.cat([first, first + noise.to(first.dtype).to(first.device)])
    try:
        with evaluating(model):
            outputs: Tensor = model(inputs.clone())
    except (RuntimeError, ValueError, AssertionError) as error:
        problem = f"the model fails on a batch of 4 ({error}). Let the batch size be free"
        raise UnsupportedModelError([problem]) from error
    values = graph.values(inputs.to(dtype))
    ours = values[-1].flatten()
    if outputs.dim() and len(outputs) == len(inputs) and outputs.numel() == ours.numel():
        theirs = outputs.to(dtype).flatten()
        # Rounding inside the model scales with its inner values, which may dwarf the outputs.
        inner = torch.stack([value.abs().nan_to_num(0, 0).max() for value in values]).max()
        rounding = torch.finfo(example.dtype).eps
        size = theirs.abs().nan_to_num(0, 0).max()
        tolerance = max(rounding**0.5 / 4, 16 * rounding) * size + 16 * rounding * inner
        if not bool((((ours - theirs).abs() > tolerance) | (ours.isnan() != theirs.isnan())).any()):
            return outputs
    problem = (
        "the captured graph and the model disagree on a batch. The usual causes: an operation "
        "mixes the images of a batch, the model is random or changes its own state, or a "
        "registered layer's forward differs from its operation. Make each output a function of "
        "its own image alone"
    )
    raise UnsupportedModelError([problem])
