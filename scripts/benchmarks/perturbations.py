"""Changes of the image with the default method, on one core.

The last column counts the images that torchvision's own functions leave right on a grid of about
400 points. For a patch and for free pixels it is those that survive this package's attack.
"""

import itertools
from typing import Any

import torch
import torchvision.transforms.functional as TF
from torch import Tensor
from torchvision.transforms import InterpolationMode

import krelu_torch as kr

from .common.cases import Case
from .common.command import header, parser, row

_COLOURS = {
    "Brightness(0.2)": [kr.Brightness(0.2)],
    "Contrast(0.2)": [kr.Contrast(0.2)],
    "both": [kr.Brightness(0.2), kr.Contrast(0.2)],
    "Blur(1)": [kr.Blur(1)],
    "Rotation(5)": [kr.Rotation(5)],
}
#: For each network: its images, the seconds for one, and the changes. A number is of free pixels.
CASES: dict[str, tuple[int, float, dict[str, Any]]] = {
    "cifar_cnn_a_mix": (100, 10, _COLOURS),
    "cifar_resnet6a": (100, 10, _COLOURS),
    "mnist_convbig": (100, 10, {"Rotation(15)": [kr.Rotation(15)]}),
    "cifar_resnet20": (20, 60, {"Brightness(0.05)": [kr.Brightness(0.05)]}),
    "mnist_cnn_a_adv": (100, 30, {"Patch(2)": kr.Patch(2), "2 pixels": 2}),
}
_GRID_POINTS = 400


def _values(change: Any, count: int) -> list[float]:
    if isinstance(change, kr.Blur):
        return torch.linspace(1e-3, change.sigma, count).tolist()
    if isinstance(change, kr.Rotation):
        return torch.linspace(-change.degrees, change.degrees, count).tolist()
    return torch.linspace(1 - change.amount, 1 + change.amount, count).tolist()


def _changed(images: Tensor, change: Any, value: float) -> Tensor:
    if isinstance(change, kr.Blur):
        return TF.gaussian_blur(images, [change.kernel_size] * 2, [value] * 2)
    if isinstance(change, kr.Rotation):
        return TF.rotate(images, value, InterpolationMode.BILINEAR)
    adjust = TF.adjust_brightness if isinstance(change, kr.Brightness) else TF.adjust_contrast
    return adjust(images, value)


@torch.no_grad()
def _survivors(case: Case, changes: list[Any]) -> Tensor:
    count = round(_GRID_POINTS ** (1 / len(changes)))
    right = case.model(case.images).argmax(1) == case.labels
    for values in itertools.product(*(_values(change, count) for change in changes)):
        images = case.images
        for change, value in zip(changes, values, strict=True):
            images = _changed(images, change, value)
        right &= case.model(images).argmax(1) == case.labels
    return right


def main() -> None:
    arguments = parser(__doc__, CASES)
    arguments.add_argument("--images", type=int, help="fewer images than usual")
    arguments.add_argument("--without", nargs="+", default=[], help="changes to leave out")
    options = arguments.parse_args()
    torch.set_num_threads(1)
    header(
        "network",
        "change",
        "images",
        "clean",
        "certified",
        "falsified",
        "unknown",
        "seconds",
        "survive",
    )
    for name in options.cases:
        count, timeout, changes = CASES[name]
        case = Case.load(name, options.images or count)
        for title, change in changes.items():
            if title in options.without:
                continue
            region = (
                {"eps": change, "norm": 0} if isinstance(change, int) else {"perturbation": change}
            )
            report = kr.certify(
                case.net, case.images, case.labels, **region, timeout=timeout, workers=1
            )
            if isinstance(change, list):
                survive = _survivors(case, change)
            else:
                survive = torch.tensor(
                    [step not in ("attack", "prediction") for step in report.decided_by]
                )
            if (report.certified & ~survive).any():
                raise SystemExit(f"{name} under {title}: the grid breaks a certified image")
            counts = (
                report.status.count(kr.Status(s)) for s in ("certified", "falsified", "unknown")
            )
            clean, seconds = (
                round(report.clean_accuracy * len(report)),
                float(report.seconds.mean()),
            )
            row(name, title, len(report), clean, *counts, seconds, int(survive.sum()))
