"""The graph, and the values from which it is built."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from krelu_torch._base.tensors import converted
from krelu_torch._base.work import work_on

from ..layers.arrangement import BoundedReshape
from ..layers.base import Activation, BoundedLayer
from ..layers.hinges import BoundedHinge
from ..layers.rows import Shape
from .refusals import Problem, Unsupported


@dataclass(frozen=True)
class Node:
    """A layer applied to earlier nodes. ``name`` is its place in the model, or empty for a part."""

    layer: BoundedLayer
    inputs: tuple[int, ...]
    shape: Shape
    name: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Graph:
    """Nodes in the order in which they run. The first is the input, and the last the output.

    Bounds on it cover their own rounding if it is ``proved``, as everywhere but in training. With
    a ``deployed`` dtype they also cover the rounding of the model as it runs in that type.
    """

    nodes: tuple[Node, ...]
    proved: bool = True
    deployed: torch.dtype | None = None
    #: What has been found of the layers' operator norms. It travels with the graph to a worker.
    norms: dict[tuple[str, int], Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def output(self) -> int:
        return len(self.nodes) - 1

    @cached_property
    def activations(self) -> dict[int, Activation]:
        layers = enumerate(node.layer for node in self.nodes)
        return {index: layer for index, layer in layers if isinstance(layer, Activation)}

    @cached_property
    def piecewise_linear(self) -> bool:
        return all(isinstance(layer, BoundedHinge) for layer in self.activations.values())

    @cached_property
    def widest(self) -> int:
        return max(node.size for node in self.nodes)

    @cached_property
    def total(self) -> int:
        return sum(node.size for node in self.nodes)

    @cached_property
    def readers(self) -> Counter[int]:
        """How often each node is an input."""
        return Counter(source for node in self.nodes for source in node.inputs)

    @cached_property
    def _running_sums(self) -> list[tuple[int, int]]:
        """For each node: the numbers and the multiply-adds that a run has made by then."""
        sizes = itertools.accumulate(node.size for node in self.nodes)
        products = (node.size * node.layer.products_per_output for node in self.nodes)
        return list(zip(sizes, itertools.accumulate(products), strict=True))

    def products(self, last: int = -1) -> int:
        """The multiply-adds of one input's run up to a node."""
        return self._running_sums[last][1]

    def pass_work(self, like: Tensor, count: float, last: int = -1, effort: float = 1) -> float:
        """The work of taking ``count`` inputs or rows through the nodes up to ``last``.

        Each node takes ``effort`` elementwise operations beside its products.
        """
        (numbers, products), nodes = self._running_sums[last], last % len(self.nodes)
        return work_on(like, effort * nodes, effort * count * numbers, count * products)

    def source(self, index: int) -> int:
        """The first input of a node."""
        return self.nodes[index].inputs[0]

    def input_shapes(self, index: int) -> list[Shape]:
        return [self.nodes[source].shape for source in self.nodes[index].inputs]

    def before_reshapes(self, index: int) -> int:
        while isinstance(self.nodes[index].layer, BoundedReshape):
            index = self.source(index)
        return index

    def values(self, inputs: Tensor) -> list[Tensor]:
        """Every node's value on ``[batch, ...]``."""
        values = [inputs.reshape(len(inputs), *self.nodes[0].shape)]
        for node in self.nodes[1:]:
            values.append(node.layer.forward(*(values[source] for source in node.inputs)))
        return values

    def __call__(self, inputs: Tensor) -> Tensor:
        """``[batch, outputs]``."""
        return self.values(inputs)[-1].reshape(len(inputs), self.nodes[-1].size)

    def ancestors(self, indices: Iterable[int]) -> list[int]:
        """The nodes on which ``indices`` depend, with themselves and the input, in order."""
        needed = {0, *indices}
        for index in range(max(needed), 0, -1):
            if index in needed:
                needed.update(self.nodes[index].inputs)
        return sorted(needed)

    def ending_at(self, output: int) -> Graph:
        position = {old: new for new, old in enumerate(self.ancestors([output]))}
        if len(position) == output + 1:
            return Graph(self.nodes[: output + 1])
        nodes = (self.nodes[index] for index in position)
        return Graph(tuple(replace(n, inputs=tuple(position[i] for i in n.inputs)) for n in nodes))

    def after(self, front: Graph) -> Graph:
        """This graph, with the output of ``front`` as its input."""
        assert front.nodes[-1].shape == self.nodes[0].shape
        moved = (
            replace(n, inputs=tuple(i + front.output for i in n.inputs)) for n in self.nodes[1:]
        )
        return Graph((*front.nodes, *moved), self.proved, self.deployed)

    def resume(self, like: Tensor) -> Value:
        """The output as a value to which more layers can be added."""
        draft = Draft(list(self.nodes), like.dtype, like.device)
        return Value(draft, self.output, like.new_zeros(1, *self.nodes[-1].shape))


@dataclass
class Draft:
    """A graph that is being built."""

    nodes: list[Node]
    dtype: torch.dtype
    device: torch.device
    #: The machine epsilon of the dtype in which the latest call sums. RMSNorm defaults to it.
    epsilon: float = math.nan


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor that depends on the input: a node of a draft, with a sample ``[1, *shape]``."""

    draft: Draft = field(repr=False)
    index: int
    sample: Tensor = field(repr=False)

    @property
    def shape(self) -> Shape:
        return tuple(self.sample.shape[1:])

    def then(self, layer: BoundedLayer, *others: Value) -> Value:
        if isinstance(layer, Activation) and not self.shape:
            # The bounds take an activation's neurons along at least one dimension.
            return self.reshape(1).then(layer).reshape()
        if isinstance(layer, Activation) and 0 in self.shape:
            # It has no neurons, and the bounds take every activation to have some.
            return self
        inputs = (self, *others)
        with torch.no_grad():
            sample = layer.forward(*(value.sample for value in inputs))
        node = Node(layer, tuple(value.index for value in inputs), tuple(sample.shape[1:]))
        self.draft.nodes.append(node)
        return Value(self.draft, len(self.draft.nodes) - 1, sample)

    def refused(self, shape: Sequence[int], cause: str, place: str = "", *others: Value) -> Value:
        """A tensor that depends on this value and the ``others`` in a way that has no bounds."""
        inputs = tuple(value.index for value in (self, *others))
        self.draft.nodes.append(Node(Unsupported(Problem(cause, place)), inputs, tuple(shape)))
        return Value(self.draft, len(self.draft.nodes) - 1, self.sample.new_zeros(1, *shape))

    @property
    def is_refused(self) -> bool:
        return isinstance(self.draft.nodes[self.index].layer, Unsupported)

    def reshape(self, *shape: int) -> Value:
        return self if shape == self.shape else self.then(BoundedReshape(shape))

    def constant(self, value: Any) -> Any:
        """A number or tensor in the graph's dtype and on its device. ``None`` stays ``None``."""
        if value is None:
            return None
        if isinstance(value, Value):
            raise NotImplementedError("its weights or limits depend on the input")
        if isinstance(value, Tensor):
            return converted(value, self.draft.dtype, self.draft.device)
        return torch.full((), value, dtype=self.draft.dtype, device=self.draft.device)

    def rounds(self, *constants: Tensor | None) -> bool:
        """Whether ``constant`` loses precision on any of these."""
        return any(
            constant is not None and constant.element_size() > self.draft.dtype.itemsize
            for constant in constants
        )

    def graph(self) -> Graph:
        return Graph(tuple(self.draft.nodes)).ending_at(self.index)
