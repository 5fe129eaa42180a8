"""A pool of worker processes, for work on the CPU that Python's lock would hold up."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, as_completed, wait
from typing import Any, TypeVar

import cloudpickle
import torch

T = TypeVar("T")

# Starting the workers takes a few seconds, so less work than this is done in place.
_WORTH_SECONDS = 5.0
_IDLE_SECONDS = 60
_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # loky takes growth by 300 MB for a leak, and restarts the worker. A search grows by its budget.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "8e9",
}


class _Pool:
    """When the workers last had work. They stay for a while, so that a next call finds them."""

    used = -float("inf")


def _prepare(parent: int) -> None:
    # Ctrl-C is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def run_all(
    work: Callable[..., T], jobs: Sequence[tuple[Any, ...]], workers: int, expected: float = 0.0
) -> Iterator[tuple[int, T | Exception]]:
    """Yields each job's number with ``work(*job)``, or with what it raised, as they finish.

    Jobs run in this process until the rest look long enough to pay for the pool. ``expected`` is a
    first guess at one job's seconds.
    """
    spent = 0.0
    for number in range(len(jobs)):
        left = len(jobs) - number
        warm = time.monotonic() - _Pool.used < _IDLE_SECONDS / 2
        ahead = left * (spent + expected) / (number + 1)
        if workers > 1 and left > 1 and ahead > (0.5 if warm else _WORTH_SECONDS):
            yield from _in_pool(work, jobs, number, workers)
            return
        began = time.monotonic()
        try:
            result: T | Exception = work(*jobs[number])
        except Exception as error:
            result = error
        spent += time.monotonic() - began
        yield number, result


def in_threads(
    work: Callable[..., T], jobs: Sequence[tuple[Any, ...]], threads: int
) -> Iterator[tuple[int, T | Exception]]:
    """Like ``run_all``, for work that mostly waits for a device or a solver."""
    pool = ThreadPoolExecutor(threads)
    try:
        numbers = {pool.submit(work, *job): number for number, job in enumerate(jobs)}
        for future in as_completed(numbers):
            error = future.exception()
            yield numbers[future], error if isinstance(error, Exception) else future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _in_pool(
    work: Callable[..., T], jobs: Sequence[tuple[Any, ...]], first: int, workers: int
) -> Iterator[tuple[int, T | Exception]]:
    # loky's workers start from a script with no main guard, from a notebook, and after CUDA.
    from loky import get_reusable_executor

    def pool() -> Any:
        return get_reusable_executor(
            workers,
            timeout=_IDLE_SECONDS,
            initializer=_prepare,
            initargs=(os.getpid(),),
            env=_ENVIRONMENT,
        )

    waiting = list(reversed(range(first, len(jobs))))
    running: dict[Future[T], int] = {}
    retried: set[int] = set()
    try:
        while waiting or running:
            while waiting and len(running) <= workers:
                number = waiting.pop()
                job = cloudpickle.dumps((work, jobs[number]))
                running[pool().submit(_run_packed, job)] = number
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                number, error = running.pop(future), future.exception()
                _Pool.used = time.monotonic()
                if error is not None and "Worker" in type(error).__name__ and number not in retried:
                    # One dead worker fails every job in flight, so each gets a second try.
                    retried.add(number)
                    waiting.append(number)
                elif isinstance(error, Exception):
                    yield number, error
                else:
                    yield number, cloudpickle.loads(future.result())
    finally:
        if running:
            pool().shutdown(wait=False, kill_workers=True)
            _Pool.used = -float("inf")


def _run_packed(job: bytes) -> bytes:
    """Jobs and results travel as plain bytes.

    torch would otherwise move tensors to shared memory, which containers have little of.
    """
    work, arguments = cloudpickle.loads(job)
    return cloudpickle.dumps(work(*arguments))
