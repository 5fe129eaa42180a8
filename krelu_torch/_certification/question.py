"""What a run certifies, as its report and its results file state it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from .._network import Network
from .._regions import Ball
from .data import Batch
from .settings import Settings

PIXELS, INPUTS = "pixels", "the model's inputs"


@dataclass
class Question:
    """``radii`` are the least and the largest eps. Boxes have none."""

    norm: float
    method: str
    #: The mean and the std as nested lists, if eps is in pixels.
    normalized: list[Any] | None = None
    radii: tuple[float, float] | None = None
    #: The dtype in which the certificates also hold for the running model, if they do.
    deployed: str | None = None

    @staticmethod
    def of(settings: Settings, network: Network) -> Question:
        normalized = [t.tolist() for t in network.units.normalized or ()] or None
        deployed = str(network.dtype).removeprefix("torch.") if settings.deployed else None
        return Question(settings.norm, settings.method._label, normalized, deployed=deployed)

    @staticmethod
    def from_header(header: dict[str, Any]) -> Question:
        # Version 1 has one eps, or else only a digest of them all.
        eps = header["eps"] if isinstance(header["eps"], int | float) else math.nan
        radii = header.get("radii", (eps, eps))
        norm, method = float(header["norm"]), str(header["method"])
        radii = radii and (radii[0], radii[1])
        return Question(norm, method, header.get("normalized"), radii, header.get("deployed"))

    def noting(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The same batches, whose radii it takes in as they pass."""
        for batch in batches:
            if isinstance(batch.region, Ball):
                seen = [*map(float, batch.region.eps.aminmax()), *(self.radii or ())]
                self.radii = min(seen), max(seen)
            yield batch

    @property
    def units(self) -> str:
        return PIXELS if self.normalized and self.radii else INPUTS

    def rows(self) -> list[tuple[str, str, str, str]]:
        """For the report's table."""
        note = f"in {self.units}" + ", before normalising" * (self.units == PIXELS)
        if self.radii is None:
            region = ("region", "boxes", "", note)
        else:
            least, most = self.radii
            size = _number(most) if least == most else "varies"
            span = f"from {_number(least)} to {_number(most)} " if least < most else ""
            region = ("eps", size, "", span + note)
        rows = [region, ("norm", f"{self.norm:g}", "", ""), ("method", self.method, "", "")]
        if self.deployed:
            rows.append(("deployed", self.deployed, "", "in any order of summation"))
        return rows


def _number(eps: float) -> str:
    levels = round(eps * 255)
    in_levels = levels > 0 and abs(eps * 255 - levels) < 1e-5 and abs(round(eps, 3) - eps) > 1e-7
    return f"{levels}/255" if in_levels else f"{eps:.4g}"
