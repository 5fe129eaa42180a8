"""``certified_loss``: the call that users make."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from krelu_torch._base.arguments import check_share, check_weight
from krelu_torch._base.arithmetic import exact_arithmetic
from krelu_torch._base.callers import entry_point
from krelu_torch._model.graph.statistics import BatchStatistics
from krelu_torch._model.regions import Ball, own_region
from krelu_torch._model.runners import without_runners
from krelu_torch._solve.methods import IBP, METHODS, Method, Propagating, as_method

from ..properties.functions import as_property
from ..wrapper import BoundedModule, captured
from .margins import Margins
from .mixtures import Mixture
from .penalties import l1_penalty, warmup_penalty


@entry_point
def certified_loss(
    net: nn.Module,
    images: Any,
    labels: Any,
    *,
    eps: Any = None,
    norm: float | str | None = None,
    method: str | Method | Mixture = "crown-ibp",
    clean_weight: float = 0.0,
    ibp_weight: float = 0.0,
    warmup_weight: float = 0.0,
    l1_weight: float = 0.0,
    ensure: Any = None,
) -> Tensor:
    """The mean cross-entropy under the worst perturbations, to train on.

    Batch normalisation in training mode takes its statistics from the clean ``images``, and updates
    its running ones once. Dropout is bounded as in eval mode.

    Args:
        net: A wrapped model, on its own or inside ``DistributedDataParallel``.
        images: A batch. Or a ``Ball`` or a ``Box``, in place of ``eps`` and ``norm``.
        norm: ``"inf"``, the default, or any p >= 1.
        method: ``"ibp"``, ``"crown-ibp"``, ``"fastlin"`` or ``"crown"``, which bound the loss from
            above. Or ``MtlIBP``, ``CcIBP`` or ``Sabr``, which mix an attack with IBP.
        clean_weight: The share of the clean loss in the result (kappa in Gowal et al. 2018).
        ibp_weight: The share of IBP in the margins (1 - beta in Zhang et al. 2020).
        warmup_weight: The weight of the warm-up regulariser of Shi et al. (2021).
        l1_weight: The weight of the sum of all absolute weights.
        ensure: ``Within``, for the mean squared error; ``MultiLabel``, for the mean binary
            cross-entropy; or ``PerPixel``, for the mean over the pixels.
    """
    wrapped = without_runners(net)
    if not isinstance(wrapped, BoundedModule):
        raise TypeError("net must be a wrapped model: net = krelu_torch.wrap(model, images[:1])")
    region = own_region(images, eps, norm) or Ball(images, eps, "inf" if norm is None else norm)
    check_share(clean_weight, "clean_weight")
    check_share(ibp_weight, "ibp_weight")
    check_weight(warmup_weight, "warmup_weight")
    check_weight(l1_weight, "l1_weight")
    recipe, ensure = _trainable(method, ibp_weight), as_property(ensure)
    if not ensure._trainable:
        raise ValueError(
            "certified_loss takes Within, MultiLabel and PerPixel. For TopK leave ensure out, and "
            "for a function write a loss on net.bounds(...)"
        )
    if not len(region._example):
        raise ValueError("the batch is empty, so it has no mean loss")
    with captured(wrapped, called=net, training=True) as network:
        network.check_region(region)
        if isinstance(region, Ball):
            network.units.warn_of_doubt(region.center)
            clean_weight = clean_weight if bool(region.eps.any()) else 1.0
        clean = network.placed(region._images(network.units))
    statistics = _clean_pass(net, clean)
    with captured(wrapped, called=net, training=True, statistics=statistics) as network:
        margins, terms = Margins(network, region, clean, labels, ensure), []
        if clean_weight > 0:
            terms.append(clean_weight * margins.loss(margins.at(margins.images)))
        if clean_weight < 1 and isinstance(recipe, Mixture):
            terms.append((1 - clean_weight) * recipe._loss(margins))
        elif clean_weight < 1 and isinstance(recipe, Propagating):
            terms.append((1 - clean_weight) * margins.loss(_bound(margins, recipe, ibp_weight)))
        if warmup_weight > 0:
            terms.append(warmup_weight * warmup_penalty(margins))
        if l1_weight > 0:
            terms.append(l1_weight * l1_penalty(network.model, margins.images))
        return torch.stack(terms).sum()


def _trainable(method: str | Method | Mixture, ibp_weight: float) -> Propagating | Mixture:
    if isinstance(method, Mixture):
        if ibp_weight:
            raise ValueError(f"{method} has its own share of IBP; leave ibp_weight out")
        return method
    if not isinstance(recipe := as_method(method), Propagating):
        known = ", ".join(name for name, other in METHODS.items() if isinstance(other, Propagating))
        raise ValueError(
            f"the method {recipe._label} is not differentiable; train with {known}, or with an "
            "object such as MtlIBP(0.1)"
        )
    return recipe


def _bound(margins: Margins, method: Propagating, ibp_weight: float) -> Tensor:
    if isinstance(method, IBP) or ibp_weight == 1:
        return margins.by_intervals()
    lower = margins.propagated(method).lower(margins.objective)
    if not ibp_weight:
        return lower
    intervals = margins.intervals or margins.propagated(IBP())
    return lower.lerp(intervals.interval_lower(margins.objective), ibp_weight)


def _clean_pass(net: nn.Module, images: Tensor) -> BatchStatistics | None:
    """Runs the model itself where something depends on that.

    Batch normalisation needs it for its statistics, spectral normalisation for its power iteration,
    and ``DistributedDataParallel`` to expect the gradients.
    """
    if not any(
        isinstance(module, nn.parallel.DistributedDataParallel)
        or (
            module.training
            and (isinstance(module, nn.modules.batchnorm._BatchNorm) or "_u" in module._buffers)
        )
        for module in net.modules()
    ):
        return None
    with exact_arithmetic(images.device, proving=False), BatchStatistics() as statistics:
        net(images.clone())
    return statistics
