"""``certify``: the call that users make."""

from __future__ import annotations

import itertools
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from typing import Any

import torch
from torch import nn

from .._formats.files import PathLike
from .._methods import Method
from .._module import BoundedModule, without_runners, wrap
from .._resources import exact_arithmetic
from .certifier import Certifier
from .cluster import verdicts_on_cluster
from .data import Batch, Data
from .report import Report
from .results import ResultsFile, describe_run
from .settings import Settings
from .verdicts import Verdict


def certify(
    net: nn.Module,
    images: Any,
    labels: Any = None,
    *,
    eps: Any,
    norm: float | str = "inf",
    method: str | Method = "auto",
    timeout: float | None = 10.0,
    attack: bool = True,
    workers: int | None = None,
    progress: bool | None = None,
    out: PathLike | None = None,
    client: Any = None,
) -> Report:
    """Proves or refutes, for each image, that no input within ``eps`` of it gets another label.

    Args:
        net: A wrapped model, or a plain one. It is bounded as in eval mode.
        images: A tensor, a NumPy array, a ``Dataset`` or a ``DataLoader``.
        labels: By default those of the data set, or else the model's own predictions.
        eps: A radius, or one for each image, in the units of ``images``.
        norm: ``"inf"`` or any p >= 1.
        method: Only images that CROWN and the attack leave open reach a costly one.
        timeout: Seconds for one image, or ``None`` for no limit.
        attack: Whether to look for counterexamples first. An exact method finds them anyway.
        workers: Processes for the costly steps. By default, one for each core.
        progress: Whether to show a bar. By default it shows on a terminal and in a notebook.
        out: A file that takes each result as it is decided. The same call resumes from it.
        client: A Dask client, over whose workers the images are spread.
    """
    settings = Settings.of(norm, method, timeout, attack, workers)
    return certify_data(net, Data(images, labels, eps), settings, progress, out, client)


def certify_data(
    net: nn.Module,
    data: Data,
    settings: Settings,
    progress: bool | None,
    out: PathLike | None,
    client: Any,
) -> Report:
    wrapped = as_wrapped(net, data)
    if wrapped is None:
        return Report([])
    with exact_arithmetic(wrapped._device), torch.no_grad(), ExitStack() as stack:
        certifier = Certifier(wrapped, settings)
        data.expect(wrapped, certifier.classes)
        batches, results = data.batches(), None
        if out is not None:
            run = describe_run(wrapped, data.batches(), settings.norm, settings.method._label)
            results = stack.enter_context(closing(ResultsFile(out, run, settings.timeout)))
            batches = _without(batches, results.done)
        if client is None:
            verdicts = certifier.verdicts(batches)
        else:
            verdicts = verdicts_on_cluster(client, wrapped, batches, settings)
        if results is not None:
            verdicts = itertools.chain(results.done, map(results.add, verdicts))
        return Report(_with_progress(verdicts, data.count, progress))


def _without(batches: Iterable[Batch], done: list[Verdict]) -> Iterator[Batch]:
    indices = torch.tensor([verdict.index for verdict in done], dtype=torch.long, device="cpu")
    return (batch[~torch.isin(batch.index, indices)] for batch in batches)


def as_wrapped(net: nn.Module, data: Data) -> BoundedModule | None:
    """``net``, wrapped for the data if it is a plain model; ``None`` if there is no data."""
    if not isinstance(net, nn.Module):
        raise TypeError(f"net must be a torch.nn.Module, not {type(net).__name__}")
    if isinstance(inner := without_runners(net), BoundedModule):
        return inner
    first = next(data.batches(), None)
    if first is None or not len(first):
        return None
    return wrap(net, first.images[:1].to(next(net.parameters(), first.images).device))


def _with_progress(
    verdicts: Iterable[Verdict], total: int | None, show: bool | None
) -> Iterator[Verdict]:
    if not (show or (show is None and (sys.stderr.isatty() or "ipykernel" in sys.modules))):
        yield from verdicts
        return
    from tqdm.auto import tqdm

    counts: Counter[str] = Counter()
    with tqdm(total=total, unit="image", desc="certify", smoothing=0.05) as bar:
        for verdict in verdicts:
            counts[verdict.status.value] += 1
            bar.set_postfix(counts, refresh=False)
            bar.update()
            yield verdict
