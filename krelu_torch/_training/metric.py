"""Certified accuracy as a running metric."""

from __future__ import annotations

from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor, nn

from .._arguments import as_eps, as_norm, check_positive
from .._certification.certify import certify
from .._methods import Method, Propagating, as_method


class CertifiedAccuracy:
    """The share of images that are certified, with ``update``, ``compute`` and ``reset``.

    It reads the live weights, and leaves the model's mode, gradients and statistics, and the random
    number stream, as they were. ``timeout`` is seconds for one image.
    """

    def __init__(
        self,
        net: nn.Module,
        eps: float,
        method: str | Method = "crown",
        *,
        norm: float | str = "inf",
        timeout: float = 10.0,
    ) -> None:
        as_eps(eps)
        check_positive(timeout, "timeout")
        self.net, self.eps, self.timeout = net, eps, timeout
        self.method, self.norm = as_method(method), as_norm(norm)
        self.reset()

    def reset(self) -> None:
        self._certified = self._total = 0

    def update(self, images: Any, labels: Any) -> None:
        self(images, labels)

    def __call__(self, images: Any, labels: Any) -> Tensor:
        """Like ``update``, and returns the certified accuracy of this batch alone."""
        report = certify(
            self.net,
            images,
            labels,
            eps=self.eps,
            norm=self.norm,
            method=self.method,
            timeout=self.timeout,
            # An attack certifies nothing, but it spares a costly method the hopeless images.
            attack=not isinstance(self.method, Propagating),
            workers=1 if _is_distributed() else None,
            progress=False,
        )
        self._certified += int(report.certified.sum())
        self._total += len(report)
        return torch.tensor(report.certified_accuracy)

    def compute(self) -> Tensor:
        """Over all updates since ``reset``, in all processes. Every process has to call it."""
        counts = torch.tensor([self._certified, self._total], device="cpu")
        if _is_distributed():
            counts = counts.cuda() if distributed.get_backend() == "nccl" else counts
            distributed.all_reduce(counts)
        return counts[0] / counts[1].clamp(min=1)


def _is_distributed() -> bool:
    return distributed.is_available() and distributed.is_initialized()
