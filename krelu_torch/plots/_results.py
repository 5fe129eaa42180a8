"""Pictures of results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from torch import nn

from .._arguments import as_tensor
from .._certification.certify import certify
from .._certification.report import Report
from .._certification.verdicts import Status
from .._methods import Method
from .._module import BoundedModule
from .._regions import Region
from ._axes import given_or_new, plain_log_ticks


def accuracy_against_eps(
    net: nn.Module,
    images: Any,
    labels: Any = None,
    *,
    eps: Sequence[float],
    methods: Sequence[str | Method] = ("ibp", "crown"),
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Certified accuracy by method, attacked accuracy, and the band that neither decides.

    It runs ``certify``, with the ``options``, for every radius and method.
    """
    radii, options = sorted(eps), {"progress": False, **options}
    reports = [
        [certify(net, images, labels, eps=r, method=m, **options) for r in radii] for m in methods
    ]
    certified = np.array([[report.certified_accuracy for report in row] for row in reports])
    attacked = np.array([[report.attacked_accuracy for report in row] for row in reports]).min(0)
    ax = given_or_new(ax)
    ax.plot(radii, attacked, "--", color="black", label="survive the attack", zorder=3)
    ax.fill_between(radii, certified.max(0), attacked, color="0.88", label="undecided")
    for method, accuracy in zip(methods, certified, strict=True):
        ax.plot(radii, accuracy, ".-", label=f"certified by {method}")
    ax.set(xlabel="eps", ylabel="accuracy", ylim=(-0.02, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend()
    return ax


def decided_over_time(reports: Report | Mapping[str, Report], *, ax: Axes | None = None) -> Axes:
    """How many images each report decided within a time for one image."""
    named = {"decided": reports} if isinstance(reports, Report) else reports
    longest = max([1e-3, *(s for report in named.values() for s in report.seconds.tolist())])
    ax = given_or_new(ax)
    for name, report in named.items():
        pairs = zip(report.seconds.tolist(), report.status, strict=True)
        seconds = sorted(max(s, 1e-6) for s, status in pairs if status is not Status.UNKNOWN)
        ax.step(
            [*seconds, longest],
            [*range(1, len(seconds) + 1), len(seconds)],
            where="post",
            label=name,
        )
    ax.axhline(max(map(len, named.values())), color="0.5", linestyle=":", label="all images")
    ax.set(xlabel="seconds for one image", ylabel="images decided", xscale="log", ylim=(0, None))
    plain_log_ticks(ax.xaxis)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(loc="lower right")
    return ax


@torch.no_grad()
def bound_widths(
    net: BoundedModule,
    region: Region,
    methods: Sequence[str | Method] = ("ibp", "crown", "alpha-crown"),
    *,
    ax: Axes | None = None,
) -> Axes:
    """The mean width of the bounds on each activation's input, and on the outputs."""
    ax = given_or_new(ax)
    for method in methods:
        layers = {**net.layer_bounds(region, method), "output": net.bounds(region, method)}
        widths = [float((upper - lower).mean()) for lower, upper in layers.values()]
        ax.plot(list(layers), widths, ".-", label=str(method))
    ax.set(xlabel="layer", ylabel="mean width of the bounds", yscale="log")
    plain_log_ticks(ax.yaxis)
    if max(len(label.get_text()) for label in ax.get_xticklabels()) > 6:
        ax.tick_params("x", rotation=90)
    ax.legend()
    return ax


def counterexamples(report: Report, images: Any, *, most: int = 8, ax: Axes | None = None) -> Axes:
    """Falsified images above their counterexamples and the magnified differences.

    ``images`` is the tensor, array or data set that was certified.
    """
    chosen = list(report.counterexamples)[:most]
    if not chosen:
        raise ValueError("the report has no counterexamples to show; a larger eps will give some")
    originals = [images[i][0] if isinstance(images[i], tuple | list) else images[i] for i in chosen]
    before = np.stack([_picture(image) for image in originals])
    after = np.stack([_picture(report.counterexamples[index]) for index in chosen])
    least, span = min(before.min(), after.min()), max(np.ptp([before, after]), 1e-30)
    change = 0.5 + (after - before) / max(2 * np.abs(after - before).max(), 1e-30)
    rows = np.stack([(before - least) / span, (after - least) / span, change])
    rows = np.pad(rows, [(0, 0), (0, 0), (1, 1), (1, 1), (0, 0)], constant_values=1)
    height, width = rows.shape[2:4]
    ax = given_or_new(ax, (1.5 + 0.9 * len(chosen), 3.2))
    ax.imshow(
        rows.transpose(0, 2, 1, 3, 4).reshape(3 * height, -1, 3).clip(0, 1), interpolation="nearest"
    )
    ax.set_xticks(
        (np.arange(len(chosen)) + 0.5) * width - 0.5, [f"image {index}" for index in chosen]
    )
    ax.set_yticks(
        (np.arange(3) + 0.5) * height - 0.5,
        ["original", "counterexample", "difference,\nmagnified"],
    )
    ax.tick_params(length=0)
    ax.set_frame_on(False)
    return ax


def _picture(image: Any) -> np.ndarray:
    """``[height, width, 3]``."""
    pixels = as_tensor(image, "an image").detach().cpu().double().numpy()
    if pixels.ndim == 1:
        side = round(len(pixels) ** 0.5)
        pixels = pixels.reshape(side if side * side == len(pixels) else 1, -1)
    if pixels.ndim == 3 and pixels.shape[2] not in (1, 3):
        pixels = pixels.transpose(1, 2, 0)
    pixels = np.atleast_3d(pixels)
    return pixels if pixels.shape[2] == 3 else pixels.mean(2, keepdims=True).repeat(3, 2)
