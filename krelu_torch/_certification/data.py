"""Tensors, arrays, data sets and loaders as one stream of checked batches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from .._arguments import as_eps, as_inputs, as_labels, as_tensor
from .._module import BoundedModule
from .._regions import check_in_domain
from .._tensors import runs

_CHUNK = 256
_ANY_CLASSES = 1 << 62


@dataclass(frozen=True)
class Batch:
    """Images with their places in the data, labels if there are any, and radii."""

    index: Tensor
    images: Tensor
    labels: Tensor | None
    eps: Tensor

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: slice | Tensor) -> Batch:
        def own(tensor: Tensor) -> Tensor:
            # A copy: a view would keep, and pickle, all the data behind it.
            return tensor[rows if isinstance(rows, slice) else rows.to(tensor.device)].clone()

        labels = None if self.labels is None else own(self.labels)
        return Batch(own(self.index), own(self.images), labels, own(self.eps))


class Data:
    """The images to certify. ``count`` is their number, if known. Indices start at ``first``."""

    def __init__(self, images: Any, labels: Any, eps: Any, first: int = 0) -> None:
        self._first, self._classes = first, _ANY_CLASSES
        self._net: BoundedModule | None = None
        self._labels = None if labels is None else as_tensor(labels, "labels")
        self._source: Any
        self.count: int | None
        if isinstance(images, Dataset | DataLoader):
            loader = (
                images
                if isinstance(images, DataLoader)
                else DataLoader(images, _CHUNK, generator=torch.Generator())
            )
            self._source, self.count = loader, _length(loader)
        else:
            if not isinstance(images, Tensor | np.ndarray | list | tuple):
                raise TypeError(
                    "images must be a tensor, a NumPy array, a Dataset or a DataLoader, not "
                    + type(images).__name__
                )
            images = as_tensor(images, "images")
            self._source = images if images.dim() else as_inputs(images, "the images")
            self.count = len(images)
        self._eps = as_eps(eps, self.count)
        if self._labels is not None and self.count is not None:
            self._labels = as_labels(self._labels, self.count, _ANY_CLASSES)

    def expect(self, net: BoundedModule, classes: int) -> None:
        """Has the data checked against ``net``: a tensor now, and a loader as it is read."""
        self._net, self._classes = net, classes
        if isinstance(self._source, Tensor):
            for _ in self.batches():
                pass
            self._net = None

    def batches(self) -> Iterator[Batch]:
        net, classes = self._net, self._classes
        start = 0
        for item in (
            runs(self._source, _CHUNK) if isinstance(self._source, Tensor) else self._items()
        ):
            images, labels = (
                (item[0], item[1] if len(item) > 1 else None)
                if isinstance(item, list | tuple)
                else (item, None)
            )
            images = as_inputs(images, "the images").detach()
            rows = slice(start, start + len(images))
            labels = labels if self._labels is None else self._labels[rows]
            labels = None if labels is None else as_labels(labels, len(images), classes).cpu()
            if net is not None:
                # Data on the host goes to the model's device, batch by batch.
                net._check_inputs(images, placed=images.device.type != "cpu")
                check_in_domain(images, net.domain)
            eps = as_eps(self._eps[rows], len(images)) if self._eps.dim() else self._eps
            index = torch.arange(rows.start, rows.stop, device="cpu") + self._first
            yield Batch(index, images, labels, eps.detach().cpu().expand(len(images)))
            start = rows.stop

    def _items(self) -> Iterator[Any]:
        try:
            yield from self._source
        except TypeError as error:
            if "default_collate" not in str(error):
                raise
            raise TypeError(
                "the data set must give tensors; give it torchvision's ToTensor() as its transform"
            ) from error


def _length(loader: DataLoader[Any]) -> int | None:
    try:
        count = len(loader.sampler)  # type: ignore[arg-type]
    except TypeError:
        return None
    if loader.batch_size is None:
        return None
    return count - count % loader.batch_size if loader.drop_last else count
