"""A model as it has been captured: the one value that the wrapper hands to all the rest."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from krelu_torch._base.arithmetic import working_dtype
from krelu_torch._base.errors import UnsupportedModelError
from krelu_torch._base.resources import Budget
from krelu_torch._base.rounding import float64_device
from krelu_torch._model.graph.checking import (
    RANDOM_OR_STATEFUL,
    check_agreement,
    check_weights,
    noise_like,
)
from krelu_torch._model.graph.distributions import WITHOUT_VALIDATION
from krelu_torch._model.graph.fingerprint import Fingerprint
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.graph.heads import Ending, Head, classes_of
from krelu_torch._model.graph.identity import are_same, digest
from krelu_torch._model.graph.statistics import BatchStatistics
from krelu_torch._model.graph.tracing import Trace, trace
from krelu_torch._model.graph.vetting import vet
from krelu_torch._model.inputs import InputSet
from krelu_torch._model.layers.kernels import BatchedConvolutions
from krelu_torch._model.regions import Region
from krelu_torch._model.units import Units, agreed_columns
from krelu_torch._proof.known import KnownBounds
from krelu_torch._proof.objectives import Objective

# Far enough out to open any gate that a model keeps shut near its images, and within float16.
_FAR = 1e4
_SPOT_CHECKS = 4


@dataclass(frozen=True)
class Network:
    """What the user has ``called``, with all that they have said of it.

    ``model`` is the same without wrappers and runners. It names the weights and the layers, and is
    never run by itself.

    Its graphs are traced when they are first asked for, and refer to the live weights. So it is
    good for one call, during which the model stays in eval mode.
    """

    called: Callable[[Tensor], Any]
    model: nn.Module
    head: Head
    input_shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    units: Units
    budget: Budget
    #: Whether it is for a loss, which proves nothing and so need not check each node at each step.
    training: bool = False
    statistics: BatchStatistics | None = None
    _traces: dict[torch.dtype, Trace] = field(default_factory=dict, init=False)
    #: What has been made from its traces, under any key.
    derived: dict[Any, Any] = field(default_factory=dict, init=False)

    def like(self, precise: bool = False) -> Tensor:
        """An empty tensor with the dtype and the device of the bounds."""
        if precise:
            return torch.zeros(0, dtype=torch.float64, device=float64_device(self.device))
        return torch.zeros(0, dtype=working_dtype(self.dtype), device=self.device)

    def graph(self, precise: bool = False) -> Graph:
        """The graph of the model's outputs."""
        return self._traced(precise).graph

    def _traced(self, precise: bool) -> Trace:
        like = self.like(precise)
        if like.dtype not in self._traces:
            traced = self._trace(like, statistics=self.statistics, checked=not self.training)
            check_weights(self.model, traced.graph, like)
            vet(traced.registered, self.dtype, with_bounds=False)
            traced.check()
            self._traces[like.dtype] = traced
        return self._traces[like.dtype]

    def logits(self, precise: bool = False, *, deployed: bool = False) -> Graph:
        """The graph of one logit for each class. If ``deployed``, it has the model's rounding."""
        return self.headed(self.head.classifier, precise, deployed)[0]

    @property
    def classes(self) -> int:
        return self.logits().nodes[-1].size

    @property
    def threshold(self) -> float:
        """Where class 1 begins, if the model has one output."""
        return self.headed(self.head.classifier)[1]

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.graph().nodes[-1].shape[1:]

    def headed(
        self, ending: Ending, precise: bool = False, deployed: bool = False
    ) -> tuple[Graph, float]:
        """The graph with another ``ending``, and that one's threshold."""
        like, traced = self.like(precise), self._traced(precise)
        if deployed and len(traced.dtypes) > 1:
            raise ValueError(
                "deployed=True is for a model that runs in one dtype, but this converts between "
                f"{' and '.join(sorted(map(str, traced.dtypes)))}; remove the conversions"
            )
        if deployed and traced.fused:
            raise ValueError(
                f"deployed=True needs the rounding of each operation, and that of torch's "
                f"{' and '.join(sorted(traced.fused))} is not known; leave deployed out, or write "
                "it with plain operations"
            )
        if (key := (ending, like.dtype, deployed)) not in self.derived:
            graph, threshold = ending(traced.graph, like, deployed)
            self.derived[key] = replace(graph, deployed=self.dtype if deployed else None), threshold
        return self.derived[key]

    @cached_property
    def identity(self) -> tuple[str, Fingerprint]:
        """Digests of the graph and of the calls. Neither depends on the dtype or the device."""
        calls, like = Fingerprint(), torch.zeros(0, dtype=torch.float64, device="cpu")
        return digest(self._trace(like, fingerprint=calls).graph), calls

    def _trace(self, like: Tensor, scale: float = 1.0, **options: Any) -> Trace:
        """Traces the model on noise of this ``scale``, whose entries all differ and are not 0."""
        return trace(self.model, self._call, self._noise([scale]), like, **options)

    def _noise(self, scales: list[float]) -> Tensor:
        return self.placed(noise_like(torch.zeros(self.input_shape, device="cpu"), scales))

    def probes(self) -> Tensor:
        """A few inputs of noise, small and large."""
        return self._noise([0.05, 0.3, 1.0, 1.0])

    def _call(self, inputs: Tensor) -> Tensor:
        return self.head.pick(self.called(inputs))

    def placed(self, inputs: Tensor) -> Tensor:
        """The inputs as the model takes them."""
        return inputs.to(self.dtype).to(self.device)

    def run(self, inputs: Tensor) -> Tensor:
        """The outputs of the model itself."""
        loops = self.device.type != "cpu" and len(inputs) > 1
        with BatchedConvolutions() if loops else nullcontext():
            return self._call(self.placed(inputs).clone())

    def outputs(self, inputs: Tensor) -> Tensor:
        """Those of the model itself. It refuses if the graph differs on these inputs."""
        outputs = check_agreement(self.run, self.graph(), self.placed(inputs), self.like().dtype)
        return outputs if outputs.shape[:1] == (len(inputs),) else outputs[None]

    def predict(self, inputs: Tensor) -> Tensor:
        """The model's own classes, on the host."""
        return classes_of(self.outputs(inputs), len(inputs), self.threshold).cpu()

    def check_on(self, region: Region) -> None:
        """Compares the graph with the model on the region's first images.

        Noise may not open the gate behind which a model mixes a batch, and a hook may be new.
        """
        images = self.placed(region._map(lambda tensor: tensor[:_SPOT_CHECKS])._images(self.units))
        if len(images):
            dtype = self.like().dtype
            check_agreement(self._run_batch, self.graph(), images, dtype, unless_overflowing=True)

    def check_region(self, region: Region, *, certifying: bool = False) -> None:
        """For ``certifying``, a region may be on the CPU beside another device, and be sparse."""
        if not isinstance(region, Region):
            raise TypeError(
                f"region must be a Ball or a Box, not {type(region).__name__}: Ball(images, eps)"
            )
        if not (region.norm or certifying):
            raise ValueError(
                "norm=0 is for certify, certified_radius and CertifiedAccuracy, which go through "
                "the sets of pixels. One pass could only free them all; use norm=1 for that"
            )
        inputs = region._example
        if tuple(inputs.shape[1:]) != self.input_shape:
            raise ValueError(
                f"the inputs have shape {list(inputs.shape)}, but the model was wrapped for "
                f"[batch, {', '.join(map(str, self.input_shape))}]. Reshape them, keeping the "
                "batch dimension, or wrap the model again."
            )
        movable = not region._placed or (certifying and inputs.device.type == "cpu")
        if not movable and inputs.device != self.device:
            raise ValueError(
                f"the inputs are on the device {inputs.device}, but the model is on "
                f"{self.device}; move one of them with .to()"
            )
        agreed_columns(self.units.columns, region._columns)
        self.units.check_inside(region._images(self.units))
        region._check(self.units)

    def inputs(self, region: Region, precise: bool = False) -> InputSet:
        """A region that has been checked, as the bounds take it."""
        like = self.like(precise)
        if like.device != self.device:
            region = region._map(lambda tensor: tensor.to(like.device))
        return region._resolve(self.units, like.dtype).map(lambda tensor: tensor.to(like.device))

    def known(
        self, graph: Graph, inputs: InputSet, objective: Objective | None = None
    ) -> KnownBounds:
        """Questions of which nothing is known yet. With no ``objective`` they have no rows."""
        objective = objective or Objective.entries(len(inputs), 0, inputs.center)
        return KnownBounds(graph, inputs, objective)

    def images_at_once(self, graph: Graph) -> int:
        return self.budget.fit(graph.total, self.like(), caches=math.inf)

    @torch.no_grad()
    def examine(self) -> tuple[Graph, tuple[int, ...]]:
        """The first capture, with every check. Returns the graph and one output's shape."""
        _refuse_torchscript(self.model)
        like = self.like()
        try:
            traced = self._trace(like, checked=True)
        except (UnsupportedModelError, MemoryError):
            raise
        except (RuntimeError, IndexError, ValueError, TypeError, AssertionError) as error:
            raise self._failure(error) from error
        check_weights(self.model, traced.graph, like)
        vet(traced.registered, self.dtype, with_bounds=True)
        # A model may settle in its first runs, as one does that limits its own weights' norms.
        if not self._is_same_far_out(traced) and not self._is_same_far_out(self._trace(like)):
            hidden = (
                "part of the model works on the data unseen, in another thread or a compiled "
                "extension. Use plain torch operations, in the calling thread"
            )
            repeats = are_same(self._trace(like).graph, self._trace(like).graph)
            raise UnsupportedModelError([hidden if repeats else RANDOM_OR_STATEFUL])
        traced.check()
        probes = self.probes()
        outputs = check_agreement(self._run_batch, traced.graph, probes, like.dtype)
        if not bool(outputs.isfinite().all()):
            # A logarithm or a root has made NaN of the noise, and NaN agrees with itself.
            check_agreement(self._run_batch, traced.graph, probes.sigmoid(), like.dtype)
        return traced.graph, tuple(outputs.shape[1:])

    def _is_same_far_out(self, traced: Trace) -> bool:
        """Whether huge inputs give the same graph. Hidden work shows as a constant that differs."""
        others = (self._trace(self.like(), scale) for scale in (_FAR, -_FAR))
        return all(are_same(traced.graph, other.graph) for other in others)

    def _run_batch(self, inputs: Tensor) -> Tensor:
        try:
            with WITHOUT_VALIDATION:
                return self.run(inputs)
        except (RuntimeError, ValueError, AssertionError) as error:
            problem = f"the model fails on a batch of {len(inputs)} ({error})"
            raise UnsupportedModelError([problem + ". Let the batch size be free"]) from error

    def _failure(self, error: Exception) -> ValueError:
        if isinstance(error, TypeError):
            _refuse_further_arguments(self.model)
        try:
            self.run(self._noise([1.0, 1.0]))
        except Exception:
            return ValueError(
                f"the model fails on an example of shape {[1, *self.input_shape]}: {error}. "
                "Pass a batch that the model accepts, as in images[:1]."
            )
        problem = (
            f"the model takes a batch of two but fails on a batch of one ({error}), on which it is "
            "captured. The usual cause is squeeze() with no dimension: use flatten(1) instead"
        )
        return UnsupportedModelError([problem])


def _refuse_torchscript(model: nn.Module) -> None:
    if isinstance(model, torch.jit.ScriptModule):
        problem = "it is TorchScript, which hides its work. Pass the plain nn.Module, or export it"
        raise UnsupportedModelError([problem + " and use load_onnx"])


def _refuse_further_arguments(model: nn.Module) -> None:
    try:
        parameters = list(inspect.signature(model.forward).parameters.values())
    except (TypeError, ValueError):
        return
    further = [
        p.name
        for p in parameters[1:]
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    if further:
        fixed = ", ".join(f"{name}={name}" for name in further)
        problem = (
            f"its forward also needs {', '.join(further)}, but only one input is bounded. Fix the "
            "rest, at values that broadcast to any batch:\n"
            f"      model.forward = functools.partial(model.forward, {fixed})\n"
            "      net = krelu_torch.wrap(model, images[:1])"
        )
        raise UnsupportedModelError([problem])
