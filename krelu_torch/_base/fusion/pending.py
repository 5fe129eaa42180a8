"""When a kernel is compiled: in the background, and only once the plain path has cost something."""

from __future__ import annotations

import atexit
import functools
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

from ..errors import warn
from .library import end_compilers, has_compiler

T = TypeVar("T")

MODES = ("background", "wait", "off")
#: ``KRELU_KERNELS``. With ``wait`` a first call compiles, so that all runs round alike.
mode = os.environ.get("KRELU_KERNELS") or MODES[0]
if mode not in MODES:
    raise ValueError(f"KRELU_KERNELS must be one of {', '.join(MODES)}, not {mode!r}")

# A kernel is compiled once its work has taken this long in torch.
_PATIENCE = 0.02
# At exit, a kernel that is being checked or stored gets this long.
_LAST_SECONDS = 1.0
_warned: list[str] = []
_awaited = ContextVar("awaited", default=False)


@contextmanager
def awaiting_kernels(wait: bool) -> Iterator[None]:
    """With ``wait``, no result within depends on when a compiler finishes.

    A kernel rounds a little differently from the plain path, so work with no time limit waits.
    """
    token = _awaited.set(wait)
    try:
        yield
    finally:
        _awaited.reset(token)


def has_kernels() -> bool:
    """Whether the CPU's kernels can be expected, now or soon."""
    return mode != "off" and has_compiler()


class Backend(Protocol):
    def load(self) -> bool: ...

    def build(self) -> bool: ...

    def keep(self) -> None: ...


class _Background:
    """One thread that works through a queue. Unlike an executor's, it does not hold up the exit."""

    def __init__(self) -> None:
        self.closing, self._process = False, os.getpid()
        self._queue: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = (
            queue.SimpleQueue()
        )
        self._thread = threading.Thread(target=self._work, name="krelu-compiler", daemon=True)
        self._thread.start()
        atexit.register(self._close)

    def submit(self, work: Callable[[], T]) -> Future[T]:
        self._queue.put((future := Future[T](), work))
        return future

    def _work(self) -> None:
        while (task := self._queue.get()) is not None and not self.closing:
            task[0].set_result(task[1]())

    def _close(self) -> None:
        self.closing, end = True, time.monotonic() + _LAST_SECONDS
        self._queue.put(None)
        while self._process == os.getpid() and self._thread.is_alive() and time.monotonic() < end:
            end_compilers()
            self._thread.join(0.01)


@functools.cache
def _compiler(process: int) -> _Background:
    """The compiling thread of this process. A forked process needs one of its own."""
    return _Background()


def _apart(work: Callable[[], None]) -> None:
    """Runs ``work`` in its own thread, where no torch mode of the caller sees or changes it."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(work).result()


class Pending:
    """A kernel that is ``ready`` once it is compiled and its ``check`` has not raised."""

    def __init__(self, backend: Backend, check: Callable[[], None], wait: bool) -> None:
        self._backend, self._check, self._seconds = backend, check, 0.0
        self._ready = self._tried = False
        #: One for each process, as a forked one would inherit a lock that nothing lets go of.
        self._locks: dict[int, threading.Lock] = {}
        loaded = backend.load()
        self._asked = loaded or wait or mode == "wait"
        if self._asked:
            self._prepare(loaded, lambda: _apart(check))

    @property
    def ready(self) -> bool:
        if not self._tried and _awaited.get():
            self._prepare(False, lambda: _apart(self._check))
        return self._ready

    def meanwhile(self, function: Callable[..., T], *args: Any) -> T:
        """Runs the plain path."""
        began = time.perf_counter()
        result = function(*args)
        self._seconds += time.perf_counter() - began
        if self._seconds > _PATIENCE and not self._asked:
            self._asked = True
            # No thread can start once Python has begun to shut down.
            with suppress(RuntimeError):
                _compiler(os.getpid()).submit(self._in_background)
        return result

    def _in_background(self) -> None:
        self._prepare(False, self._check, lambda: _compiler(os.getpid()).closing)

    def _prepare(
        self, loaded: bool, check: Callable[[], None], cut_short: Callable[[], bool] = bool
    ) -> None:
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            try:
                if not self._tried and (loaded or self._backend.load() or self._backend.build()):
                    check()
                    self._backend.keep()
                    self._ready = True
            except Exception as error:
                if not _warned and not cut_short():
                    _warned.append(f"{type(error).__name__}: {error}".splitlines()[0])
                    warn(
                        f"a kernel could not be made ({_warned[0]}), so bounds are as valid but "
                        "slower. Name a working C compiler in CC, or set KRELU_KERNELS=off"
                    )
            self._tried = self._asked = True
