"""The wrapper: a model with the calls that bound it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from typing import Any, Literal

import torch
from torch import Tensor, nn

from krelu_torch._base.arguments import (
    as_example,
    as_inputs,
    as_labels,
    as_tensor,
    check_positive,
    columns_of,
)
from krelu_torch._base.arithmetic import exact_arithmetic, probed_arithmetic
from krelu_torch._base.bounds import Bounds, LinearBounds
from krelu_torch._base.callers import entry_point
from krelu_torch._base.fusion import awaiting_kernels
from krelu_torch._base.resources import DEFAULT_MEMORY, Budget, memory_on
from krelu_torch._base.rounding import rounded_down
from krelu_torch._base.tensors import converted
from krelu_torch._model.graph.checking import noise_like
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.graph.heads import Head
from krelu_torch._model.graph.statistics import BatchStatistics
from krelu_torch._model.inputs import InputSet
from krelu_torch._model.modes import evaluating
from krelu_torch._model.regions import Region
from krelu_torch._model.runners import handing_through, without_runners
from krelu_torch._model.units import (
    Normalisation,
    Units,
    agreed_columns,
    as_domain,
    as_normalisation,
)
from krelu_torch._proof.crown.proving import Pass
from krelu_torch._proof.known import KnownBounds
from krelu_torch._proof.objectives import Objective
from krelu_torch._solve.methods import CrownIBP, Method, Propagating, as_method
from krelu_torch._solve.query import Query

from .nesting import Options, inherited
from .network import Network


def wrap(
    model: nn.Module,
    example: Any,
    *,
    domain: Any = None,
    normalized: Any = None,
    output: Any = None,
    threshold: float | None = None,
    memory_budget: int | None = None,
) -> BoundedModule:
    """Makes ``model`` bound-tracking, or raises ``UnsupportedModelError`` with all that stops it.

    Args:
        model: Takes one batch. It is shared, not copied or changed.
        example: A batch of inputs, of any size. Only its shape, dtype and device count.
        domain: The lowest and highest valid input, as numbers or tensors. Regions are cut to it.
        normalized: ``(mean, std)`` or torchvision's ``Normalize``, if the model and all images are
            in units of ``(pixel - mean) / std``. Then ``eps``, ``domain`` and radii are in pixels.
            ``False`` says that eps is meant in the images' own units.
        output: An index, key or function that picks the logits from what the model returns. By
            default that is the tensor itself, or a field ``logits``.
        threshold: Where class 1 begins, for a model with one output or under ``MultiLabel``. By
            default that is 0.5 for a
            probability and 0 for a logit.
        memory_budget: Bytes of working memory under which the work is cut into pieces, for all
            workers together. By default it follows the memory that the process may use.
    """
    return BoundedModule(
        model,
        example,
        domain=domain,
        normalized=normalized,
        output=output,
        threshold=threshold,
        memory_budget=memory_budget,
    )


class BoundedModule(nn.Module):
    """A wrapped model. It runs like the model, and has its parameters and ``state_dict`` keys.

    ``layers`` lists the bound-tracking layers that the model became. Every call follows the model's
    ``forward`` afresh, in eval mode, so bounds are always those of the present weights.
    """

    model: nn.Module
    domain: Bounds | None
    # A wrapper that was stored before it had these options falls back on the class's.
    _head = Head()
    _normalized: Normalisation | Literal[False] | None = None
    _columns: tuple[str, ...] | None = None
    _budget_is_stated = False

    @entry_point
    def __init__(
        self,
        model: nn.Module,
        example: Any,
        *,
        domain: Any = None,
        normalized: Any = None,
        output: Any = None,
        threshold: float | None = None,
        memory_budget: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
        if memory_budget is not None:
            check_positive(memory_budget, "memory_budget")
        inputs = as_example(example)
        self.model, self.training, self.input_shape = model, model.training, tuple(inputs.shape[1:])
        # Follows .to() and .double(), for a model that has no tensor of its own.
        self.register_buffer(
            "_like", torch.zeros(0, dtype=inputs.dtype, device=inputs.device), persistent=False
        )
        budget = memory_budget and math.ceil(memory_budget)
        probe = noise_like(torch.zeros(self.input_shape, device="cpu"), [1.0]).to(_like(self))
        pairs = (pair for pair in (domain, normalized) if isinstance(pair, tuple | list))
        columns = agreed_columns(*map(columns_of, itertools.chain([example], *pairs)))
        options = Options(domain, normalized, output, threshold, budget, columns)
        options = inherited(options, model, probe, _options_of)
        self.domain = as_domain(options.domain, self.input_shape)
        self._normalized = as_normalisation(options.normalized, self.input_shape)
        self._head, self._columns = Head(options.output, options.threshold), options.columns
        self.memory_budget = options.memory_budget or DEFAULT_MEMORY
        self._budget_is_stated = options.memory_budget is not None
        # A subclass's own forward may not be ready to run yet.
        with captured(self, called=model, probing=False) as network:
            graph, self.output_shape = network.examine()
            if options.threshold is not None and graph.nodes[-1].size == 1:
                self._head.classifier(graph, network.like())
        self.layers = nn.ModuleList(node.layer for node in graph.nodes[1:])
        self.register_state_dict_post_hook(_drop_prefix)
        self.register_load_state_dict_pre_hook(_add_prefix)
        _watch_for_cycles()

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.model(*args, **kwargs)

    @entry_point
    def bounds(self, region: Region, method: str | Method = "crown", spec: Any = None) -> Bounds:
        """Bounds on the outputs, or on ``spec @ outputs``.

        ``spec`` is ``[rows, outputs]`` or ``[batch, rows, outputs]``, and gives ``[batch, rows]``.
        """
        method = as_method(method)
        with self._working(region, method._precise) as (network, inputs):
            graph = network.graph(method._precise)
            like, outputs = inputs.center, graph.nodes[-1].size
            if spec is None:
                objective, shape = Objective.entries(len(inputs), outputs, like), self.output_shape
                # A hook that came after wrapping may have changed it.
                shape = shape if math.prod(shape) == outputs else graph.nodes[-1].shape[1:]
            else:
                objective = Objective(_as_spec(spec, len(inputs), outputs, like))
                shape = (objective.rows,)
            both = _lower(network, graph, inputs, objective.both_signs(), method)
            both = both.reshape(len(inputs), 2, *shape)
            return Bounds(both[:, 0], -both[:, 1])

    @entry_point
    def margins(self, region: Region, labels: Any, method: str | Method = "crown") -> Tensor:
        """Lower bounds ``[batch, classes]`` of ``logit[label] - logit[j]``; inf at the label."""
        method = as_method(method)
        with self._working(region, method._precise) as (network, inputs):
            classes, like = network.classes, inputs.center
            labels = as_labels(labels, len(inputs), classes).to(like.device)
            objective = Objective.margins(labels, classes, like)
            lower = _lower(network, network.logits(method._precise), inputs, objective, method)
            assert objective.index is not None
            others = objective.index[..., 1].to(lower.device)
            return lower.new_full((len(inputs), classes), torch.inf).scatter(1, others, lower)

    @entry_point
    def layer_bounds(self, region: Region, method: str | Method = "crown") -> dict[str, Bounds]:
        """Bounds on the input of each activation, in order, named by its place in the model."""
        with self._working(region) as (network, inputs):
            graph, intermediate = (
                network.graph(),
                _intermediate(network, inputs, method).intermediate,
            )
            named = {}
            for index in graph.activations:
                if name := graph.nodes[index].name:
                    shape = graph.nodes[index].shape
                    shape = (len(inputs), *(shape[1:] if shape[:1] == (1,) else shape))
                    sides = intermediate[index] if len(inputs) else [inputs.center] * 2
                    named[name] = Bounds(*(side.reshape(shape) for side in sides))
            return named

    @entry_point
    def linear_bounds(self, region: Region, method: str | Method = "crown") -> LinearBounds:
        """Two affine functions of the input that enclose the outputs.

        They come from one back-substitution over the method's intermediate bounds.
        """
        method = as_method(method)
        with self._working(region) as (network, inputs):
            graph = network.graph()
            if not len(inputs):
                bias = inputs.center.new_zeros(0, graph.nodes[-1].size)
                weight = bias.new_zeros(*bias.shape, *self.input_shape)
                return LinearBounds(weight, bias, weight, bias)

            def enclose(images: slice) -> LinearBounds:
                if isinstance(method, Propagating):
                    known, last = network.known(graph, inputs[images]), method
                else:
                    known, last = _intermediate(network, inputs[images], method), CrownIBP()
                with awaiting_kernels(True):
                    passed = Pass(known, network.budget, last._effort, parallel=last._parallel)
                    return passed.propagation.enclosure()

            pieces = network.budget.pieces(len(inputs), network.images_at_once(graph), enclose)
            return LinearBounds(*map(torch.cat, zip(*pieces, strict=True)))

    @contextmanager
    def _working(self, region: Region, precise: bool = False) -> Iterator[tuple[Network, InputSet]]:
        with captured(self) as network:
            network.check_region(region)
            network.check_on(region)
            yield network, network.inputs(region, precise)


@contextmanager
def captured(
    net: BoundedModule,
    *,
    called: nn.Module | None = None,
    training: bool = False,
    probing: bool = True,
    statistics: BatchStatistics | None = None,
) -> Iterator[Network]:
    """The wrapped model as it is now, held in eval mode and in exact arithmetic.

    What is bounded is ``net`` itself with its hooks, or else the module that is ``called`` in its
    place. For ``training``, only the modules' flags are set, so that gradients reach all
    parameters. That proves nothing, so the arithmetic is not probed, as without ``probing``.
    """
    called, model, like = net if called is None else called, _innermost(net), _like(net)
    units = Units(net.domain, net._normalized, net._columns)
    stated = _stated_budget(net)
    budget = Budget(
        memory_on(like.device, stated), stated=stated is not None, cores=torch.get_num_threads()
    )
    with ExitStack() as stack:
        if probing and not training:
            stack.enter_context(probed_arithmetic(like.device, model.named_parameters()))
        else:
            stack.enter_context(exact_arithmetic(like.device, proving=not training))
        # A wrapper that its model holds does not have that model among its modules.
        for part in (called, model) if "model" in vars(net) else (called,):
            stack.enter_context(evaluating(part, flags_only=training))
            stack.enter_context(handing_through(part))
        layout = net.input_shape, like.dtype, like.device
        yield Network(called, model, net._head, *layout, units, budget, training, statistics)


def _innermost(model: nn.Module) -> nn.Module:
    while isinstance(model := without_runners(model), BoundedModule):
        model = model.model
    return model


def _like(net: BoundedModule) -> Tensor:
    """A tensor with the dtype and the device of the model's inputs."""
    model = _innermost(net)
    tensors = itertools.chain(model.parameters(), model.buffers(), net.buffers(recurse=False))
    return next(tensor for tensor in tensors if tensor.is_floating_point())


def _stated_budget(net: BoundedModule) -> int | None:
    """A wrapper that was stored with the default has only the default's number to show for it."""
    stated = net._budget_is_stated or net.memory_budget != DEFAULT_MEMORY
    return net.memory_budget if stated else None


def _options_of(module: nn.Module) -> Options | None:
    if not isinstance(module, BoundedModule):
        return None
    head, rest = module._head, (_stated_budget(module), module._columns)
    return Options(module.domain, module._normalized, head.output, head.threshold, *rest)


def _lower(
    network: Network, graph: Graph, inputs: InputSet, objective: Objective, method: Method
) -> Tensor:
    def run(part: Query) -> None:
        method._run(part)
        part.known.forget_intermediate()

    known = network.known(graph, inputs, objective)
    _in_parts(network, Query.of(known, network.budget), method, run)
    return rounded_down(known.lower, network.like().dtype).to(network.device)


def _intermediate(network: Network, inputs: InputSet, method: str | Method) -> KnownBounds:
    known, recipe = network.known(network.graph(), inputs), as_method(method)
    query = replace(Query.of(known, network.budget), every_neuron=True)
    _in_parts(network, query, recipe, recipe._run)
    return known


def _in_parts(network: Network, query: Query, method: Method, run: Callable[[Query], None]) -> None:
    method._check(query.region.norm)
    # The model has run since it was captured, and may have set torch's switches itself.
    with exact_arithmetic(query.lower.device):
        if len(query):
            size = network.images_at_once(query.graph)
            query.in_parts(size, lambda part: part.within_memory(run))
    query.warn_of_failures()


@cache
def _watch_for_cycles() -> None:
    """Lets a module keep its own wrapper, as in ``self.net = wrap(self, ...)``.

    torch walks submodules with no regard for cycles. So such a wrapper refers to its model without
    owning it, and adds nothing to the model's parameters or ``state_dict``.
    """

    def on_registration(parent: nn.Module, name: str, child: nn.Module | None) -> None:
        if not (isinstance(child, BoundedModule) and "model" in child._modules):
            return
        if any(parent is part for part in child.model.modules()):
            vars(child)["model"] = child._modules.pop("model")

    nn.modules.module.register_module_module_registration_hook(on_registration)


def _as_spec(spec: Any, batch: int, outputs: int, like: Tensor) -> Tensor:
    rows = as_inputs(converted(as_tensor(spec, "spec"), like.dtype, like.device), "spec")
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
