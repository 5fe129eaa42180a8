"""Runs a model's own ``forward`` on one input, and records what happens to that input.

Each bound is computed on a fresh trace. So hooks, parametrisations, shared modules and the latest
weights count just as they do when the model runs, and no graph can go stale.
"""

from __future__ import annotations

import os
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._errors import UnsupportedModelError
from .._layers.base import Activation, BoundedLayer
from .._resources import evaluating
from .graph import Draft, Graph, Node, Value
from .registry import GENERAL_RULES, MODULES, RULES, operation_name
from .rules.arrangement import map_nested, rearrange, values_in
from .statistics import BatchStatistics

# What a model may ask of a tensor without learning its values.
_LAYOUT = frozenset(
    "shape size sym_size dim ndim ndimension numel nelement len dtype device layout stride "
    "storage_offset element_size get_device grad_fn version hash repr names register_hook "
    "set_requires_grad retain_grad "
    "zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty "
    "new_tensor assert_tensor_metadata".split()
)
_READS_VALUES = frozenset("bool item int tolist numpy array equal allclose is_nonzero".split())
_RANDOM = frozenset(
    "rand randn randint randperm normal uniform bernoulli multinomial rand_like randn_like".split()
)
_OWN_FILES = (os.path.dirname(torch.__file__), os.path.dirname(os.path.dirname(__file__)) + os.sep)


class _Unsupported(BoundedLayer):
    """Stands in the graph for a call that has no rule. It matters only if the output needs it."""

    def __init__(self, problem: str) -> None:
        super().__init__()
        self.problem = problem


@dataclass
class _Binding:
    tensor: Tensor
    value: Value


class _Tracer(TorchFunctionMode):
    def __init__(
        self, model: nn.Module, draft: Draft, own: torch.dtype, statistics: BatchStatistics | None
    ) -> None:
        super().__init__()
        self.draft, self.statistics = draft, statistics
        self.rounding = max(torch.finfo(dtype).eps for dtype in (own, torch.float32))
        self.names = {id(module): name for name, module in model.named_modules()}
        self.bindings: dict[int, _Binding] = {}
        # Tensors that share memory, by the id of their base. A write to one changes them all.
        self.views: dict[int, list[Tensor]] = {}
        self.problems: list[str] = []
        self.modules: list[tuple[nn.Module, int]] = []
        self.uses: Counter[str] = Counter()
        self.thread = threading.get_ident()
        self.paused = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.paused:
            return func(*args, **kwargs)
        name, in_place = operation_name(func)
        sources = self._sources((args, kwargs))
        if not sources or name in _LAYOUT or (name.startswith("is_") and name not in _READS_VALUES):
            return self._constant_call(name, in_place, func, args, kwargs)
        if name == "batch_norm" and self.statistics is not None:
            func, args, kwargs = self.statistics.replay(func, args, kwargs)
        first = len(self.draft.nodes)
        try:
            traced = self._apply_rule(name, func, args, kwargs)
        except NotImplementedError as error:
            traced = _Unsupported(f"{self._place()}: {name}: {error}")
        result = func(*args, **kwargs)
        written = args[0] if in_place or kwargs.get("inplace") else kwargs.get("out")
        self._record(name, result if written is None else written, traced, sources)
        if isinstance(written, Tensor):
            self._update_views(written)
        self._name_nodes(first, name)
        return result

    def _constant_call(self, name: str, in_place: bool, func: Any, args: Any, kwargs: Any) -> Any:
        if name in _RANDOM:
            self.problems.append(f"{self._place()}: {name} makes the model random; skip it in eval")
        if in_place and args and isinstance(args[0], Tensor):
            self._keep_constant(args[0])
        result = func(*args, **kwargs)
        map_nested(self._note_view, result)
        return result

    def _keep_constant(self, tensor: Tensor) -> None:
        """Gives layers their own copy of a constant that the model is about to overwrite."""
        for node in self.draft.nodes:
            for name, kept in list(vars(node.layer).items()):
                if isinstance(kept, Tensor) and _base(kept) is _base(tensor):
                    setattr(node.layer, name, kept.clone())

    def _sources(self, arguments: Any) -> list[Value]:
        return values_in(map_nested(self._swap, arguments))

    def _swap(self, leaf: Any) -> Any:
        return self.bindings[id(leaf)].value if id(leaf) in self.bindings else leaf

    def _apply_rule(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        args, kwargs = map_nested(self._swap, (args, kwargs))
        kwargs.pop("out", None)
        if name not in RULES and name not in GENERAL_RULES:
            raise NotImplementedError(
                "no rule bounds it. Replace it with a supported operation, or add a layer for it "
                "with krelu_torch.register"
            )
        if name not in RULES and operation_name(func)[1]:
            func = getattr(Tensor, name)
        try:
            if name in RULES:
                return RULES[name](*args, **kwargs)
            return GENERAL_RULES[name](func, *args, **kwargs)
        except (TypeError, AttributeError, IndexError, RuntimeError) as error:
            raise NotImplementedError(
                str(error)
                if isinstance(error, NotImplementedError)
                else f"this use of it is not supported ({error}); rewrite it more plainly"
            ) from error

    def _record(self, name: str, result: Any, traced: Any, sources: list[Value]) -> None:
        if isinstance(result, tuple | list) and name not in _READS_VALUES:
            parts = traced if isinstance(traced, tuple | list) else [traced] * len(result)
            for part, value in zip(result, parts, strict=True):
                self._record(name, part, value, sources)
        elif not isinstance(result, Tensor):
            if result is None and isinstance(traced, _Unsupported):
                self.problems.append(traced.problem)
            elif result is not None and name not in ("type", "requires_grad"):
                self.problems.append(
                    f"{self._place()}: {name} reads the data into Python, so the control flow may "
                    "depend on it. Use tensor operations such as clamp or maximum instead"
                )
        elif not isinstance(traced, Tensor):
            value = traced[0] if isinstance(traced, tuple) else traced
            fits = isinstance(value, Value) and value.shape == tuple(result.shape)
            if not (fits and result.is_floating_point()):
                if not isinstance(value, _Unsupported):
                    value = _Unsupported(
                        f"{self._place()}: {name} gives whole numbers or truth values, which "
                        "cannot be bounded. Keep to floating-point values"
                    )
                inputs = tuple(source.index for source in sources)
                self.draft.nodes.append(Node(value, inputs, tuple(result.shape)))
                sample = result.detach().to(self.draft.dtype)[None]
                value = Value(self.draft, len(self.draft.nodes) - 1, sample)
            elif torch.finfo(result.dtype).eps > self.rounding:
                self.problems.append(
                    f"{self._place()}: {name} drops to a lower precision, {result.dtype}, which "
                    "moves values by more than rounding. Keep to one dtype"
                )
            self.bind(result, value)
            if name in ("detach", "data"):
                self._note_alias(result, sources[0])

    def _note_alias(self, alias: Tensor, source: Value) -> None:
        """``detach`` shares memory, but its result has no base to say so."""
        for binding in self.bindings.values():
            if binding.value is source and alias.is_set_to(binding.tensor):
                base = _base(binding.tensor)
                self.views[id(alias)] = self.views.setdefault(id(base), [base])
                self.views[id(alias)].append(alias)
                return

    def bind(self, tensor: Tensor, value: Value) -> None:
        self.bindings[id(tensor)] = _Binding(tensor, value)
        self._note_view(tensor)

    def _note_view(self, tensor: Any) -> None:
        if isinstance(tensor, Tensor) and tensor._base is not None:
            family = self.views.setdefault(id(tensor._base), [tensor._base])
            if not any(tensor is member for member in family):
                family.append(tensor)

    def _update_views(self, written: Tensor) -> None:
        """After a write, every tensor that shares those entries takes their new values."""
        family = self.views.get(id(_base(written)), [])
        if id(written) not in self.bindings or not family:
            return
        extent = 1 + max(int(_addresses(t).max()) for t in family if t.numel())
        for other in family:
            if other is written:
                continue

            def merged(old: Tensor, new: Tensor, other: Tensor = other) -> Tensor:
                memory = old.new_zeros(extent)
                memory[_addresses(other)] = old
                memory[_addresses(written)] = new
                return memory[_addresses(other)]

            old = self._swap(other) if id(other) in self.bindings else other.detach().clone()
            self.bind(other, rearrange(merged, old, self._swap(written)))

    def _name_nodes(self, first: int, operation: str) -> None:
        """Names the call's first activation, or else its last node, by its place in the model."""
        nodes = self.draft.nodes
        if first == len(nodes):
            return
        fresh = range(first, len(nodes))
        index = next((i for i in fresh if isinstance(nodes[i].layer, Activation)), fresh[-1])
        module = self.modules[-1][0]
        if type(module) in MODULES and not self.paused:
            return
        name = self.names.get(id(module), "")
        if not name or not (type(module) in MODULES or type(module).__module__.startswith("torch")):
            name = f"{name}.{operation}".lstrip(".")
        self.uses[name] += 1
        name += f"#{self.uses[name]}" if self.uses[name] > 1 else ""
        nodes[index] = replace(nodes[index], name=name)

    def _place(self) -> str:
        module = self.modules[-1][0]
        place = f"{self.names.get(id(module)) or 'the model'} ({type(module).__name__}"
        frame: Any = sys._getframe()
        while frame is not None and frame.f_code is not trace.__code__:
            if not frame.f_code.co_filename.startswith(_OWN_FILES):
                return f"{place}, {os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno})"
            frame = frame.f_back
        return place + ")"

    def _enter(self, module: nn.Module, args: Any) -> None:
        if threading.get_ident() == self.thread and not self.paused:
            self.modules.append((module, len(self.problems)))

    def _leave(self, module: nn.Module, args: Any, result: Any) -> None:
        if threading.get_ident() != self.thread or self.paused:
            return
        self.paused = True
        if type(module) in MODULES and (sources := self._sources(args)):
            # The registered layer speaks for all that happened inside the module.
            del self.problems[self.modules[-1][1] :]
            if any(result is arg for arg in args):
                self.problems.append(
                    f"{self._place()}: a registered module may not work in place; set inplace=False"
                )
            first = len(self.draft.nodes)
            self.bind(result, sources[0].then(MODULES[type(module)](module), *sources[1:]))
            self._name_nodes(first, type(module).__name__)
        self.paused = False
        if len(self.modules) > 1:
            self.modules.pop()

    @contextmanager
    def watching(self, model: nn.Module) -> Iterator[None]:
        hooks = torch.nn.modules.module
        self.modules.append((model, 0))
        with (
            hooks.register_module_forward_pre_hook(self._enter),
            hooks.register_module_forward_hook(self._leave),
            self,
        ):
            yield


def _base(tensor: Tensor) -> Tensor:
    return tensor if tensor._base is None else tensor._base


def _addresses(tensor: Tensor) -> Tensor:
    """Each entry's place in the tensor's memory."""
    places = torch.full((), int(tensor.storage_offset()), device="cpu")
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        places = places[..., None] + torch.arange(size, device="cpu") * stride
    return places


def trace(
    model: nn.Module,
    example: Tensor,
    dtype: torch.dtype,
    statistics: BatchStatistics | None = None,
) -> Graph:
    """The graph of ``model`` in eval mode, for inputs like ``example[0]``, computing in ``dtype``.

    Its layers refer to the model's parameters, so bounds are differentiable in them. With
    ``statistics``, batch normalisation uses those in place of its running ones.
    """
    input = example[:1].detach().clone()
    draft = Draft([Node(BoundedLayer(), (), tuple(input.shape))], dtype, input.device)
    tracer = _Tracer(model, draft, input.dtype, statistics)
    tracer.bind(input, Value(draft, 0, input.to(dtype)[None].clone()))
    with evaluating(model), tracer.watching(model):
        output = model(input)
    problems, graph = [], None
    if id(output) in tracer.bindings:
        graph = tracer.bindings[id(output)].value.graph()
    elif not isinstance(output, Tensor):
        problems.append(
            f"the model returns a {type(output).__name__}. Put it into a module that returns "
            "just the tensor of logits"
        )
    else:
        problems.append(
            "the output cannot be followed back to the input. TorchScript and NumPy hide their "
            "work: pass the plain nn.Module, or export it and use load_onnx"
        )
    nodes = draft.nodes if graph is None or tracer.problems else graph.nodes
    problems += [node.layer.problem for node in nodes if isinstance(node.layer, _Unsupported)]
    if graph is None or problems or tracer.problems:
        raise UnsupportedModelError(problems + tracer.problems)
    return graph
