"""Poses images to the ladder, and turns what it finds into verdicts."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import torch
from torch import Tensor

from krelu_torch._model.regions import Box
from krelu_torch._proof.known import Posed
from krelu_torch._proof.objectives import Objective
from krelu_torch._solve.ladder.ladder import Ladder
from krelu_torch._solve.ladder.questions import Finding
from krelu_torch._solve.query import Query

from ..network import Network
from .counterexamples import inside_region
from .data import Batch
from .settings import Settings
from .verdicts import PREDICTION, Status, Verdict


class _Mislabelled(NamedTuple):
    """An input that the model gives the class ``predicted``. With no point, the image itself."""

    predicted: int
    point: Tensor | None = None


class _Images:
    """A batch as the ladder's questions. Labels that are missing become the model's predictions."""

    def __init__(self, network: Network, batch: Batch, deployed: bool) -> None:
        self.network, self.batch, self._deployed = network, batch, deployed
        self.graph, self.posed = network.logits(deployed=deployed), Posed()
        self.labels: dict[int, int] = {}
        self._predicted: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self.batch)

    def pose(self, rows: list[int], precise: bool) -> Query:
        network, batch = self.network, self.batch[torch.tensor(rows, device="cpu")]
        if not precise:
            predicted = network.predict(batch.region._images(network.units))
            labels = predicted if batch.labels is None else batch.labels
            self._predicted.update(zip(rows, predicted.tolist(), strict=True))
            self.labels.update(zip(rows, labels.tolist(), strict=True))
        graph = network.logits(precise, deployed=self._deployed)
        inputs = network.inputs(batch.region, precise)
        labels, predicted = (
            torch.tensor([known[row] for row in rows], device=inputs.center.device)
            for known in (self.labels, self._predicted)
        )
        objective = Objective.margins(labels, network.classes, inputs.center)
        query = Query.of(self.posed.pose(rows, graph, inputs, objective), network.budget, goal=0.0)
        query.upper = query.upper.masked_fill((labels != predicted)[:, None], -math.inf)
        return query

    def is_wrong(self, row: int) -> bool:
        """Whether the model mislabels the image itself, or the middle of the box."""
        return self._predicted[row] != self.labels[row]

    def confirm(self, row: int, point: Tensor) -> _Mislabelled | None:
        network, label, region = self.network, self.labels[row], self.batch[row : row + 1].region
        as_it_is = _Mislabelled(self._predicted[row]) if self.is_wrong(row) else None
        if as_it_is is not None:
            if not isinstance(region, Box):
                return as_it_is
            # The middle of a box is no image of the user's, but a point like any other.
            point = network.placed(region._images(network.units))
        inside = inside_region(point, region, network.units, network.dtype)
        if inside is None or (predicted := network.classify(inside[None])) == label:
            return as_it_is
        return _Mislabelled(predicted, inside.to(region._example.device))


class Certifier:
    """Use it while the network is captured, and without gradients."""

    def __init__(
        self, network: Network, settings: Settings, *, cheaper_passes: bool = True
    ) -> None:
        settings.method._check(settings.norm)
        self._network, self._deployed = network, settings.deployed
        # This refuses what cannot be certified, before any work begins.
        network.logits(deployed=settings.deployed)
        self._ladder = Ladder(
            settings.method,
            network.device,
            network.budget,
            norm=settings.norm,
            timeout=settings.timeout,
            starts=2 * settings.attack,
            workers=settings.workers,
            cheaper_passes=cheaper_passes,
        )

    def verdicts(self, batches: Iterable[Batch]) -> Iterator[Verdict]:
        """Each image's verdict as soon as it is known, in no particular order."""
        questions = (_Images(self._network, batch, self._deployed) for batch in batches)
        return map(self._verdict, self._ladder.climb(questions))

    def _verdict(self, finding: Finding) -> Verdict:
        images, row, found = cast(_Images, finding.questions), finding.row, finding.counterexample
        status, step, original = Status.CERTIFIED, finding.step, None
        margin = images.posed.lower(row, finding.bound)
        proved = finding.proved and margin > 0 and not images.is_wrong(row)
        if found is not None and found.point is None:
            status, step = Status.MISCLASSIFIED, PREDICTION
        elif found is not None:
            status, step = Status.FALSIFIED, PREDICTION if images.is_wrong(row) else step
            original = images.batch[row : row + 1].region._images(self._network.units)[0]
        elif not proved:
            status = Status.UNKNOWN
        return Verdict(
            int(images.batch.index[row]),
            images.labels[row],
            status,
            margin if proved else min(margin, 0.0),
            finding.seconds,
            step,
            finding.reason,
            found and found.point,
            dict(finding.failures),
            found and found.predicted,
            original,
            proved and finding.bound is not None and finding.bound.on_trust,
        )
