"""Runs a model's own ``forward`` on one input, and records what happens to that input.

Each bound is computed on a fresh trace. So hooks, parametrisations, shared modules and the latest
weights count just as they do when the model runs, and no graph can go stale.
"""

from __future__ import annotations

import os
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from krelu_torch._base.arithmetic import working_dtype
from krelu_torch._base.tensors import converted, tensors_in

from ..layers.base import Activation, BoundedLayer
from .distributions import WITHOUT_VALIDATION
from .fingerprint import Fingerprint
from .graph import Draft, Graph, Node, Value
from .leaks import READS_INTO_PYTHON, Call, Watch
from .memory import Memory, storage_of
from .record import Record, Source
from .refusals import Problem, Unsupported, refusal
from .registry import (
    FUSED,
    GENERAL_RULES,
    REGISTERED,
    RULES,
    changes_operations,
    layer_for,
    operation_name,
)
from .rules.arrangement import map_nested, values_in
from .statistics import BatchStatistics

# What a model may ask of a tensor without learning its values. The dispatcher checks that it does.
_LAYOUT = frozenset(
    "shape size sym_size dim ndim ndimension numel nelement len dtype device layout stride "
    "storage_offset element_size get_device grad_fn version hash repr names register_hook "
    "set_requires_grad retain_grad "
    "zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty "
    "new_tensor assert_tensor_metadata nested_tensor_from_mask_left_aligned".split()
)
_READS_VALUES = frozenset("bool item int tolist numpy array equal allclose is_nonzero".split())
_RANDOM = frozenset(
    "rand randn randint randperm normal uniform bernoulli multinomial rand_like randn_like".split()
)
_OWN_FILES = (os.path.dirname(torch.__file__), f"{Path(__file__).parents[2]}{os.sep}")
_NO_RULE = (
    "no rule bounds it. Replace it with a supported operation or, if it is elementwise or affine, "
    "add a layer for it with krelu_torch.register"
)
_NOT_PLAIN = (
    "one of its arguments is a {}, which can change what torch's operations do. Use plain tensors, "
    "and write what that class does into the model's forward"
)


class Registered(NamedTuple):
    """A use of a user's layer, with the ``operation`` that it stands for and its ``inputs``."""

    place: str
    layer: BoundedLayer
    operation: Callable[..., Tensor]
    inputs: list[Tensor]


@dataclass(frozen=True)
class Trace:
    graph: Graph
    registered: list[Registered]
    #: The types in which the model holds what depends on its input.
    dtypes: frozenset[torch.dtype]
    #: The operations in it whose own rounding is not known.
    fused: frozenset[str]
    #: Refuses the model unless each node agrees with the tensor that the model made there.
    check: Callable[[], None]


class _Entered(NamedTuple):
    """A module that is running, with the state of the trace when it began."""

    module: nn.Module
    problems: int
    writes: list[tuple[Tensor, object]]


class _Tracer(TorchFunctionMode):
    def __init__(
        self,
        model: nn.Module,
        input: Tensor,
        like: Tensor,
        statistics: BatchStatistics | None,
        fingerprint: Fingerprint | None,
        checked: bool,
    ) -> None:
        super().__init__()
        self.draft = Draft([Node(BoundedLayer(), (), tuple(input.shape))], like.dtype, like.device)
        self.dtypes, self.fused = {input.dtype}, set[str]()
        self.statistics, self.fingerprint = statistics, fingerprint
        self.rounding = max(torch.finfo(own).eps for own in (input.dtype, torch.float32))
        self.names = {id(module): name for name, module in model.named_modules()}
        self.memory = Memory()
        sample = converted(input, like.dtype, like.device)[None].clone()
        self.memory.write(input, Value(self.draft, 0, sample))
        self.watch = Watch(self.memory, self)
        self.record = Record(self.draft, input) if checked else None
        # A device that is written in Python has a class of its own for all its tensors.
        self.plain = type(input)
        #: The constants that the model writes to.
        self.overwritten: list[Tensor] = []
        self.problems: list[Problem] = []
        self.registered: list[Registered] = []
        self.modules = [_Entered(model, 0, [])]
        self.uses: Counter[str] = Counter()
        self.thread = threading.get_ident()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.watch.paused:
            return func(*args, **kwargs)
        name, tensors = operation_name(func)[0], tensors_in((args, kwargs))
        if name in _RANDOM:
            self.refuse(f"{name} makes the model random; skip it in eval")
        if any(map(torch._C._functorch.is_functorch_wrapped_tensor, tensors)):
            return self.watch.run(Call("vmap"), func, args, kwargs)
        on_layout = name in _LAYOUT or (name.startswith("is_") and name not in _READS_VALUES)
        if on_layout or not any(map(self.memory.holds, tensors)):
            if name == "set_data":
                self.keep_constant(args[0])
            return self.watch.run(Call(name), func, args, kwargs)
        if name == "batch_norm" and self.statistics is not None:
            func, args, kwargs = self.statistics.replay(func, args, kwargs)
        with self.watch.pausing():
            return self._follow(name, func, types, args, kwargs)

    def refuse(self, cause: str) -> None:
        self.problems.append(Problem(cause, self._place()))

    def lose(self, tensors: list[Tensor], source: Tensor, cause: str) -> None:
        value = self.memory.value(source)
        for tensor in tensors:
            self.memory.write(tensor, value.refused(tensor.shape, cause, self._place()))

    def keep_constant(self, tensor: Tensor) -> None:
        """Gives layers their own copy of a constant that the model is about to overwrite."""
        self.overwritten.append(tensor)
        self.copy_constants([tensor])

    def copy_constants(self, tensors: list[Tensor]) -> None:
        storages = set(map(storage_of, tensors))
        for node in self.draft.nodes if storages else ():
            for name, kept in list(vars(node.layer).items()):
                if isinstance(kept, Tensor) and storage_of(kept) in storages:
                    setattr(node.layer, name, kept.clone())

    def _follow(self, name: str, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Makes a call on the input's data, and records its layers."""
        self.note((name.rpartition("::")[2], args, kwargs))
        tensors = tensors_in((args, kwargs))
        held = list(filter(self.memory.holds, tensors))
        self.draft.epsilon = torch.finfo(working_dtype(held[0].dtype)).eps
        swapped = map_nested(self._swap, (args, kwargs))
        sources, first = values_in(swapped), len(self.draft.nodes)
        source = self.reading(name, held)
        try:
            for kind in filter(changes_operations, {*types, *map(type, tensors)} - {self.plain}):
                raise NotImplementedError(_NOT_PLAIN.format(kind.__name__))
            traced = self._apply_rule(name, func, *swapped)
        except NotImplementedError as error:
            traced = Problem(f"{name}: {error}", self._place())
        call = Call(name, set(map(storage_of, held)))
        result = self.watch.run(call, func, args, kwargs)
        in_place = operation_name(func)[1] or kwargs.get("inplace")
        written = (args or tensors)[0] if in_place else kwargs.get("out")
        outputs = result if written is None else written
        self._bind(name, outputs, traced, sources, written is not None)
        call.mutated -= {storage_of(tensor) for tensor in tensors_in(written)}
        if others := [tensor for tensor in tensors if storage_of(tensor) in call.mutated]:
            cause = f"{name} overwrites its argument. Use the form that returns a new tensor"
            self.lose(others, held[0], cause)
        made = list(filter(self.memory.holds, tensors_in(outputs)))
        self.note(made)
        if self.record is not None and source is not None:
            self.record.makes(source, self._with_values(made), first)
        if first < len(self.draft.nodes) and type(self.modules[-1].module) not in REGISTERED:
            self._name_nodes(first, name)
        return result

    def reading(self, name: str, tensors: list[Tensor]) -> Source | None:
        """Records what a call reads, unless a registered layer will speak for the call."""
        if self.record is None or any(type(own.module) in REGISTERED for own in self.modules[1:]):
            return None
        source = Source(name, self._module_place() + ")", name in FUSED or _is_users(name))
        self.record.reads(source, self._with_values(tensors))
        return source

    def _with_values(self, tensors: list[Tensor]) -> list[tuple[Value, Tensor]]:
        return [(self.memory.value(tensor), tensor) for tensor in tensors]

    def note(self, item: Any) -> None:
        if self.fingerprint is not None:
            self.fingerprint.add(item, self.memory)

    def _swap(self, leaf: Any) -> Any:
        return self.memory.value(leaf) if self.memory.holds(leaf) else leaf

    def _apply_rule(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        kwargs.pop("out", None)
        if name not in RULES and name not in GENERAL_RULES:
            raise NotImplementedError(_NO_RULE)
        self.fused |= {name} & FUSED
        try:
            if name not in RULES:
                general = getattr(Tensor, name) if operation_name(func)[1] else func
                return GENERAL_RULES[name](general, *args, **kwargs)
            value = RULES[name](*args, **kwargs)
        except (TypeError, AttributeError, IndexError, RuntimeError) as error:
            if isinstance(error, NotImplementedError):
                raise
            if len(values_in((args, kwargs))) > 1:
                raise NotImplementedError("its indices or options depend on the input") from error
            cause = f"this use of it is not supported ({error}); rewrite it more plainly"
            raise NotImplementedError(cause) from error
        if _is_users(name):
            operation = partial(_on_first_argument, func, args[1:], kwargs)
            self._note_registered(operation, values_in((args, kwargs))[:1])
        return value

    def _note_registered(self, operation: Callable[..., Tensor], sources: list[Value]) -> None:
        inputs = [source.sample[0] for source in sources]
        self.registered.append(
            Registered(self._place(), self.draft.nodes[-1].layer, operation, inputs)
        )

    def _bind(
        self, name: str, result: Any, traced: Any, sources: list[Value], written: bool
    ) -> None:
        if isinstance(result, tuple | list) and name not in _READS_VALUES:
            several = isinstance(traced, tuple | list) and not isinstance(traced, Problem)
            for part, value in zip(
                result, traced if several else [traced] * len(result), strict=True
            ):
                self._bind(name, part, value, sources, written)
        elif not isinstance(result, Tensor):
            if result is None and isinstance(traced, Problem):
                self.problems.append(traced)
            elif result is not None and name not in ("type", "requires_grad"):
                self.refuse(f"{name} {READS_INTO_PYTHON}")
        elif not isinstance(traced, Tensor):
            value = self._checked(name, result, traced, sources)
            (self.memory.write if written else self.memory.bind)(result, value)

    def _checked(self, name: str, result: Tensor, traced: Any, sources: list[Value]) -> Value:
        """The rule's value if it can stand for the result, or else a refusal in its place."""
        value = traced[0] if type(traced) is tuple else traced
        if isinstance(value, Problem):
            cause = value.cause
        elif not result.is_floating_point():
            cause = (
                f"{name} gives whole numbers or truth values, which cannot be bounded. Keep to "
                "floating-point values"
            )
            # Moving such numbers about is no further problem.
            cause = "" if any(source.is_refused for source in sources) else cause
        elif not (isinstance(value, Value) and value.shape == tuple(result.shape)):
            cause = f"{name}: this use of it is not supported; rewrite it more plainly"
        else:
            self.dtypes.add(result.dtype)
            if torch.finfo(result.dtype).eps > self.rounding:
                self.refuse(
                    f"{name} drops to a lower precision, {result.dtype}, which moves values by "
                    "more than rounding. Keep to one dtype"
                )
            return value
        return sources[0].refused(result.shape, cause, self._place(), *sources)

    def _name_nodes(self, first: int, operation: str) -> None:
        """Names the call's first activation, or else its last node, by its place in the model."""
        nodes, module = self.draft.nodes, self.modules[-1].module
        fresh = range(first, len(nodes))
        index = next((i for i in fresh if isinstance(nodes[i].layer, Activation)), fresh[-1])
        name = self.names.get(id(module), "")
        kind = type(module)
        if not name or not (kind in REGISTERED or kind.__module__.startswith("torch")):
            name = f"{name}.{operation}".lstrip(".")
        self.uses[name] += 1
        name += f"#{self.uses[name]}" if self.uses[name] > 1 else ""
        node = nodes[index]
        nodes[index] = Node(node.layer, node.inputs, node.shape, name)

    def _module_place(self) -> str:
        module = self.modules[-1].module
        return f"{self.names.get(id(module)) or 'the model'} ({type(module).__name__}"

    def _place(self) -> str:
        place = self._module_place()
        frame: Any = sys._getframe()
        while frame is not None and frame.f_code is not trace.__code__:
            if not frame.f_code.co_filename.startswith(_OWN_FILES):
                return f"{place}, {os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno})"
            frame = frame.f_back
        return place + ")"

    def _enter(self, module: nn.Module, args: Any) -> None:
        if threading.get_ident() == self.thread and not self.watch.paused:
            inputs = filter(
                self.memory.holds, tensors_in(args) if type(module) in REGISTERED else []
            )
            writes = [(tensor, self.memory.last_write(tensor)) for tensor in inputs]
            self.modules.append(_Entered(module, len(self.problems), writes))

    def _leave(self, module: nn.Module, args: Any, result: Any) -> None:
        if threading.get_ident() != self.thread or self.watch.paused:
            return
        if type(module) in REGISTERED and any(map(self.memory.holds, tensors_in(args))):
            with self.watch.pausing():
                self._stand_in(module, args, result)
        if len(self.modules) > 1:
            self.modules.pop()

    def _stand_in(self, module: nn.Module, args: Any, result: Tensor) -> None:
        """Puts the registered layer into the graph, in place of all that the module did inside."""
        entered, memory = self.modules[-1], self.memory
        del self.problems[entered.problems :]
        if any(memory.last_write(tensor) is not write for tensor, write in entered.writes):
            self.refuse("a registered module may not work in place; set inplace=False")
        inputs = list(filter(memory.holds, tensors_in(args)))
        sources = [memory.value(tensor) for tensor in inputs]
        first, layer = len(self.draft.nodes), layer_for(module)
        is_view = storage_of(result) in map(storage_of, inputs)
        value = sources[0].then(layer, *sources[1:])
        (memory.bind if is_view else memory.write)(result, value)
        if self.record is not None and not any(
            type(e.module) in REGISTERED for e in self.modules[1:-1]
        ):
            source = Source(type(module).__name__, self._module_place() + ")", coarse=True)
            self.record.makes(source, [(value, result)], first)
        self._note_registered(partial(_on_inputs, module.forward, args, inputs), sources)
        self._name_nodes(first, type(module).__name__)
        self.note((type(module).__name__, inputs, result))

    @contextmanager
    def watching(self) -> Iterator[None]:
        hooks = torch.nn.modules.module
        with ExitStack() as stack:
            # Fused kernels would go round the dispatcher.
            stack.enter_context(torch.jit.optimized_execution(False))
            stack.enter_context(WITHOUT_VALIDATION)
            stack.enter_context(hooks.register_module_forward_pre_hook(self._enter))
            stack.enter_context(hooks.register_module_forward_hook(self._leave))
            stack.enter_context(self.watch)
            stack.enter_context(self)
            stack.callback(_RUNNING.reset, _RUNNING.set(self))
            yield


_RUNNING: ContextVar[_Tracer | None] = ContextVar("tracer", default=None)


def is_traced(item: Any) -> bool:
    """Whether a trace is running, and this is a tensor that depends on its input."""
    if (tracer := _RUNNING.get()) is None:
        return False
    with tracer.watch.pausing():
        return tracer.memory.holds(item)


def _is_users(name: str) -> bool:
    return name in REGISTERED and not REGISTERED[name].__module__.startswith("krelu_torch.")


def _on_first_argument(func: Any, args: Any, kwargs: Any, x: Tensor) -> Any:
    return func(x, *args, **kwargs)


def _on_inputs(forward: Any, args: Any, old: list[Tensor], *new: Tensor) -> Any:
    others = {id(before): after for before, after in zip(old, new, strict=True)}
    return forward(*map_nested(lambda leaf: others.get(id(leaf), leaf), args))


def trace(
    model: nn.Module,
    call: Callable[[Tensor], Tensor],
    example: Tensor,
    like: Tensor,
    *,
    statistics: BatchStatistics | None = None,
    fingerprint: Fingerprint | None = None,
    checked: bool = False,
) -> Trace:
    """The graph of ``call``, for inputs like ``example[0]``, in the type of ``like``.

    ``call`` runs the ``model``, whose modules give the nodes their names. The layers refer to its
    parameters, so bounds are differentiable in them. With ``statistics``, batch normalisation uses
    those in place of its running ones. The trace's ``check`` does nothing unless it is ``checked``.
    """
    input = example[:1].detach().clone()
    tracer = _Tracer(model, input, like, statistics, fingerprint, checked)
    with tracer.watching():
        output = call(input)
    # The model's next run would change these again.
    tracer.copy_constants(tracer.overwritten)
    problems, graph = tracer.problems, None
    if tracer.memory.holds(output):
        tracer.note(output)
        tracer.reading("the output", [output])
        graph = tracer.memory.value(output).graph()
    nodes = tracer.draft.nodes if graph is None or problems else graph.nodes
    refused = [node.layer.problem for node in nodes if isinstance(node.layer, Unsupported)]
    problems = [problem for problem in refused if problem.cause] + problems
    if graph is None or problems:
        lost = Problem(
            "the output cannot be followed back to the input. Compute it from the input with "
            "torch operations, in the calling thread"
        )
        raise refusal(problems or [lost])
    used = {id(node.layer) for node in graph.nodes}
    registered = [use for use in tracer.registered if id(use.layer) in used]
    record, last = tracer.record, tracer.memory.value(output).index
    check = (lambda: None) if record is None else partial(record.check, last)
    return Trace(graph, registered, frozenset(tracer.dtypes), frozenset(tracer.fused), check)
