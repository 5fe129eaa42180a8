"""What has to be the same for two runs to share a results file."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._graph.fingerprint import tensor_bytes
from .._network import Network
from .._regions import Ball, Box
from .._tensors import runs
from .data import Batch
from .question import Question
from .verdicts import Status, Verdict


def _digest(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor_bytes(tensor))
    return digest.hexdigest()


def describe_run(network: Network, batches: Iterable[Batch], question: Question) -> dict[str, Any]:
    data, eps, count = hashlib.sha256(), hashlib.sha256(), 0
    for batch in question.noting(batches):
        region = batch.region
        labels = torch.full_like(batch.index, -1) if batch.labels is None else batch.labels
        sides = (region.lower, region.upper) if isinstance(region, Box) else (region._example,)
        rows = [batch.index[:, None], labels[:, None], *(s.reshape(len(s), -1) for s in sides)]
        data.update(tensor_bytes(torch.cat([part.cpu().double() for part in rows], 1)))
        if isinstance(region, Ball):
            radii = region._radii
            eps.update(
                tensor_bytes(radii.expand_as(region.center) if radii[0].numel() > 1 else radii)
            )
        count += len(batch)
    radii_seen, domain = question.radii, network.units.domain
    return {
        "network": network.fingerprint(),
        "weights": _digest(t for t in network.model.state_dict().values() if isinstance(t, Tensor)),
        "threshold": float(network.threshold),
        "data": data.hexdigest(),
        "images": count,
        "eps": radii_seen[0] if radii_seen and radii_seen[0] == radii_seen[1] else eps.hexdigest(),
        "radii": radii_seen,
        "normalized": question.normalized,
        "norm": "inf" if question.norm == math.inf else question.norm,
        "domain": None if domain is None else _digest(domain),
        "method": question.method,
        "deployed": question.deployed,
    }


def differences(header: dict[str, Any], run: dict[str, Any], network: Network) -> list[str]:
    """What the file's run has that this one has not, by name."""
    names = {"weights": "model", "normalized": "normalisation", "deployed": "choice of deployed"}
    keys = ["weights", "data", "eps", "normalized", "norm", "domain", "method", "deployed"]
    if header["version"] > 1:
        keys, names = ["network", "threshold", *keys], names | {"network": "model"}
    different = [names.get(key, key) for key in keys if header.get(key) != run[key]]
    if header["version"] == 1 and not _same_outputs(header.get("outputs", []), network):
        different.insert(0, "model")
    return list(dict.fromkeys(different))


def _same_outputs(stored: Any, network: Network) -> bool:
    """Version 1 knows the model by its weights, and by its outputs at one fixed input."""
    probe = torch.arange(math.prod(network.input_shape), device="cpu").double().sin()
    outputs = network.run(probe.reshape(1, *network.input_shape)).flatten()[:16]
    ours, theirs = outputs.cpu().double().nan_to_num().numpy(), np.array(stored)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 0, 1e-3 * np.abs(ours).max())


def bears_out(network: Network, batches: Iterable[Batch], verdicts: list[Verdict]) -> bool:
    """Whether the model agrees with each stored verdict, as far as running it can show."""
    stored, size = {v.index: v for v in verdicts}, network.images_at_once(network.graph())
    for batch in batches:
        images = runs(batch.region._images(network.units), size)
        classes = torch.cat([network.predict(piece) for piece in images]).tolist()
        for index, predicted in zip(batch.index.tolist(), classes, strict=True):
            if (verdict := stored.get(index)) is None or verdict.label < 0:
                continue
            if (predicted != verdict.label) != (verdict.status is Status.MISCLASSIFIED):
                return False
            point = verdict.counterexample
            if point is not None and network.classify(point[None]) == verdict.label:
                return False
    return True
