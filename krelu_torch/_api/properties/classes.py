"""The properties of one class for each input."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from krelu_torch._base.arguments import as_labels, check_count
from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.graph.heads import classes_of
from krelu_torch._proof.objectives import Objective

from ..network import Network
from .base import Groups, Property, Statement


@dataclass(frozen=True)
class TopClass(Property):
    """The label has the largest logit. This is what holds if the user says nothing."""

    _by_class = True

    def _graph_of(self, network: Network, precise: bool = False, deployed: bool = False) -> Graph:
        return network.logits(precise, deployed=deployed)

    def _objective_for(self, network: Network, labels: Tensor, like: Tensor) -> Objective:
        return Objective.margins(labels.to(like.device), network.classes, like)

    def _checked(self, network: Network, labels: Any, count: int) -> Tensor:
        return as_labels(labels, count, network.classes).cpu()

    def _predicted(self, network: Network, outputs: Tensor) -> Tensor:
        return classes_of(outputs, len(outputs), network.threshold).cpu()

    def _holds(self, network: Network, inputs: Tensor, outputs: Tensor, labels: Tensor) -> Tensor:
        return self._predicted(network, outputs) == labels

    def _statement(self, network: Network) -> Statement:
        return top_class(network.graph().nodes[-1].size, network.threshold)

    def _groups_of(self, network: Network) -> Groups:
        return Groups(network.classes - 1)

    def _threshold(self, network: Network) -> float:
        return network.threshold

    def _ease(self, network: Network, rows: Tensor) -> Tensor:
        """This keeps its gradient where the cross-entropy is flat."""
        return -(-rows).logsumexp(1)


def top_class(outputs: int, threshold: float | None) -> Statement:
    if outputs == 1:
        return Statement("threshold", f"the one output stays on the label's side of {threshold:g}")
    return Statement("top class", f"the label's output stays the largest of {outputs}")


@dataclass(frozen=True)
class TopK(TopClass):
    """Fewer than ``k`` other classes reach the label's logit."""

    k: int
    _trainable = False

    def __post_init__(self) -> None:
        check_count(self.k, "k", 1)

    def _graph_of(self, network: Network, precise: bool = False, deployed: bool = False) -> Graph:
        if self.k >= network.classes:
            raise ValueError(
                f"{self} holds for any input, as the model has only {network.classes} classes; "
                "pass a smaller k"
            )
        return super()._graph_of(network, precise, deployed)

    def _holds(self, network: Network, inputs: Tensor, outputs: Tensor, labels: Tensor) -> Tensor:
        outputs = outputs.reshape(len(outputs), -1).cpu()
        if outputs.shape[1] == 1:
            return super()._holds(network, inputs, outputs, labels)
        own = outputs.gather(1, labels[:, None])
        holds = (~(outputs < own)).sum(1) <= self.k
        # A final softmax makes ties of logits that differ, by rounding or by underflow.
        if network.logits().output < network.graph().output:
            logits = network.logits()(inputs.to(network.like())).cpu()
            holds |= (~(logits < logits.gather(1, labels[:, None]))).sum(1) <= self.k
        return holds

    def _statement(self, network: Network) -> Statement:
        sentence = f"the label's output stays among the {self.k} largest of {network.classes}"
        return Statement(f"top {self.k}", sentence)

    def _groups_of(self, network: Network) -> Groups:
        return Groups(1, self.k - 1)

    def _identity(self, network: Network) -> str:
        return f"TopK({int(self.k)})"
