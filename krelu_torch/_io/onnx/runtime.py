"""onnxruntime, as the judge of what a file computes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..files import FormatError, PathLike
from .patterns import Step


class Runtime:
    """A file's model, whose input has this ``name`` and ``dtype``. The file has ``outputs``."""

    shape: tuple[int, ...]

    def __init__(self, model: Any, name: str, dtype: Any, outputs: int) -> None:
        self._session, self._name = _session(model, optimised=True), name
        self.dtype, self.outputs = dtype, outputs

    def _run(self, batch: np.ndarray) -> np.ndarray:
        return np.asarray(self._session.run(None, {self._name: batch.astype(self.dtype)})[0])

    def settle_on(self, path: PathLike, shapes: list[tuple[int, ...]]) -> None:
        """Takes the first of these input shapes that the model runs on."""
        for self.shape in dict.fromkeys(shapes):
            try:
                self._run(np.ones(self.shape))
                return
            except Exception as error:
                failure = error
        raise FormatError(path, f"onnxruntime cannot run it ({failure})") from failure

    def keeps_rows_apart(self) -> bool:
        """Whether the first axis is a batch: each row of the output is one function of its own."""
        rows = np.random.default_rng(0).normal(size=self.shape)
        if len(rows) == 1:
            return True
        together = self._run(rows)
        if together.shape[:1] != (len(rows),):
            return False
        alone = [self._run(np.broadcast_to(row, self.shape)) for row in rows[:8]]
        return all(
            _agree(own, np.broadcast_to(together[i], own.shape)) for i, own in enumerate(alone)
        )

    def inner_values(self, model: Any, names: list[str]) -> Iterator[dict[str, np.ndarray]]:
        """For each probe, the input and the values of these ``names``. It changes the ``model``."""
        del model.graph.output[:]
        for name in names:
            model.graph.output.add(name=name)
        session = _session(model, optimised=False)
        for x in _probes(self.shape, self.dtype):
            yield {
                self._name: x,
                **dict(zip(names, session.run(names, {self._name: x}), strict=True)),
            }

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The flat outputs for one input."""
        copies = int(np.prod(self.shape)) // x.size
        batch = np.tile(x.ravel(), copies).reshape(self.shape)
        return self._run(batch).reshape(copies, -1)[0]


def output_values(model: Any, name: str, x: np.ndarray) -> list[np.ndarray]:
    """All of a model's outputs, where its one input has this ``name``."""
    return [np.asarray(value) for value in _session(model, optimised=False).run(None, {name: x})]


def _session(model: Any, *, optimised: bool) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    if not optimised:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    # Its fallback would write to standard output, where the verdict goes.
    return onnxruntime.InferenceSession(
        model.SerializeToString(), options, ["CPUExecutionProvider"], enable_fallback=False
    )


def _probes(shape: tuple[int, ...], dtype: Any) -> list[np.ndarray]:
    random = np.random.default_rng(0)
    return [x.astype(dtype) for x in (random.random(shape), random.normal(size=shape))]


@torch.no_grad()
def compare_steps(
    path: PathLike, model: Any, steps: list[Step], constants: dict[str, Tensor], runtime: Runtime
) -> dict[str, tuple[int, ...]]:
    """Raises unless each step agrees with the runtime, on the runtime's own inputs to it.

    The outputs alone would not show a fault behind a dead ReLU or a saturated softmax. Returns the
    shape of each value. The ``model`` is of no use afterwards.
    """
    read = {model.graph.output[0].name, *(name for step in steps for name in step.inputs)}
    names = [name for step in steps for name in step.outputs if name and name in read]
    try:
        runs = list(runtime.inner_values(model, names)) if names else []
    except Exception as error:
        raise FormatError(path, f"onnxruntime cannot run it ({error})") from error
    for theirs in runs:
        values = constants | {name: torch.from_numpy(np.array(v)) for name, v in theirs.items()}
        for step in steps:
            sizes = [theirs[name] for name in step.inputs if name in theirs]
            for name, ours in step.run(values).items():
                if name in theirs and not _agree(ours.numpy(), np.asarray(theirs[name]), *sizes):
                    cause = f"the outputs of {step.place} differ from onnxruntime's"
                    raise FormatError(path, cause + "; it cannot be trusted")
    return {name: np.shape(value) for theirs in runs for name, value in theirs.items()}


@torch.no_grad()
def compare(path: PathLike, module: nn.Module, shape: tuple[int, ...], runtime: Runtime) -> None:
    """Raises unless the module agrees with the runtime on inputs of this shape."""
    finite = False
    for x in _probes(shape, runtime.dtype):
        try:
            theirs = runtime(x)
        except Exception as error:
            raise FormatError(path, f"onnxruntime cannot run it ({error})") from error
        try:
            ours = module(torch.from_numpy(x)[None]).flatten().numpy()
        except (RuntimeError, IndexError, AttributeError, KeyError) as error:
            raise FormatError(path, f"onnxruntime runs it, but torch cannot ({error})") from error
        if not _agree(ours, theirs):
            raise FormatError(path, "its outputs differ from onnxruntime's; it cannot be trusted")
        finite = finite or bool(np.isfinite(theirs).any())
    if not finite and not all(bool(weight.isfinite().all()) for weight in module.parameters()):
        raise FormatError(path, "its weights and outputs are not finite; it cannot be trusted")


def _agree(ours: np.ndarray, theirs: np.ndarray, *inputs: np.ndarray) -> bool:
    """Outside a function's domain, both have to be undefined. Large ``inputs`` may cancel."""
    if ours.shape != theirs.shape or not np.issubdtype(theirs.dtype, np.floating):
        return np.array_equal(ours, theirs)
    eps = float(np.finfo(theirs.dtype).eps)
    own, *others = (
        float(np.abs(x[np.isfinite(x)]).max(initial=1e-2))
        for x in map(np.asarray, (theirs, *inputs))
        if np.issubdtype(x.dtype, np.floating)
    )
    return np.allclose(ours, theirs, 0, eps**0.5 * own + 16 * eps * sum(others), equal_nan=True)
