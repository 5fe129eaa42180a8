"""Certifying within one time budget, when the images come in batches of unknown number.

Each image gets one pass as it comes. The open ones wait, and share what time is left. The time goes
in turns, each to the step that has lately certified most for each second.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from krelu_torch._base.errors import OutOfTimeError
from krelu_torch._solve.methods import Propagating

from ..certification.certifier import Certifier
from ..certification.certify import as_wrapped
from ..certification.data import Batch, Data
from ..certification.settings import Settings
from ..certification.verdicts import Status
from ..network import Network
from ..wrapper import BoundedModule, captured
from .yields import Yields, passes_of

# A search that is shorter than this would be all set-up.
_LEAST_SECONDS = 0.1
# A round is repeated only with a limit this many times as long.
_GROWTH = 2
# A turn takes about this part of the time that is left. Each has its set-up, so after a step's
# trial it takes at least so many seconds.
_TURN, _SHORTEST_TURN = 0.15, 1.5


class Counts(NamedTuple):
    certified: int = 0
    images: int = 0
    open: int = 0


class _Open(NamedTuple):
    """Images with the steps that have left them open: a method's name, and its limit."""

    batch: Batch
    had: frozenset[tuple[str, float]] = frozenset()

    def lacks(self, step: Settings) -> bool:
        return (step.method._label, step.timeout) not in self.had


class Backlog:
    """The open images, with the seconds that have been spent."""

    def __init__(self) -> None:
        self._waiting: list[_Open] = []
        self._weights: list[float] = []
        self._spent, self._yields = 0.0, Yields()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases stored the waiting images as plain batches."""
        Backlog.__init__(self)
        self._waiting = [*map(_Open, state.pop("_batches", ()))]
        vars(self).update(state)

    def begin(self, net: nn.Module, data: Data, settings: Settings, seconds: float) -> Counts:
        """One pass on each of these new images."""
        if (wrapped := as_wrapped(net, data.example)) is None:
            return Counts()
        self._forget_unless_of(net)
        passes, certified, left = passes_of(settings), 0, list[_Open]()
        with self._working(wrapped, seconds) as network:
            new = [*map(_Open, data.batches(network))]
            count = _count(new)
            # This refuses a model that cannot be certified, even if no time is left.
            Certifier(network, settings)
            while new and network.budget.seconds > 0:
                more, still_open = self._turn(network, self._yields.best(passes), new)
                certified, left = certified + more, left + still_open
        left += new
        self._waiting += [own._replace(batch=own.batch.on_host()) for own in left]
        return Counts(certified, count, _count(left))

    def finish(self, net: nn.Module, settings: Settings, seconds: float) -> Counts:
        """Runs the other steps on the waiting images, and returns how the counts change."""
        if self._waiting:
            self._forget_unless_of(net)
        waiting, self._waiting, certified = self._waiting, [], 0
        if not (before := _count(waiting)):
            return Counts()
        wrapped = as_wrapped(net, lambda: waiting[0].batch.region._example[:1])
        assert wrapped is not None
        with self._working(wrapped, seconds) as network:
            search = None
            while waiting and (left := network.budget.seconds) > 0:
                if not isinstance(settings.method, Propagating):
                    search = _search_for(waiting, settings, search, left)
                steps = [*passes_of(settings), *filter(None, [search])]
                if not (steps := [s for s in steps if any(own.lacks(s) for own in waiting)]):
                    break
                more, still_open = self._turn(network, self._yields.best(steps), waiting)
                certified, waiting = certified + more, waiting + still_open
        return Counts(certified, 0, _count(waiting) - before)

    def _turn(self, network: Network, step: Settings, pool: list[_Open]) -> tuple[int, list[_Open]]:
        """Takes some images out of the pool. Says how many are certified, and which stay open."""
        began, budget = time.monotonic(), network.budget
        seconds = _TURN * budget.seconds
        if self._yields.is_tried(step):
            seconds = min(max(seconds, _SHORTEST_TURN), budget.seconds)
        place = next(place for place, own in enumerate(pool) if own.lacks(step))
        (batch, had), count = pool.pop(place), self._yields.images_in(step, seconds)
        if count < len(batch):
            pool.insert(place, _Open(batch[count:], had))
            batch = batch[:count]
        if isinstance(step.method, Propagating) and not self._yields.is_tried(step):
            # On a large network, one image's pass could take all of the time.
            budget = budget.within(seconds)
        certified, is_open = _decide(replace(network, budget=budget), batch, step)
        is_whole = budget.seconds > 0
        done = len(batch) if is_whole else int((~is_open).sum())
        self._yields.note(step, certified, done, time.monotonic() - began)
        if is_whole:
            had |= {(step.method._label, step.timeout)}
        return certified, [_Open(batch[is_open], had)] if is_open.any() else []

    def _forget_unless_of(self, net: nn.Module) -> None:
        """Drops the waiting images if the weights' sums have changed. They count as open."""
        tensors = itertools.chain(net.parameters(), net.buffers())
        sums = [tensor.detach().sum(dtype=torch.float32) for tensor in tensors]
        weights = torch.stack([own.to(sums[0].device) for own in sums]).tolist() if sums else []
        if weights != self._weights:
            self._waiting, self._weights = [], weights

    @contextmanager
    def _working(self, net: BoundedModule, seconds: float) -> Iterator[Network]:
        began = time.monotonic()
        try:
            with captured(net) as network, torch.no_grad():
                yield replace(network, budget=network.budget.within(seconds - self._spent))
        finally:
            self._spent += time.monotonic() - began


def _search_for(
    waiting: list[_Open], settings: Settings, last: Settings | None, seconds: float
) -> Settings:
    """The method itself, with a longer limit once all images have had the ``last`` one."""
    if last is not None and any(own.lacks(last) for own in waiting):
        return last
    limit = max(seconds / _count(waiting), _GROWTH * last.timeout if last else _LEAST_SECONDS)
    return replace(settings, timeout=min(settings.timeout, limit))


def _decide(network: Network, batch: Batch, settings: Settings) -> tuple[int, Tensor]:
    """How many images are certified before the network's deadline, and which are open."""
    alone = isinstance(settings.method, Propagating)
    certifier, certified = Certifier(network, settings, cheaper_passes=not alone), 0
    numbered = replace(batch, index=torch.arange(len(batch), device="cpu"))
    is_open = torch.ones(len(batch), dtype=torch.bool, device="cpu")
    with suppress(OutOfTimeError):
        for verdict in certifier.verdicts([numbered]):
            is_open[verdict.index] = verdict.status is Status.UNKNOWN
            certified += verdict.status is Status.CERTIFIED
    return certified, is_open


def _count(pool: list[_Open]) -> int:
    return sum(len(own.batch) for own in pool)
