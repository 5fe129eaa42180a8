"""The wrapper: a model with the calls that bound it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ._arguments import as_inputs, as_labels, as_tensor, check_positive
from ._bounds import Bounds, LinearBounds
from ._graph.checking import check_agreement, check_weights
from ._graph.graph import Graph
from ._graph.heads import logits_of
from ._graph.statistics import BatchStatistics
from ._graph.tracing import trace
from ._methods import CrownIBP, Method, Propagating, as_method
from ._propagation.objectives import Objective
from ._query import Query
from ._regions import InputSet, Region, check_in_domain
from ._resources import DEFAULT_MEMORY, Budget, cores, exact_arithmetic, working_dtype


def wrap(
    model: nn.Module, example: Any, *, domain: Any = None, memory_budget: int = DEFAULT_MEMORY
) -> BoundedModule:
    """Makes ``model`` bound-tracking, or raises ``UnsupportedModelError`` with all that stops it.

    Args:
        model: Takes a batch and returns one tensor. It is shared, not copied or changed.
        example: A batch of inputs, of any size.
        domain: The lowest and highest valid input, as numbers or tensors. Regions are cut to it.
        memory_budget: Bytes of working memory under which the work is cut into pieces.
    """
    return BoundedModule(model, example, domain=domain, memory_budget=memory_budget)


class BoundedModule(nn.Module):
    """A wrapped model. It runs like the model, and has its parameters and ``state_dict`` keys.

    ``layers`` lists the bound-tracking layers that the model became. Every call follows the model's
    ``forward`` afresh, in eval mode, so bounds are always those of the present weights.
    """

    model: nn.Module

    def __init__(
        self,
        model: nn.Module,
        example: Any,
        *,
        domain: Any = None,
        memory_budget: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__()
        if isinstance(model, BoundedModule):
            model, domain = model.model, model.domain if domain is None else domain
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
        check_positive(memory_budget, "memory_budget")
        inputs = as_inputs(example, "example")
        if not len(inputs):
            raise ValueError("example is an empty batch; pass at least one input, as in images[:1]")
        self.model, self.training, self.memory_budget = model, model.training, int(memory_budget)
        self.input_shape = tuple(inputs.shape[1:])
        self.domain = _as_domain(domain, self.input_shape)
        # Follows .to() and .double(), for a model that has no tensor of its own.
        self.register_buffer(
            "_like", torch.zeros(0, dtype=inputs.dtype, device=inputs.device), persistent=False
        )
        self._check_inputs(inputs, placed=isinstance(example, Tensor))
        with exact_arithmetic(self._device), torch.no_grad():
            inputs = inputs[:1].to(self._dtype).to(self._device)
            graph = self._first_trace(inputs)
            outputs = check_agreement(self._plain, graph, inputs, working_dtype(self._dtype))
        self.output_shape = tuple(outputs.shape[1:])
        self.layers = nn.ModuleList(node.layer for node in graph.nodes[1:])
        self.register_state_dict_post_hook(_drop_prefix)
        self.register_load_state_dict_pre_hook(_add_prefix)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.model(*args, **kwargs)

    def bounds(self, region: Region, method: str | Method = "crown", spec: Any = None) -> Bounds:
        """Bounds on the outputs, or on ``spec @ outputs``.

        ``spec`` is ``[rows, outputs]`` or ``[batch, rows, outputs]``, and gives ``[batch, rows]``.
        """
        with self._working(region) as (graph, inputs):
            like, outputs = inputs.center, graph.nodes[-1].size
            if spec is None:
                objective, shape = Objective.entries(len(inputs), outputs, like), self.output_shape
            else:
                objective = Objective(_as_spec(spec, len(inputs), outputs, like))
                shape = (objective.rows,)
            both = self._solve(graph, inputs, objective.both_signs(), method).lower
            both = both.reshape(len(inputs), 2, *shape)
            return Bounds(
                torch.minimum(both[:, 0], -both[:, 1]), torch.maximum(both[:, 0], -both[:, 1])
            )

    def margins(self, region: Region, labels: Any, method: str | Method = "crown") -> Tensor:
        """Lower bounds ``[batch, classes]`` of ``logit[label] - logit[j]``; inf at the label."""
        with self._working(region) as (graph, inputs):
            return self._margins(logits_of(graph, inputs.center), inputs, labels, method)

    def layer_bounds(self, region: Region, method: str | Method = "crown") -> dict[str, Bounds]:
        """Bounds on the input of each activation, in order, named by its place in the model."""
        with self._working(region) as (graph, inputs):
            inner = self._inner(graph, inputs, method).inner
            named = {}
            for index in graph.activations:
                if name := graph.nodes[index].name:
                    shape = graph.nodes[index].shape
                    shape = (len(inputs), *(shape[1:] if shape[:1] == (1,) else shape))
                    sides = inner[index] if len(inputs) else [inputs.center] * 2
                    named[name] = Bounds(*(side.reshape(shape) for side in sides))
            return named

    def linear_bounds(self, region: Region, method: str | Method = "crown") -> LinearBounds:
        """Two affine functions of the input that enclose the outputs.

        They come from one back-substitution over the method's inner bounds.
        """
        method = as_method(method)
        with self._working(region) as (graph, inputs):
            if not len(inputs):
                bias = inputs.center.new_zeros(0, graph.nodes[-1].size)
                weight = bias.new_zeros(*bias.shape, *self.input_shape)
                return LinearBounds(weight, bias, weight, bias)

            def enclose(images: slice) -> LinearBounds:
                if isinstance(method, Propagating):
                    return method._propagate(self._query(graph, inputs[images])).enclosure()
                return CrownIBP()._propagate(self._inner(graph, inputs[images], method)).enclosure()

            pieces = self._budget.pieces(
                len(inputs), self._images_at_once(graph, inputs.center), enclose
            )
            return LinearBounds(*map(torch.cat, zip(*pieces, strict=True)))

    @property
    def _plain(self) -> nn.Module:
        return without_runners(self.model)

    @property
    def _tensor(self) -> Tensor:
        tensors = itertools.chain(self.model.parameters(), self.model.buffers(), self.buffers())
        return next(tensor for tensor in tensors if tensor.is_floating_point())

    @property
    def _dtype(self) -> torch.dtype:
        return self._tensor.dtype

    @property
    def _device(self) -> torch.device:
        return self._tensor.device

    @property
    def _budget(self) -> Budget:
        return Budget(self.memory_budget)

    def _check_inputs(self, inputs: Tensor, *, placed: bool = True) -> None:
        if tuple(inputs.shape[1:]) != self.input_shape:
            raise ValueError(
                f"the inputs have shape {list(inputs.shape)}, but the model was wrapped for "
                f"[batch, {', '.join(map(str, self.input_shape))}]. Reshape them, keeping the "
                "batch dimension, or wrap the model again."
            )
        if placed and inputs.device != self._device:
            raise ValueError(
                f"the inputs are on the device {inputs.device}, but the model is on "
                f"{self._device}; move one of them with .to()"
            )

    def _first_trace(self, inputs: Tensor) -> Graph:
        check_weights(self.model)
        check_in_domain(inputs, self.domain)
        try:
            return trace(self._plain, inputs, working_dtype(self._dtype))
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"the model fails on an example of shape {list(inputs.shape)}: {error}. Pass a "
                "batch that the model accepts, as in images[:1]."
            ) from error

    def _graph(
        self, dtype: torch.dtype | None = None, statistics: BatchStatistics | None = None
    ) -> Graph:
        example = torch.zeros(1, *self.input_shape, dtype=self._dtype, device=self._device)
        return trace(self._plain, example, dtype or working_dtype(self._dtype), statistics)

    @contextmanager
    def _working(
        self, region: Region, statistics: BatchStatistics | None = None
    ) -> Iterator[tuple[Graph, InputSet]]:
        if not isinstance(region, Region):
            raise TypeError(
                f"region must be a Ball or a Box, not {type(region).__name__}: Ball(images, eps)"
            )
        self._check_inputs(region._example(), placed=region._placed)
        check_weights(self.model)
        device = self._device
        with exact_arithmetic(device):
            inputs = region._resolve(self.domain, working_dtype(self._dtype))
            yield self._graph(None, statistics), inputs.map(lambda tensor: tensor.to(device))

    def _images_at_once(self, graph: Graph, like: Tensor) -> int:
        return self._budget.fit(graph.total, like, cached=False)

    def _query(self, graph: Graph, inputs: InputSet, objective: Objective | None = None) -> Query:
        objective = objective or Objective.entries(len(inputs), 0, inputs.center)
        query = Query.of(graph, inputs, objective, self._budget)
        query.workers = cores()
        return query

    def _solve(
        self, graph: Graph, inputs: InputSet, objective: Objective, method: str | Method
    ) -> Query:
        def run(part: Query) -> None:
            recipe._run(part)
            part.inner.clear()

        recipe = as_method(method)
        return self._in_parts(self._query(graph, inputs, objective), recipe, run)

    def _inner(self, graph: Graph, inputs: InputSet, method: str | Method) -> Query:
        query, recipe = self._query(graph, inputs), as_method(method)
        query.every_neuron = True
        return self._in_parts(query, recipe, recipe._run)

    def _in_parts(self, query: Query, method: Method, run: Callable[[Query], None]) -> Query:
        method._check(query.region.norm)
        if len(query):
            query.in_parts(self._images_at_once(query.graph, query.lower), run)
        query.warn_of_failures()
        return query

    def _margins(
        self, logits: Graph, inputs: InputSet, labels: Any, method: str | Method
    ) -> Tensor:
        classes, like = logits.nodes[-1].size, inputs.center
        objective = Objective.margins(
            as_labels(labels, len(inputs), classes).to(like.device), classes, like
        )
        lower = self._solve(logits, inputs, objective, method).lower
        assert objective.index is not None
        return like.new_full((len(inputs), classes), torch.inf).scatter(
            1, objective.index[..., 1], lower
        )


def without_runners(model: nn.Module) -> nn.Module:
    """The model inside ``DistributedDataParallel``, ``DataParallel`` or ``torch.compile``."""
    while True:
        if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
            model = model.module
        elif (inner := model._modules.get("_orig_mod")) is not None:
            model = inner
        else:
            return model


def _as_domain(domain: Any, shape: tuple[int, ...]) -> Bounds | None:
    if domain is None:
        return None
    try:
        lower, upper = (
            as_tensor(limit, "domain").detach().cpu().double().clone() for limit in domain
        )
        for limit in (lower, upper):
            limit.expand(1, *shape)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"domain must be (lowest, highest): two numbers, or two tensors that broadcast to one "
            f"input's shape {list(shape)}"
        ) from error
    if not bool((lower <= upper).all()):
        raise ValueError("the domain is upside down or NaN; pass (lowest, highest)")
    return Bounds(lower, upper)


def _as_spec(spec: Any, batch: int, outputs: int, like: Tensor) -> Tensor:
    rows = as_inputs(as_tensor(spec, "spec").to(like.dtype), "spec").to(like.device)
    if (
        rows.dim() not in (2, 3)
        or rows.shape[-1] != outputs
        or rows.shape[:-2] not in ((), (1,), (batch,))
    ):
        raise ValueError(
            f"spec has shape {list(rows.shape)}; it must be [rows, {outputs}] or "
            f"[{batch}, rows, {outputs}]"
        )
    return rows.expand(batch, -1, -1)


def _drop_prefix(module: nn.Module, state: Any, prefix: str, metadata: Any) -> None:
    _rename(state, prefix + "model.", prefix)
    versions = getattr(state, "_metadata", {})
    for key in [key for key in versions if (key + ".").startswith(prefix + "layers.")]:
        del versions[key]
    _rename(versions, prefix + "model.", prefix)


def _add_prefix(module: nn.Module, state: Any, prefix: str, *rest: Any) -> None:
    _rename(state, prefix, prefix + "model.")


def _rename(state: dict[str, Any], old: str, new: str) -> None:
    moved = {key: state.pop(key) for key in list(state) if key.startswith(old)}
    state.update({new + key.removeprefix(old): value for key, value in moved.items()})
