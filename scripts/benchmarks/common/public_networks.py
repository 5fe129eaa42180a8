"""The public networks and their test images, as their own repositories store them."""

from __future__ import annotations

import importlib
import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from . import checkouts

CROWN, ERAN = "github.com/Verified-Intelligence/alpha-beta-CROWN", "github.com/eth-sri/eran"
SDP = "github.com/Hong-Ming/SDP-CROWN"


class Normalize(nn.Module):
    def __init__(self, mean: list[float], std: list[float]) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(mean)[:, None, None])
        self.register_buffer("std", torch.tensor(std)[:, None, None])

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.std


class _Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(
            nn.Conv2d(inputs, outputs, 3, stride, 1),
            nn.ReLU(),
            nn.Conv2d(outputs, outputs, 3, 1, 1),
        )
        self.skip = nn.Identity() if stride == 1 else nn.Conv2d(inputs, outputs, 1, stride)

    def forward(self, x: Tensor) -> Tensor:
        return (self.branch(x) + self.skip(x)).relu()


def _dense(*sizes: int) -> list[nn.Module]:
    pairs = ((nn.Linear(*pair), nn.ReLU()) for pair in itertools.pairwise((*sizes, 10)))
    return [nn.Flatten(), *itertools.chain(*pairs)][:-1]


def _convolutions(*arguments: tuple[int, ...]) -> list[nn.Module]:
    return [layer for own in arguments for layer in (nn.Conv2d(*own), nn.ReLU())]


def _small(channels: int, padding: int, size: int) -> list[nn.Module]:
    both = (channels, 16, 4, 2, padding), (16, 32, 4, 2, padding)
    return [*_convolutions(*both), *_dense(size, 100)]


def _deep() -> list[nn.Module]:
    same = (8, 8, 3, 1, 1)
    return [*_convolutions((3, 8, 4, 2, 1), same, same, (8, 8, 4, 2, 1)), *_dense(512, 100)]


def _resnet() -> list[nn.Module]:
    blocks = _Residual(8, 16, 2), _Residual(16, 16, 1)
    return [*_convolutions((3, 8, 3, 2, 1)), *blocks, *_dense(1024, 100)]


class _Public(NamedTuple):
    weights: str
    images: str
    eps: float
    layers: Callable[[], list[nn.Module]]
    normalised: tuple[list[float], list[float]] | None = None


_MEAN, _SDP_MEAN = [0.4914, 0.4822, 0.4465], [125.3 / 255, 123.0 / 255, 113.9 / 255]
_DIGITS, _ERAN = ([0.1307], [0.3081]), (_MEAN, [0.2023, 0.1994, 0.201])
_RESNET, _L2 = (_MEAN, [0.2471, 0.2435, 0.2616]), (_SDP_MEAN, [0.225] * 3)
_SDP = _SDP_MEAN, [63.0 / 255, 62.1 / 255, 66.7 / 255]
_FIRST = "eran/mnist_eran/{}_eran.npy"
_MNIST = "sdp/mnist/{}_sdp.npy"
_CIFAR = "sdp/cifar/{}_sdp.npy"
_CSV = "cifar10_test.csv"
CASES = {
    "mnist_1x20": _Public("mnist_2_20.pth", _FIRST, 0.02, lambda: _dense(784, 20)),
    "mnist_6x100": _Public("mnist_6_100_nat.pth", _FIRST, 0.026, lambda: _dense(784, *[100] * 5)),
    "mnist_9x200": _Public("mnist_9_200_nat.pth", _FIRST, 0.015, lambda: _dense(784, *[200] * 8)),
    "mnist_convsmall": _Public(
        "mnist_conv_small_nat.pth", _FIRST, 0.12, lambda: _small(1, 0, 800), _DIGITS
    ),
    "mnist_cnn_a_adv": _Public("mnist_cnn_a_adv.model", _MNIST, 0.3, lambda: _small(1, 1, 1568)),
    "cifar_convsmall": _Public(
        "cifar_conv_small_pgd.pth", _CSV, 2 / 255, lambda: _small(3, 0, 1152), _ERAN
    ),
    "cifar_cnn_a_mix": _Public(
        "cifar_cnn_a_mix.model", _CIFAR, 2 / 255, lambda: _small(3, 1, 2048), _SDP
    ),
    "cifar_resnet2b": _Public("resnet2b.pth", _CSV, 2 / 255, _resnet, _RESNET),
}
L2_CASES = {
    "l2_mnist_mlp": _Public("mnist_mlp.pth", _MNIST, 1.0, lambda: _dense(784, 100, 100)),
    "l2_mnist_convsmall": _Public("mnist_convsmall.pth", _MNIST, 0.3, lambda: _small(1, 1, 1568)),
    "l2_cifar_cnn_a": _Public(
        "cifar10_cnn_a.pth", _CIFAR, 24 / 255, lambda: _small(3, 1, 2048), _L2
    ),
    "l2_cifar_convdeep": _Public("cifar10_convdeep.pth", _CIFAR, 24 / 255, _deep, _L2),
}
#: Only the prepared folder has these. Each comes with the images that its table row takes.
LARGE_CASES = {"mnist_convbig": 100, "cifar_resnet6a": 100, "cifar_conv8": 20, "cifar_resnet20": 6}
_ONNX = {
    "mnist_colt": ("onnx/mnist_0.1.onnx", "github.com/eth-sri/colt"),
    "mnist_sigmoid_6x200": ("ffnnSIGMOID__Point_6x200.onnx", "github.com/stanleybak/vnncomp2021"),
    "mnist_conv_maxpool": ("mnist_conv_maxpool.onnx", f"the link in the README of {ERAN}"),
}


def load(name: str) -> tuple[nn.Sequential, Tensor, Tensor, float]:
    """The model, its images in [0, 1], their labels, and eps."""
    if name in LARGE_CASES:
        checkouts.prepared()
        return importlib.import_module("large").load(name)
    if (case := (CASES | L2_CASES).get(name)) is None:
        known = ", ".join(CASES | L2_CASES | LARGE_CASES)
        sys.exit(f"There is no case {name}. The cases are: {known}.")
    if not checkouts.named():
        zoo = checkouts.prepared()
        return zoo.load(name, zoo.CASES | zoo.L2_CASES)
    first = [Normalize(*case.normalised)] if case.normalised else []
    model = nn.Sequential(*first, *case.layers()).eval()
    _read_weights(model, checkouts.find(case.weights, CROWN if name in CASES else SDP))
    return model, *_read_images(case.images), case.eps


def onnx_file(name: str) -> Path:
    if checkouts.named():
        return checkouts.find(*_ONNX[name])
    return checkouts.prepared().DATA / "models" / f"{name}.onnx"


def _read_weights(model: nn.Module, path: Path) -> None:
    """The files name their tensors in several ways, but all keep the layers' order."""
    state = torch.load(path, map_location="cpu", weights_only=True)
    state = state.get("state_dict", state)
    stored = list((state[0] if isinstance(state, list) else state).values())
    if [tensor.shape for tensor in stored] != [own.shape for own in model.parameters()]:
        sys.exit(f"{path} holds another network than the one expected under that name.")
    for own, tensor in zip(model.parameters(), stored, strict=True):
        own.data.copy_(tensor)


def _read_images(name: str) -> tuple[Tensor, Tensor]:
    if name == _CSV:
        table = np.loadtxt(checkouts.find(name, ERAN), np.float32, delimiter=",")
        pixels, labels = table[:, 1:].reshape(-1, 32, 32, 3) / 255, table[:, 0]
    else:
        pixels, labels = (np.load(checkouts.find(name.format(part), CROWN)) for part in "Xy")
    images = torch.from_numpy(pixels)
    images = images.movedim(3, 1).contiguous() if images.shape[3] <= 3 else images
    return images, torch.from_numpy(labels).long()
