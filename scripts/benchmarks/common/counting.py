"""Counts on the CPU what a CUDA device would be asked: its launches, and the reads by the host.

The rules are from torch's ``aten/src/ATen/native/cuda``. An operation is one launch, unless it
loops over its batch on the host. Reads of tensors that would be on the host anyway count too.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from krelu_torch._base import resources as _resources
from krelu_torch._base import work as _work
from krelu_torch._base.fusion import pending
from krelu_torch._base.fusion.library import Library
from krelu_torch._base.fusion.written import Written
from krelu_torch._model.layers import kernels
from krelu_torch._proof.crown import chain
from krelu_torch._proof.trees.tree import Parents, Tree

#: They wait for the device, to read a value or to learn the size of their result.
_READS = ("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2")


class Launches(TorchDispatchMode):
    """Views and allocations are no launches."""

    def __init__(self) -> None:
        super().__init__()
        self.count = self.reads = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.__name__.partition(".")[0]
        if not (function.is_view or "empty" in name or name == "_unsafe_view"):
            self.count += _launches(name, args)
            self.reads += _is_read(name, args)
        return function(*args, **(kwargs or {}))


def _launches(name: str, args: Any) -> int:
    if name == "im2col":
        return len(args[0])
    if name.startswith("linalg_") and "norm" not in name:
        return args[0].shape[:-2].numel()
    # Without cuDNN, each image and group takes an im2col or a col2im, and a matrix product.
    if name == "convolution" and not torch.backends.cudnn.enabled:
        return 2 * len(args[0]) * args[8]
    if name == "convolution_backward" and not torch.backends.cudnn.enabled:
        return 2 * len(args[0]) * args[9] * sum(args[10][:2])
    return 1


def _is_read(name: str, args: Any) -> bool:
    if name in ("index", "index_put", "index_put_"):
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return name in _READS or name == "repeat_interleave"


@contextmanager
def counting() -> Iterator[Launches]:
    """With none of what only a CPU gets: pieces that fit its cache, sparse matrices, C by hand."""
    launches = Launches()

    def counted(owner: type, name: str, counter: str) -> Any:
        plain = getattr(owner, name)

        def call(*args: Any, **options: Any) -> Any:
            setattr(launches, counter, getattr(launches, counter) + 1)
            return plain(*args, **options)

        return mock.patch.object(owner, name, call)

    patches = [
        counted(Library, "call", "count"),
        *(counted(Tensor, name, "reads") for name in ("tolist", "numpy", "cpu")),
        mock.patch.object(pending, "mode", "wait"),
        mock.patch.object(_resources, "_CACHE_BYTES", math.inf),
        mock.patch.object(_resources, "_LIVE_TENSORS", _resources._LIVE_WITH_PATCHES),
        mock.patch.object(_work, "CPU_TILES", _work.ACCELERATOR_TILES),
        mock.patch.object(chain, "_LEAST_PRODUCTS", math.inf),
        mock.patch.object(kernels, "_is_direct", lambda *_: torch.backends.cudnn.enabled),
        mock.patch.object(Written, "or_else", lambda plain, *args, **options: plain()),
    ]
    with ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        yield stack.enter_context(launches)


@contextmanager
def counted_nodes() -> Iterator[list[int]]:
    """The children that each split of a search has bounded."""
    nodes, branch = list[int](), Tree._branch

    def counting(tree: Tree, parents: Parents, *rest: Any) -> None:
        nodes.append(2 * len(parents.nodes))
        branch(tree, parents, *rest)

    with mock.patch.object(Tree, "_branch", counting):
        yield nodes
