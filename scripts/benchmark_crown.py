"""IBP and CROWN against the reference results, and CROWN's speed beside auto_LiRPA's."""

from __future__ import annotations

import math
import warnings

import torch
from cases import Case, best_seconds, for_peer, header, margin_rows, parser, peer, row

import krelu_torch as kr


def peer_milliseconds(case: Case) -> tuple[float, int]:
    """Its time for an image at its best batch size, and that size."""
    (net, box), times = for_peer(case), {}
    for size in (1, 2, 4, 8, 16, 32, 100, 1000):
        images, labels = case.images[:size], case.labels[:size]

        def bound(images: torch.Tensor = images, labels: torch.Tensor = labels) -> None:
            rows = margin_rows(labels, 10)
            net.compute_bounds(x=(box(images),), C=rows, method="CROWN", bound_upper=False)

        seconds = best_seconds(bound)
        times[len(images)] = 1000 * seconds / len(images)
        if seconds > 0.7:
            break
    return min((time, size) for size, time in times.items())


@torch.no_grad()
def main() -> None:
    warnings.simplefilter("ignore")
    names = parser(__doc__).parse_args().cases
    header(
        "case",
        "above attack",
        "IBP looser",
        "CROWN looser",
        "CROWN tighter",
        "ms an image",
        "auto_LiRPA (batch)",
        "ratio",
    )
    for name in names:
        case = Case.load(name)

        def margins(method: str, case: Case = case) -> torch.Tensor:
            return case.net.margins(kr.Ball(case.images, case.eps), case.labels, method)

        ours = {method: margins(method) for method in ("ibp", "crown")}
        gain = {m: (ours[m] - case.reference[m]) / (1 + case.reference[m].abs()) for m in ours}
        above = sum(int((m > case.reference["attack"] + 1e-4).sum()) for m in ours.values())
        counts = [
            int(mask.sum())
            for mask in (gain["ibp"] < -1e-3, gain["crown"] < -1e-3, gain["crown"] > 1e-3)
        ]
        time = 1000 * best_seconds(lambda: margins("crown"), 2) / len(case.images)
        theirs, batch = peer_milliseconds(case) if peer() else (math.nan, 0)
        row(name, above, *counts, time, f"{theirs:.3g} ({batch})", theirs / time)


if __name__ == "__main__":
    main()
