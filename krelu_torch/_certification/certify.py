"""``certify``: the call that users make."""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import nn

from .._arguments import as_norm, check_count, check_positive
from .._methods import Method, as_method
from .._module import BoundedModule, wrap
from .._resources import cores, exact_arithmetic
from .certifier import Certifier
from .data import Data
from .report import Report, Verdict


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
    """
    recipe, p, data = as_method(method), as_norm(norm), Data(images, labels, eps)
    timeout = math.inf if timeout is None else timeout
    check_positive(timeout, "timeout")
    workers = cores() if workers is None else workers
    check_count(workers, "workers")
    wrapped = as_wrapped(net, data)
    if wrapped is None:
        return Report([])
    with exact_arithmetic(wrapped._device), torch.no_grad():
        certifier = Certifier(wrapped, p, recipe, timeout, attack, max(1, workers))
        verdicts = certifier.verdicts(data.batches(wrapped, certifier.classes))
        return Report(with_progress(verdicts, data.count, progress))


def as_wrapped(net: nn.Module, data: Data) -> BoundedModule | None:
    """``net``, wrapped for the data if it is a plain model. ``None`` if there is no data to do so."""
    if isinstance(net, BoundedModule):
        return net
    if not isinstance(net, nn.Module):
        raise TypeError(f"net must be a torch.nn.Module, not {type(net).__name__}")
    first = next(data.batches(), None)
    if first is None or not len(first):
        return None
    return wrap(net, first.images[:1].to(next(net.parameters(), first.images).device))


def with_progress(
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
