"""Which step certifies most for each second on this network, as measured along the way."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from krelu_torch._solve.methods import IBP, Crown, CrownIBP, Propagating

from ..certification.settings import Settings

# A step is first tried on at most so many images.
_TRIAL_IMAGES = 16
# Each step is credited with this part of a certificate, so one that fails gets ever rarer turns.
_HOPE = 0.5
# A stronger pass takes at least twice as long. So it cannot beat one that certifies this share.
_UNBEATEN = 0.5


def passes_of(settings: Settings) -> list[Settings]:
    """The passes that the method's ladder has, the cheapest first."""
    last = settings.method if isinstance(settings.method, Propagating) else Crown()
    methods = [IBP(), CrownIBP(), last] if isinstance(last, Crown) else [IBP(), last]
    return [replace(settings, method=method, attack=False) for method in dict.fromkeys(methods)]


@dataclass
class _Record:
    """Sums over a step's turns, in which each counts half as much as the next."""

    certified: float = 0.0
    images: float = 0.0
    seconds: float = 0.0


class Yields:
    def __init__(self) -> None:
        self._records: dict[str, _Record] = {}

    def is_tried(self, step: Settings) -> bool:
        return step.method._label in self._records

    def note(self, step: Settings, certified: int, images: int, seconds: float) -> None:
        old = self._records.get(step.method._label, _Record())
        self._records[step.method._label] = _Record(
            old.certified / 2 + certified, old.images / 2 + images, old.seconds / 2 + seconds
        )

    def best(self, steps: Sequence[Settings]) -> Settings:
        """Of steps that come in order of cost. Each is tried once, unless it could not win."""
        rates = []
        for step in steps:
            if (record := self._records.get(step.method._label)) is None:
                return step
            rates.append((record.certified + _HOPE) / max(record.seconds, 1e-9))
            if record.certified >= _UNBEATEN * record.images > 0:
                break
        return steps[rates.index(max(rates))]

    def images_in(self, step: Settings, seconds: float) -> int:
        """How many images to give it for a turn of about this length."""
        if (record := self._records.get(step.method._label)) is None:
            is_quick = isinstance(step.method, Propagating) or seconds == math.inf
            return (
                _TRIAL_IMAGES if is_quick else min(_TRIAL_IMAGES, 1 + int(seconds / step.timeout))
            )
        return max(1, int(min(1e9, seconds * record.images / max(record.seconds, 1e-9))))
