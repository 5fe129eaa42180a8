"""``certified_radius``: bisection on eps, for all images at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from krelu_torch._base.arguments import check_positive, for_each_image
from krelu_torch._base.bounds import Bounds
from krelu_torch._base.callers import entry_point
from krelu_torch._model.regions import Ball, Region
from krelu_torch._solve.methods import IBP, Method, NormsThenCrown

from ..wrapper import captured
from .certifier import Certifier
from .certify import as_wrapped, input_shape
from .data import Batch, Data
from .settings import Settings
from .verdicts import Status

_FIRST_RADIUS, _GROWTH = 2.0**-6, 4.0
# A model that is this robust is constant for all practical purposes.
_LARGEST_RADIUS = 2.0**20


@entry_point
def certified_radius(
    net: nn.Module,
    images: Any,
    labels: Any = None,
    *,
    norm: float | str = "inf",
    method: str | Method | None = None,
    tolerance: float = 1e-4,
    timeout: float = 10.0,
    ensure: Any = None,
) -> Bounds:
    """For each image, the largest radius proved and the smallest with a counterexample.

    The true robust radius lies between them, and each is found to within ``tolerance``. The upper
    one is ``inf`` if the attack never succeeds, and both are 0 for a misclassified image.
    Radii are in pixels if ``net`` was wrapped as ``normalized``. ``timeout`` is seconds
    for one image at one radius. The default ``method`` is CROWN, and for a ``norm`` of at most 2
    also the layers' operator norms. Under ``norm=0`` the radii are whole numbers of pixels.
    ``ensure`` is as in ``certify``.
    """
    if isinstance(images, Region):
        raise TypeError("certified_radius finds the regions itself; pass the images")
    data = Data(images, labels, 0.0, norm, input_shape(net), ensure=ensure)
    settings = Settings.of(
        norm,
        NormsThenCrown() if method is None else method,
        timeout,
        False,
        None,
        ensure=data.ensure,
    )
    check_positive(tolerance, "tolerance")
    wrapped = as_wrapped(net, data.example)
    if wrapped is None:
        return Bounds(torch.zeros(0), torch.zeros(0))
    with captured(wrapped) as network, torch.no_grad():
        attacker = Certifier(network, replace(settings, method=IBP(), attack=True, workers=1))
        prover = Certifier(network, settings)
        found = [_radii(batch, attacker, prover, tolerance) for batch in data.batches(network)]
    lower, upper = (
        (torch.cat(side) for side in zip(*found, strict=True)) if found else torch.zeros(2, 0)
    )
    return Bounds(lower.to(network.like()), upper.to(network.like()))


def _radii(batch: Batch, attacker: Certifier, prover: Certifier, tolerance: float) -> Bounds:
    zeros = torch.zeros(len(batch), device="cpu")
    batch, broken = replace(batch, index=torch.arange(len(batch), device="cpu")), zeros + math.inf

    def test(certifier: Certifier, *passing: Status) -> Callable[[Tensor, Tensor], Tensor]:
        def passes(rows: Tensor, eps: Tensor) -> Tensor:
            passed = torch.zeros_like(zeros, dtype=torch.bool)
            images = batch.region._example
            balls = Ball(images, for_each_image(eps, images), batch.region.norm)
            for verdict in certifier.verdicts([replace(batch, region=balls)[rows]]):
                index = verdict.index
                passed[index] = verdict.status in passing
                if verdict.status is Status.MISCLASSIFIED:
                    broken[index] = 0
                elif verdict.status is Status.FALSIFIED:
                    broken[index] = min(broken[index], eps[index])
            return passed

        return passes

    # The attack goes first: it is cheap, and no radius that it breaks needs a proof tried.
    bisect = partial(_bisect, broken=broken, tolerance=tolerance, whole=not batch.region.norm)
    bisect(test(attacker, Status.CERTIFIED, Status.UNKNOWN))
    return Bounds(bisect(test(prover, Status.CERTIFIED)), broken)


def _bisect(
    passes: Callable[[Tensor, Tensor], Tensor], broken: Tensor, tolerance: float, whole: bool
) -> Tensor:
    """The largest radius that passed, for each image. ``passes`` may lower ``broken``."""
    low, high = torch.zeros_like(broken), broken.clone()
    while True:
        high = torch.minimum(high, broken)
        trial = torch.where(
            high < math.inf, (low + high) / 2, (low * _GROWTH).clamp(min=_FIRST_RADIUS)
        )
        trial = trial.ceil() if whole else trial
        active = (
            (high - low > tolerance) & (low < trial) & (trial < high) & (trial <= _LARGEST_RADIUS)
        )
        if not bool(active.any()):
            return low
        passed = passes(active.nonzero()[:, 0], trial)
        low = torch.where(active & passed, trial, low)
        high = torch.where(active & ~passed, trial, high)
