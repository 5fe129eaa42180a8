"""Wraps one model of each of torchvision's families, and bounds it by IBP.

torchvision's have random weights. Names with a slash come trained from Hugging Face.
"""

from __future__ import annotations

import argparse
import time

import torch
import torchvision
from torch import nn

import krelu_torch as kr

from .common.command import header, row

MODELS = (
    "alexnet convnext_tiny densenet121 efficientnet_b0 efficientnet_v2_s googlenet inception_v3 "
    "maxvit_t mnasnet0_5 mobilenet_v2 mobilenet_v3_small regnet_y_400mf resnet18 resnext50_32x4d "
    "shufflenet_v2_x0_5 squeezenet1_1 swin_t swin_v2_t vgg11 vit_b_32 wide_resnet50_2 "
    "google/vit-base-patch16-224 microsoft/resnet-50"
).split()


def build(name: str) -> nn.Module:
    if "/" in name:
        from transformers import AutoModelForImageClassification

        # By default transformers 5.27 swaps in layers from the optional package ``kernels``.
        return AutoModelForImageClassification.from_pretrained(name, use_kernels=False).eval()
    options = {"init_weights": False} if name in ("googlenet", "inception_v3") else {}
    model = torchvision.models.get_model(name, **options).eval()
    if name.startswith("vit"):
        # Its head starts at zero, which would hide everything before it.
        model.heads.head.reset_parameters()
    return model


@torch.no_grad()
def measure(name: str, dtype: torch.dtype) -> tuple[object, ...]:
    torch.manual_seed(0)
    model, x = build(name).to(dtype), torch.rand(1, 3, 224, 224, dtype=dtype)
    began = time.perf_counter()
    net = kr.wrap(model, x)
    seconds = time.perf_counter() - began
    outputs = net(torch.cat([x, x + 1e-3 * torch.randn_like(x).sign()]))
    outputs = getattr(outputs, "logits", outputs)
    lower, upper = net.bounds(kr.Ball(x, 1e-3), "ibp")
    holds = bool(((lower <= outputs) & (outputs <= upper)).all())
    lower, upper = net.bounds(kr.Ball(x, 0.0), "ibp")
    return f"{seconds:.0f}", holds, f"{(upper - lower).max() / outputs.abs().max():.0e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float32")
    options = parser.parse_args()
    header("model", "seconds to wrap", "holds samples", "width at eps 0 / largest output")
    for name in options.models:
        try:
            row(name, *measure(name, getattr(torch, options.dtype)))
        except ValueError as error:
            row(name, " ".join(str(error).split())[:400], "", "")
