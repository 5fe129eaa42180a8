"""Counted work: what a computation should take, by a cost model for each kind of device.

Work is in nominal seconds, which are about real ones on one idle core. Whatever chooses between
steps reads this count and not the clock, so that its choices are the same in every run.
"""

from __future__ import annotations

import threading
import time
from typing import NamedTuple

from torch import Tensor


class Prices(NamedTuple):
    """Nominal seconds, in float32."""

    #: One torch operation or kernel with the Python around it, whatever its size.
    call: float
    #: One number that an elementwise operation writes.
    element: float
    #: One multiply-add in a matrix product or a convolution.
    product: float

    def of(self, calls: float = 0, elements: float = 0, products: float = 0) -> float:
        return calls * self.call + elements * self.element + products * self.product


#: Fitted to the searches of the benchmarks, on one core of the machine in ``docs/benchmarks.md``.
CPU = Prices(call=1e-5, element=5e-10, product=3e-11)
#: Not measured: a launch costs as much as on a CPU, and the arithmetic a small part of it.
ACCELERATOR = Prices(call=1e-5, element=2e-11, product=5e-13)

#: What an entry of a tile and an input that it reads cost, in multiply-adds of a dense product. An
#: accelerator gathers its inputs first, and its numbers are not measured either.
CPU_TILES, ACCELERATOR_TILES = (1.1, 2.5), (2.0, 80.0)

#: Reading a matrix from memory takes as long as multiplying it with this many rows.
READING_ROWS = 10

# Until this much work is done, the machine is mostly taken to be as fast as the model says.
_PRIOR_WORK = 0.5


def work_on(like: Tensor, calls: float = 0, elements: float = 0, products: float = 0) -> float:
    """The work of so many operations on tensors with the dtype and the device of ``like``."""
    width = like.element_size() / 4
    return (CPU if like.is_cpu else ACCELERATOR).of(calls, elements * width, products * width)


def tiled_products(like: Tensor, entries: float, inputs: float) -> float:
    """What a product with tiles takes, in multiply-adds of a dense one.

    The tiles have so many ``entries`` in all, and read so many ``inputs``.
    """
    for_an_entry, for_an_input = CPU_TILES if like.is_cpu else ACCELERATOR_TILES
    return for_an_entry * entries + for_an_input * inputs


class Meter:
    """Sums the work of one computation. It counts whole numbers, whose order does not matter."""

    def __init__(self) -> None:
        #: Each thread has its own sum, so that none has to wait for another.
        self._nanoseconds: dict[int, int] = {}
        self._began = time.monotonic()

    def add(self, work: float) -> None:
        thread = threading.get_ident()
        self._nanoseconds[thread] = self._nanoseconds.get(thread, 0) + int(work * 1e9)

    @property
    def work(self) -> float:
        return sum([*self._nanoseconds.values()]) / 1e9

    @property
    def pace(self) -> float:
        """The real seconds that a nominal one has taken. It only tells what fits a time limit."""
        return (time.monotonic() - self._began + _PRIOR_WORK) / (self.work + _PRIOR_WORK)
