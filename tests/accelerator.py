"""A second device that computes on the CPU at once, and is as strict as CUDA about mixing.

It borrows the name of PyTorch's lazy device, which itself compiles a program for every value read.
"""

from functools import cache

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map

DEVICE = "lazy"
_aten = torch.ops.aten
_CROSSING = (_aten._to_copy.default, _aten.copy_.default)
_INDEXING = (_aten.index.Tensor, _aten.index_put_.default, _aten.index_put.default)


@cache
def start_lazy():
    import torch._lazy.ts_backend

    torch._lazy.ts_backend.init()


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=f"{DEVICE}:0", **layout
        )
        made.inner = inner
        return made

    def __repr__(self):
        return f"Remote({self.inner})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _run(function, args, kwargs):
    remote, local = {}, []

    def unwrap(value):
        if type(value) is torch.Tensor and value.device.type == DEVICE:
            # A tensor made from a list reaches the real device first.
            value = Remote(value.cpu())
        if isinstance(value, Remote):
            remote[id(value.inner)] = value
            return value.inner
        if isinstance(value, torch.Tensor) and value.dim():
            local.append(value)
        return [unwrap(part) for part in value] if isinstance(value, list | tuple) else value

    args, kwargs = unwrap(args), {name: unwrap(value) for name, value in kwargs.items()}
    if function in _INDEXING and id(args[0]) in remote:
        local = [value for value in local if value.is_floating_point()]
    if remote and local and function not in _CROSSING:
        raise RuntimeError(f"{function} expected all tensors to be on the same device")
    there = bool(remote)
    if kwargs.get("device") is not None and (there := kwargs["device"].type == DEVICE):
        kwargs["device"] = torch.device("cpu")
    result = function(*args, **kwargs)
    if function._schema.is_mutable and result is args[0]:
        return remote.get(id(result), result)
    return tree_map(lambda t: Remote(t) if there and isinstance(t, torch.Tensor) else t, result)


class Accelerator(TorchDispatchMode):
    """Within it, ``DEVICE`` is the stand-in."""

    def __init__(self):
        super().__init__()
        start_lazy()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})
