"""A digest of what a model computes: every call on its input, with the constants in it.

It is taken of the model's own calls and not of the layers that they become, so it stays the same
when a later release bounds an operation in another way.
"""

from __future__ import annotations

import hashlib
import numbers
from typing import Any

import torch
from torch import Tensor, nn

from .memory import Memory


def tensor_bytes(tensor: Tensor) -> bytes:
    """The same for the same values, whatever the dtype, the device and the layout."""
    tensor = tensor.detach().cpu()
    return (tensor.to_dense() if tensor.is_sparse else tensor).double().numpy().tobytes()


class Fingerprint:
    """With ``by_identity``, a parameter counts as itself. That is quick, but holds in one run."""

    def __init__(self, *, by_identity: bool = False) -> None:
        self._hash, self._by_identity = hashlib.sha256(), by_identity
        self._numbers: dict[int, int] = {}

    def __str__(self) -> str:
        return self._hash.hexdigest()

    def add(self, item: Any, memory: Memory) -> None:
        """Takes in names, numbers, tensors and containers of them. Devices do not count."""
        if isinstance(item, dict):
            item = [part for key in sorted(item) for part in (key, item[key])]
        elif isinstance(item, slice):
            item = ("slice", item.start, item.stop, item.step)
        if isinstance(item, tuple | list):
            self._hash.update(b"(")
            for part in item:
                self.add(part, memory)
            self._hash.update(b")")
        elif memory.holds(item):
            number = self._numbers.setdefault(id(item), len(self._numbers))
            self._hash.update(f"x{number}{list(item.shape)},".encode())
        elif isinstance(item, nn.Parameter) and self._by_identity:
            self._hash.update(f"p{id(item)},".encode())
        elif isinstance(item, Tensor):
            self._hash.update(f"c{list(item.shape)},".encode() + tensor_bytes(item))
        elif isinstance(item, numbers.Number | str | torch.dtype) or item is None or item is ...:
            self._hash.update(f"{item},".encode())
