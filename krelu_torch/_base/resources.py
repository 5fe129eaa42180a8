"""Memory, time, work and cores, and cutting a computation into pieces that fit."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .errors import OutOfTimeError
from .machine import free_memory, total_memory
from .work import Meter, work_on

T = TypeVar("T")

#: The default budget on a usual machine, and the most that a very large one raises it to.
DEFAULT_MEMORY, _MOST_BY_DEFAULT = 1 << 30, 4 << 30
# What a worker takes before it has any work: Python, torch and the solvers.
_PROCESS_BYTES = 1 << 29
# Python's lock is held for a good part of each piece, so further threads would only queue for it.
_MOST_THREADS, _FOR_A_THREAD = 4, 1 << 27
# On a CPU, passes over a tensor are fastest while it stays in cache.
_CACHE_BYTES = 1 << 22
# A step holds about this many tensors of the size of its largest. Off the CPU, the patches of
# a convolution come on top.
_LIVE_TENSORS, _LIVE_WITH_PATCHES = 12, 32
# How torch, cuBLAS and cuDNN say that memory has run out. The last is for want of a workspace.
_NO_MEMORY = ("out of memory", "can't allocate memory", "ALLOC_FAILED", "unable to find an engine")

# glibc hands large blocks back to the system and faults them in again, which halves the speed of
# a pass, until it has seen a larger block freed. This one is never touched, so it costs nothing.
torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


@dataclass(frozen=True)
class Budget:
    """Bytes of working memory, an allowance of counted work, and a deadline on the clock.

    The allowance says how much a step is meant to do. The deadline only stops it, and comes from
    the user's time limit alone. Memory that the user has ``stated`` is for all workers together.
    Otherwise each has as much.
    """

    memory: int = DEFAULT_MEMORY
    deadline: float = math.inf
    stated: bool = False
    #: The cores that may work on one question together.
    cores: int = 1
    meter: Meter = field(default_factory=Meter, compare=False, repr=False)
    #: The meter's reading at which the allowance is used up.
    allowance: float = math.inf

    @property
    def threads(self) -> int:
        """How many pieces of one search run side by side. Each needs memory of its own."""
        return max(1, min(self.cores, _MOST_THREADS, self.memory // _FOR_A_THREAD))

    @property
    def seconds(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def work(self) -> float:
        """What is left of the allowance."""
        return self.allowance - self.meter.work

    @property
    def is_spent(self) -> bool:
        return self.work <= 0 or self.seconds <= 0

    def spend(self, work: float) -> None:
        self.meter.add(work)

    def spend_on(
        self, like: Tensor, calls: float = 0, elements: float = 0, products: float = 0
    ) -> None:
        self.meter.add(work_on(like, calls, elements, products))

    def affords(self, work: float) -> bool:
        """Whether a step of this much work fits the allowance, and can finish in time."""
        return work <= self.work and work <= self.work_in_time

    @property
    def work_in_time(self) -> float:
        """The most that can be done by the deadline, at the pace so far."""
        return self.seconds / self.meter.pace

    @property
    def usable(self) -> float:
        """The most work that it ``affords``."""
        return min(self.work, self.work_in_time)

    def within(self, seconds: float) -> Budget:
        return replace(self, deadline=min(self.deadline, time.monotonic() + seconds))

    def allowing(self, work: float) -> Budget:
        return replace(self, allowance=min(self.allowance, self.meter.work + work))

    def fraction(self, fraction: float) -> Budget:
        """That part of the work that is left, and of the time that is left."""
        if not fraction > 0:
            return self.allowing(0)
        return self.allowing(fraction * self.work).within(fraction * self.seconds)

    def check(self) -> None:
        if self.seconds <= 0:
            raise OutOfTimeError

    def fit(self, elements: int, like: Tensor, *, caches: float = 1) -> int:
        """How many items of ``elements`` numbers each go into one piece of work.

        On a CPU a piece also fits the cache, or so many ``caches`` where each piece costs more.
        """
        size: float = self.memory // _LIVE_WITH_PATCHES
        if like.device.type == "cpu":
            size = min(self.memory // _LIVE_TENSORS, caches * _CACHE_BYTES)
        return max(1, int(size) // (max(1, elements) * like.element_size()))

    def for_workers(self, most: int, enough: int) -> tuple[int, Budget]:
        """How many processes can each have ``enough`` memory, and the budget of one of them."""
        if most <= 1:
            return 1, self
        workers = max(1, min(most, self.memory // enough)) if self.stated else most
        each = self.memory // workers if self.stated else self.memory
        workers = max(1, min(workers, (free_memory() + _PROCESS_BYTES) // (each + _PROCESS_BYTES)))
        return workers, replace(self, memory=self.memory // workers if self.stated else each)

    def pieces(self, count: int, size: int, work: Callable[[slice], T]) -> list[T]:
        """Runs ``work`` on slices of ``count`` items in turn, halving them if memory runs out."""
        results, start = list[T](), 0
        while start < count:
            self.check()
            stop = min(count, start + size)
            done = if_it_fits(partial(work, slice(start, stop)), must=stop - start == 1)
            results += done
            start, size = (stop, size) if done else (start, (stop - start) // 2)
        return results


def recomputing(work: Callable[..., T], kept: float, memory: float) -> Callable[..., T]:
    """``work``, made to run again for its gradient if autograd would keep more than ``memory``."""
    if not torch.is_grad_enabled() or kept <= memory:
        return work
    return partial(checkpoint, work, use_reentrant=False, preserve_rng_state=False)


def if_it_fits(work: Callable[[], T], *, must: bool) -> list[T]:
    """The result, or none if memory ran out. Then the attempt's tensors have been freed."""
    try:
        return [work()]
    except (RuntimeError, MemoryError) as error:
        if must or not _out_of_memory(error):
            raise
    return []


def memory_on(device: torch.device, stated: int | None) -> int:
    """The ``stated`` budget, or else one that follows the memory and not the number of cores.

    A search can take up to twice its budget, so the default is a third of a small memory.
    """
    if stated is not None:
        return stated
    if device.type != "cuda":
        total = total_memory()
        return max(min(DEFAULT_MEMORY, total // 3), min(_MOST_BY_DEFAULT, total // 128))
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (torch.cuda.mem_get_info(device)[0] + cached) // 3


def _out_of_memory(error: Exception) -> bool:
    said = any(part in str(error) for part in _NO_MEMORY)
    return said or isinstance(error, MemoryError | torch.OutOfMemoryError)
