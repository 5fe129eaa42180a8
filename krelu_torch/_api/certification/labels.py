"""Warnings that a batch offers other labels than those that are being certified."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from krelu_torch._io.fields import as_classes, names_another_thing

from .sources import Item

_PASSED = (
    "the data has labels of its own, and those that were passed beside it differ from them. The "
    "passed ones are certified. If the data's own are meant, leave labels out"
)
_UNNAMED = (
    "a batch has no field that is named as the labels, so the model's own predictions are "
    "certified. But its field {!r} could be the labels. To say which is meant, pass pairs of "
    "images and {}, or the images alone"
)


def doubt_about_targets(
    item: Item, labels: Tensor | None, read: Callable[[Any], Tensor]
) -> str | None:
    """The same for labels that are no single class. ``read`` raises on what cannot be such."""

    def as_targets(field: Any) -> Tensor | None:
        try:
            return read(field)
        except (TypeError, ValueError):
            return None

    if labels is not None:
        own = as_targets(item.labels)
        return None if own is None or torch.equal(own, labels) else _PASSED
    fitting = (name for name, field in item.others.items() if as_targets(field) is not None)
    return next((_UNNAMED.format(name, "labels") for name in fitting), None)


def doubt_about_labels(item: Item, labels: Tensor | None, classes: int, passed: bool) -> str | None:
    """A warning, if one is due. The ``labels`` in use are the item's, or ``passed`` beside it."""
    count, used = len(item.images), None if labels is None else labels.numpy()
    if passed and used is not None:
        own = as_classes(item.labels, count)
        if own is None or own.dtype.kind not in "buif" or np.array_equal(own, used):
            return None
        return _PASSED
    for name, field in item.others.items():
        other = None if names_another_thing(name) else as_classes(field, count)
        if other is None:
            continue
        if used is None:
            return _UNNAMED.format(name, "class indices")
        fits = other.dtype.kind in "buif" and other.min() >= 0 and other.max() < classes
        if not fits or np.array_equal(other, used):
            continue
        if any(word in str(name).lower() for word in ("label", "target", "class")):
            return (
                f"a batch's field {name!r} differs from its labels, and could be them too. To say "
                "which is meant, pass pairs of images and labels"
            )
        if isinstance(name, int):
            return (
                f"a batch's second entry is taken as the labels, but its entry {name + 1} could be "
                "them too. To say which is meant, pass pairs of images and labels"
            )
    return None
