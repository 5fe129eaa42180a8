"""onnxruntime, as the judge of what a file computes."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import nn

from ..files import FormatError, PathLike


class Runtime:
    """A file's model, whose input has this ``name``, ``shape`` and ``dtype``."""

    def __init__(self, model: Any, name: str, shape: tuple[int, ...], dtype: Any) -> None:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        # Its fallback would write to standard output, where the verdict goes.
        self._session = onnxruntime.InferenceSession(
            model.SerializeToString(), options, ["CPUExecutionProvider"], enable_fallback=False
        )
        self._name, self._shape, self.dtype = name, shape, dtype

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The flat outputs for one input."""
        copies = int(np.prod(self._shape)) // x.size
        batch = np.tile(x.astype(self.dtype).ravel(), copies).reshape(self._shape)
        return self._session.run(None, {self._name: batch})[0].reshape(copies, -1)[0]


@torch.no_grad()
def compare(path: PathLike, module: nn.Module, shape: tuple[int, ...], runtime: Runtime) -> None:
    """Raises unless the module agrees with the runtime on inputs of this shape."""
    random = np.random.default_rng(0)
    for x in (random.random(shape), random.normal(size=shape)):
        x = x.astype(runtime.dtype)
        try:
            theirs = runtime(x)
        except Exception as error:
            raise FormatError(path, f"onnxruntime cannot run it ({error})") from error
        try:
            ours = module(torch.from_numpy(x)[None]).flatten().numpy()
        except (RuntimeError, IndexError, AttributeError, KeyError) as error:
            raise FormatError(path, f"onnxruntime runs it, but torch cannot ({error})") from error
        tolerance = np.finfo(x.dtype).eps ** 0.5 * max(np.abs(theirs).max(), 1e-2)
        if ours.shape != theirs.shape or not (np.abs(ours - theirs) <= tolerance).all():
            raise FormatError(
                path,
                "its outputs differ from onnxruntime's, or are not finite; it cannot be trusted",
            )
