"""Cross-entropy on the worst-case margins."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._arguments import as_labels
from .._graph.statistics import BatchStatistics
from .._methods import IBP, METHODS, CrownIBP, Method, Propagating, as_method
from .._module import BoundedModule, captured, without_runners
from .._proof.objectives import Objective
from .._regions import Ball
from .._resources import exact_arithmetic


def certified_loss(
    net: nn.Module,
    images: Any,
    labels: Any,
    *,
    eps: Any,
    norm: float | str = "inf",
    method: str | Method = "crown-ibp",
    clean_weight: float = 0.0,
    ibp_weight: float = 0.0,
) -> Tensor:
    """An upper bound on the mean cross-entropy under the worst perturbations, to train on.

    Batch normalisation in training mode takes its statistics from the clean ``images``, and updates
    its running ones once. Dropout is bounded as in eval mode.

    Args:
        net: A wrapped model, on its own or inside ``DistributedDataParallel``.
        method: ``"ibp"``, ``"crown-ibp"``, ``"fastlin"`` or ``"crown"``.
        clean_weight: The share of the clean loss in the result (kappa in Gowal et al. 2018).
        ibp_weight: The share of IBP in the margins (1 - beta in Zhang et al. 2020).
    """
    wrapped, recipe, ball = without_runners(net), as_method(method), Ball(images, eps, norm)
    if not isinstance(wrapped, BoundedModule):
        raise TypeError("net must be a wrapped model: net = krelu_torch.wrap(model, images[:1])")
    if not isinstance(recipe, Propagating):
        known = ", ".join(name for name, other in METHODS.items() if isinstance(other, Propagating))
        raise ValueError(f"the method {recipe._label} is not differentiable; train with {known}")
    for name, weight in (("clean_weight", clean_weight), ("ibp_weight", ibp_weight)):
        if not 0 <= weight <= 1:
            raise ValueError(f"{name} must be between 0 and 1, not {weight}")
    if not len(ball.center):
        raise ValueError("the batch is empty, so it has no mean loss")
    with captured(wrapped, training=True) as network:
        network.check_region(ball)
        network.units.warn_of_doubt(ball.center)
        clean = network.placed(ball.center)
    with captured(wrapped, training=True, statistics=_clean_pass(net, clean)) as network:
        # A loss proves nothing, so it does without the error terms.
        logits = replace(network.logits(), proved=False)
        classes, inputs = network.classes, network.inputs(ball)
        labels = as_labels(labels, len(inputs), classes).to(clean.device)
        objective = Objective.margins(labels, classes, inputs.center)
        clean_weight = clean_weight if bool(ball.eps.any()) else 1.0
        losses = []
        if clean_weight > 0:
            losses.append(
                clean_weight * F.cross_entropy(logits(clean.to(inputs.center.dtype)), labels)
            )
        if clean_weight < 1:

            def propagated(method: Propagating, lines: bool = True) -> Any:
                return method._propagate(network.query(logits, inputs), lines=lines)

            if isinstance(recipe, IBP) or ibp_weight == 1:
                margins = propagated(IBP(), lines=False).interval_lower(objective)
            else:
                propagation = propagated(recipe)
                margins = propagation.lower(objective)
                if ibp_weight > 0:
                    # CROWN-IBP has the intervals already.
                    intervals = (
                        propagation if isinstance(recipe, CrownIBP) else propagated(IBP(), False)
                    )
                    margins = margins.lerp(intervals.interval_lower(objective), ibp_weight)
            losses.append((1 - clean_weight) * F.pad(-margins, (1, 0)).logsumexp(1).mean())
        return torch.stack(losses).sum()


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
