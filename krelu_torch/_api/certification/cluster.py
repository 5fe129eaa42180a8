"""Spreads images over a Dask cluster. Each worker certifies its share as a local run would."""

from __future__ import annotations

import math
import threading
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from krelu_torch._base.callers import using_threads
from krelu_torch._solve.methods import Propagating

from ..wrapper import BoundedModule, captured
from .certifier import Certifier
from .data import Batch
from .settings import Settings
from .shipping import packed, unpacked
from .verdicts import Status, Verdict

_TASKS_PER_THREAD = 4
_own = threading.local()


@dataclass(frozen=True)
class _Shipment:
    """The model and the settings, as bytes, so that they stay off the devices until they arrive."""

    token: str
    content: bytes


def _certify_share(shipment: _Shipment, batch: Batch) -> list[Verdict]:
    if getattr(_own, "token", None) != shipment.token:
        _own.net, _own.settings = unpacked(shipment.content)
        _own.token = shipment.token
    # Dask runs a task on each core already.
    with using_threads(1), captured(_own.net) as network, torch.no_grad():
        return list(Certifier(network, _own.settings).verdicts([batch]))


def verdicts_on_cluster(
    client: Any, net: BoundedModule, batches: Iterable[Batch], settings: Settings
) -> Iterator[Verdict]:
    from distributed import KilledWorker, as_completed

    content = packed(net, replace(settings, workers=1))
    # A task, unlike scattered data, is simply run again if the worker that holds its result dies.
    shipment = client.submit(_Shipment, uuid.uuid4().hex, content, pure=False)
    size = 32 if isinstance(settings.method, Propagating) else 1
    shares = (
        batch[start : start + size] for batch in batches for start in range(0, len(batch), size)
    )
    running: dict[Any, Batch] = {}
    finished = as_completed(loop=client.loop)
    try:
        while True:
            wanted = _TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))
            while len(running) < wanted and (share := next(shares, None)) is not None:
                future = client.submit(_certify_share, shipment, share.on_host(), pure=False)
                running[future] = share
                finished.add(future)
            if not running:
                return
            future = next(finished)
            try:
                yield from future.result()
            except KilledWorker:
                yield from _given_up(running[future], settings)
            del running[future]
    finally:
        client.cancel([*running, shipment])


def _given_up(share: Batch, settings: Settings) -> Iterator[Verdict]:
    labels: list[int | None] = [-1 if settings.ensure._by_class else None] * len(share)
    if share.labels is not None and settings.ensure._by_class:
        labels = share.labels.tolist()
    for index, label in zip(share.index.tolist(), labels, strict=True):
        reason = "every worker that tried it died"
        yield Verdict(index, label, Status.UNKNOWN, -math.inf, 0.0, reason=reason)
