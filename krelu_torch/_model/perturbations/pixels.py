"""One image on its way through the changes."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..layout import Layout


class Pixels(NamedTuple):
    """``values`` is the image as a batch of one, or with ``places`` its distinct values in a row.

    A change that treats equal values alike works on those. An image of bytes has at most 256, so
    far fewer neurons clamp them, and pixels that are equal stay equal under the relaxation.
    """

    values: Tensor
    places: Tensor | None = None

    @staticmethod
    def distinct(image: Tensor) -> Pixels:
        values, places = image.unique(return_inverse=True)
        return Pixels(values[None], places)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple((self.values if self.places is None else self.places).shape)

    @property
    def layout(self) -> Layout:
        return Layout.of(self.shape[1:])

    @property
    def image(self) -> Tensor:
        if self.places is None:
            return self.values
        return self.values.index_select(1, self.places.flatten()).reshape(self.shape)

    def mean(self, channels: Tensor) -> Tensor:
        """``[1, 1]``: the mean over the pixels of the sum of their channels, with these weights."""
        count, height, width, _ = self.layout
        weights = (
            (channels / (height * width)).reshape(1, count, 1, 1).expand(-1, -1, height, width)
        )
        weights = self.layout.flat(weights).T
        if self.places is not None:
            weights = torch.zeros_like(self.values.T).index_add(0, self.places.flatten(), weights)
        return self.values.flatten(1) @ weights
