"""When a kernel is compiled: in the background, and only once the plain path has cost something."""

from __future__ import annotations

import functools
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Protocol, TypeVar

from .._errors import warn

T = TypeVar("T")

MODES = ("background", "wait", "off")
#: ``KRELU_KERNELS``. With ``wait`` a first call compiles, so that all runs round alike.
mode = os.environ.get("KRELU_KERNELS") or MODES[0]
if mode not in MODES:
    raise ValueError(f"KRELU_KERNELS must be one of {', '.join(MODES)}, not {mode!r}")

# A kernel is compiled once its work has taken this long in torch.
_PATIENCE = 0.02
_warned: list[str] = []


class Backend(Protocol):
    def load(self) -> bool: ...

    def build(self) -> bool: ...


@functools.cache
def _compiler(process: int) -> ThreadPoolExecutor:
    """A forked process does not inherit the thread."""
    return ThreadPoolExecutor(1, "krelu-compiler")


def _apart(work: Callable[[], None]) -> None:
    """In a thread of its own, none of the caller's torch modes sees or changes the work."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(work).result()


class Pending:
    """A kernel that is ``ready`` once it is compiled and its ``check`` has not raised."""

    def __init__(self, backend: Backend, check: Callable[[], None], wait: bool) -> None:
        self._backend, self._check, self._seconds = backend, check, 0.0
        self.ready, loaded = False, backend.load()
        self._asked = loaded or wait or mode == "wait"
        if self._asked:
            self._prepare(loaded, lambda: _apart(check))

    def meanwhile(self, function: Callable[..., T], *args: Any) -> T:
        """Runs the plain path."""
        began = time.perf_counter()
        result = function(*args)
        self._seconds += time.perf_counter() - began
        if self._seconds > _PATIENCE and not self._asked:
            self._asked = True
            # No thread can start once Python has begun to shut down.
            with suppress(RuntimeError):
                _compiler(os.getpid()).submit(self._prepare, False, self._check)
        return result

    def _prepare(self, loaded: bool, check: Callable[[], None]) -> None:
        try:
            if loaded or self._backend.load() or self._backend.build():
                check()
                self.ready = True
        except Exception as error:
            if not _warned:
                _warned.append(f"{type(error).__name__}: {error}".splitlines()[0])
                warn(
                    f"a kernel could not be made ({_warned[0]}), so bounds are as valid but "
                    "slower. Name a working C compiler in CC, or set KRELU_KERNELS=off"
                )
