"""What every method has."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

from .._query import Query


class Method:
    """A way to bound a network. A string names one with its defaults."""

    _name: ClassVar[str]
    #: Whether it works on a batch of images at once, and not on one after another.
    _batched: ClassVar[bool] = True
    #: Whether an image goes back and forth between the device and the CPU.
    _alternates: ClassVar[bool] = False
    #: Whether it carries an l_2 ball through the network, where the region lies in one.
    _with_balls: ClassVar[bool] = False
    #: Whether it always works in float64, which costs it nothing.
    _precise: ClassVar[bool] = False

    def __new__(cls, *args: Any, **options: Any) -> Any:
        known = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
        if unknown := sorted(set(options) - set(known)):
            raise TypeError(
                f"{cls.__name__} has no option {unknown[0]!r}; its options are: "
                f"{', '.join(known) or 'none'}"
            )
        return super().__new__(cls)

    @property
    def _label(self) -> str:
        return self._name

    def _check(self, norm: float) -> None:
        """Raises if the method cannot take regions of this norm."""

    def _run(self, query: Query) -> None:
        raise NotImplementedError
