"""Arithmetic, memory and time: the conditions under which bounds are computed."""

from __future__ import annotations

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ._errors import OutOfTimeError

T = TypeVar("T")

DEFAULT_MEMORY = 1 << 30
# On a CPU, passes over a tensor are fastest while it stays in cache.
_CACHE_BYTES = 1 << 22
# A step holds about this many tensors of the size of its largest.
_LIVE_TENSORS = 12
# How torch, cuBLAS and cuDNN say that memory has run out. The last is for want of a workspace.
_NO_MEMORY = ("out of memory", "can't allocate memory", "ALLOC_FAILED", "unable to find an engine")

# glibc hands large blocks back to the system and faults them in again, which halves the speed of
# a pass, until it has seen a larger block freed. This one is never touched, so it costs nothing.
torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


@dataclass(frozen=True)
class Budget:
    """Bytes of working memory, and a deadline on the clock of ``time.monotonic``."""

    memory: int = DEFAULT_MEMORY
    deadline: float = math.inf

    @property
    def seconds(self) -> float:
        return self.deadline - time.monotonic()

    def within(self, seconds: float) -> Budget:
        return replace(self, deadline=min(self.deadline, time.monotonic() + seconds))

    def check(self) -> None:
        if self.seconds <= 0:
            raise OutOfTimeError

    def fit(self, elements: int, like: Tensor, *, caches: float = 1) -> int:
        """How many items of ``elements`` numbers each go into one piece of work.

        On a CPU a piece also fits the cache, or so many ``caches`` where each piece costs more.
        """
        size: float = self.memory // _LIVE_TENSORS
        if like.device.type == "cpu":
            size = min(size, caches * _CACHE_BYTES)
        return max(1, int(size) // (max(1, elements) * like.element_size()))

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


def memory_on(device: torch.device, wanted: int) -> int:
    """On CUDA the default gives way to a third of what is free. A search can take twice that."""
    if device.type != "cuda" or wanted != DEFAULT_MEMORY:
        return wanted
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (torch.cuda.mem_get_info(device)[0] + cached) // 3


def _out_of_memory(error: Exception) -> bool:
    said = any(part in str(error) for part in _NO_MEMORY)
    return said or isinstance(error, MemoryError | torch.OutOfMemoryError)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.float64 else torch.float32


class _Switches:
    """Holds global switches as ``changes`` sets them. The last thread to leave restores them."""

    def __init__(self, changes: Callable[[], Iterator[Callable[[], object]]]) -> None:
        self._changes, self._lock, self._users = changes, threading.Lock(), 0
        self._undo: list[Callable[[], object]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            self._undo.extend(self._changes())

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            while self._undo and not self._users:
                self._undo.pop()()


def _full_precision() -> Iterator[Callable[[], object]]:
    """Switches off TF32 and its kin, and yields how to undo each change.

    cuDNN's setting stays, as torch cannot restore its default. Proofs do without cuDNN.
    """
    backends: Any = torch.backends
    products = backends.cuda.matmul, backends.mkldnn.matmul
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        # Only the newer, separate settings are in use.
        overall = "highest"
    for owner in (*products, backends.mkldnn.conv):
        precision = owner.fp32_precision
        if precision not in ("ieee", "none") or (overall != "highest" and owner in products):
            # A setting that followed a more general one has to do so again.
            owner.fp32_precision = "none"
            own = "none" if owner.fp32_precision == precision else precision
            yield partial(setattr, owner, "fp32_precision", own)
            owner.fp32_precision = "ieee"
    if overall != "highest":
        # torch refuses to read its older flags while they disagree with the newer ones.
        yield partial(torch.set_float32_matmul_precision, overall)
        torch.set_float32_matmul_precision("highest")


def _direct_convolutions() -> Iterator[Callable[[], object]]:
    """Likewise for the libraries that may convolve by Winograd's algorithm or the FFT."""
    for library in ("cudnn", "nnpack"):
        if getattr(torch._C, f"_get_{library}_enabled")():
            switch = getattr(torch._C, f"_set_{library}_enabled")
            yield partial(switch, True)
            switch(False)


_FULL_PRECISION, _DIRECT_CONVOLUTIONS = _Switches(_full_precision), _Switches(_direct_convolutions)


@contextmanager
def exact_arithmetic(device: torch.device, *, proving: bool = True) -> Iterator[None]:
    """Switches off autocast, TF32 and its kin, and leaves inference mode, keeping the grad mode.

    For ``proving``, it also switches off all else that the error terms do not cover.
    """
    grad = torch.is_grad_enabled()
    with ExitStack() as stack:
        stack.enter_context(_FULL_PRECISION)
        if proving:
            stack.enter_context(_DIRECT_CONVOLUTIONS)
            # torch has no way to read this switch, but Python's own arithmetic shows it.
            if not sys.float_info.min / 2:
                stack.callback(torch.set_flush_denormal, True)
                torch.set_flush_denormal(False)
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(grad))
        yield


@contextmanager
def evaluating(model: nn.Module, *, flags_only: bool = False) -> Iterator[None]:
    """Calls ``model.eval()``, and afterwards gives each submodule its own mode back.

    A model may do more in ``train`` and ``eval`` than set flags, such as merge weights. With
    ``flags_only`` it is not asked to.
    """
    modes = [(module, module.training) for module in model.modules()]
    switch = _set_flag if flags_only else set_mode
    try:
        for module in [module for module, training in modes if training] if flags_only else [model]:
            switch(module, False)
        yield
    finally:
        # Parents come first, and switch their children, so few modules need a call of their own.
        for module, training in modes:
            if module.training != training:
                switch(module, training)


def _set_flag(module: nn.Module, training: bool) -> None:
    module.training = training


def set_mode(module: nn.Module, training: bool) -> None:
    """``train`` or ``eval``, also for a model with an exported program, which refuses both."""
    try:
        module.train() if training else module.eval()
    except NotImplementedError:
        module.training = training
        for child in module.children():
            set_mode(child, training)


def move(model: nn.Module, device: torch.device | str) -> None:
    """``model.to(device)``, with the float tensors that its modules hold as plain attributes."""
    model.to(device)
    move_attributes(model, device)


def move_attributes(model: nn.Module, device: torch.device | str) -> None:
    def moved(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(moved, value))
        return value.to(device) if type(value) is Tensor and value.is_floating_point() else value

    for module in model.modules():
        for name, value in vars(module).items():
            parts = value if type(value) in (list, tuple) else [value]
            if any(type(part) is Tensor for part in parts):
                vars(module)[name] = moved(value)
