"""A training batch's margins: at its images, at an attack's points, and bounded from below."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from krelu_torch._model.inputs import InputSet
from krelu_torch._model.regions import Region
from krelu_torch._proof.crown.passes import Effort, Propagation
from krelu_torch._solve.attacks import descend
from krelu_torch._solve.methods import IBP, Propagating

from ..network import Network
from ..properties.base import Property

# The attack's steps add up to this many radii: enough to cross the region from any start.
_TRAVEL = 2.5


class Margins:
    """The rows of a property, ``[batch, rows]``, with gradients. ``images`` are the clean ones."""

    def __init__(
        self, network: Network, region: Region, images: Tensor, labels: Any, ensure: Property
    ) -> None:
        # A loss proves nothing, so it does without the error terms.
        self._network, self._graph = network, replace(ensure._graph_of(network), proved=False)
        self.region = network.inputs(region)
        self.images = images.to(self.region.center.dtype)
        self._ensure, labels = ensure, ensure._checked(network, labels, len(images))
        self.objective = ensure._objective_for(network, labels, self.images)
        #: The latest pass that had only intervals inside the network.
        self.intervals: Propagation | None = None

    def loss(self, rows: Tensor) -> Tensor:
        """The batch's mean."""
        return self._ensure._losses_of(self._network, rows).mean()

    def at(self, points: Tensor) -> Tensor:
        return self.objective.at(self._graph(points))

    def propagated(self, method: Propagating, region: InputSet | None = None) -> Propagation:
        propagation = Propagation(self._graph, region or self.region, self._network.budget)
        propagation.run(method._effort, lines=method._lines, parallel=method._parallel)
        if method._effort is Effort.NONE:
            self.intervals = propagation
        return propagation

    def by_intervals(self, region: InputSet | None = None) -> Tensor:
        return self.propagated(IBP(), region).interval_lower(self.objective)

    @torch.no_grad()
    def attacked(self, steps: int) -> Tensor:
        """Points with a high loss, from a random start. With no ``steps``, the images.

        The attack runs the captured graph, whose batch statistics are fixed, and asks for the
        gradient of the points alone.
        """
        if not steps:
            return self.images.detach()
        region = self.region.map(Tensor.detach)
        start = region.lower.lerp(region.upper, torch.rand_like(region.center))
        found = descend(
            self._graph,
            region,
            self.objective,
            start.flatten(1)[:, None],
            [_TRAVEL / steps] * steps,
            self._network.budget,
            joined=partial(self._ensure._ease, self._network),
        )
        return found.reshape(region.center.shape)
