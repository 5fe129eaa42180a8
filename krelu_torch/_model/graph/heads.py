"""From what a model returns to the logits between which margins are taken."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from krelu_torch._base.errors import UnsupportedModelError, warn

from ..layers.affine import BoundedLinear, BoundedScale
from ..layers.convolution import BoundedConv2d, BoundedConvTranspose2d
from ..layers.smooth import BoundedSigmoid
from ..layers.softmax import BoundedLogSoftmax, BoundedSoftmax
from .checking import noise_like
from .graph import Graph
from .rules.arrangement import rearrange

_CONVOLUTIONS = (BoundedConv2d, BoundedConvTranspose2d)
# A probability that is built from differences may miss 0 or 1 by this much.
_SLACK = 1e-3
_MULTI_LABEL = (
    "the model ends in a sigmoid of several outputs, as a multi-label model does. Margins and "
    "certificates say only that the largest output stays the largest, and not that each output "
    "stays on its side of 0.5. For that, pass ensure=MultiLabel(). If the largest is "
    "meant, wrap the model without its sigmoid"
)


@dataclass(frozen=True)
class Head:
    """The user's ``output`` and ``threshold``, as ``wrap`` describes them."""

    output: Any = None
    threshold: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.output, int | str | None) or callable(self.output)):
            raise TypeError(f"output must be an index, a key or a function, not {self.output!r}")
        if self.threshold is not None and not (
            isinstance(self.threshold, numbers.Real) and math.isfinite(self.threshold)
        ):
            raise ValueError(f"threshold must be a finite number, not {self.threshold!r}")

    def pick(self, returned: Any) -> Tensor:
        """The one tensor that is bounded."""
        if callable(self.output):
            picked = self.output(returned)
        elif self.output is None and isinstance(returned, Tensor):
            picked = returned
        else:
            fields = _fields(returned)
            only = next(iter(fields)) if len(fields) == 1 else "logits"
            key = only if self.output is None else self.output
            if isinstance(key, int) and key not in fields and -len(fields) <= key < len(fields):
                key = list(fields)[key]
            picked = fields.get(key)
        if isinstance(picked, Tensor):
            return picked
        keys = ", ".join(map(repr, _fields(returned)))
        asked = "" if self.output is None else f", and output={self.output!r} gives no tensor"
        problem = (
            f"the model returns a {type(returned).__name__}{keys and f' with {keys}'}{asked}. Say "
            "which part holds the logits, by index, key or function: wrap(..., output=...), or "
            "--model-output"
        )
        raise UnsupportedModelError([problem])

    def classifier(self, graph: Graph, like: Tensor, deployed: bool = False) -> tuple[Graph, float]:
        """The graph of the logits, and the threshold if the model has one output.

        A final softmax or sigmoid keeps the order, and is left off. One output ``y`` becomes the
        two logits ``(threshold, y)``. In the ``deployed`` model, rounding in what is left off can
        turn a small margin into a tie.
        """
        _check_one_row(graph)
        if graph.nodes[-1].size > 1:
            if self.threshold is not None:
                raise ValueError(
                    f"threshold is for a model with one output, but this has "
                    f"{graph.nodes[-1].size}, of which the largest is its class; leave it out, or "
                    "pass ensure=MultiLabel()"
                )
            if _ends_in_sigmoid(graph):
                warn(_MULTI_LABEL)
            classes, blur = graph.nodes[-1].size, 0.0
            while (scores := before_softmax(graph)) is not None:
                graph, blur = scores, blur * classes + 1 + math.log(classes)
            return blurred(graph, like, blur * deployed), 0.0
        graph, cut, threshold = self._scores(graph, like, deployed)
        weight, bias = like.new_tensor([[0.0], [1.0]]), like.new_tensor([cut, 0.0])
        pair = BoundedLinear(weight, bias, rounded=True)
        return graph.resume(like).reshape(1).then(pair).graph(), threshold

    def sides(self, graph: Graph, like: Tensor, deployed: bool) -> tuple[Graph, float]:
        """A graph whose outputs are positive where the model's exceed the threshold, and that."""
        graph, cut, threshold = self._scores(graph, like, deployed)
        shifted = BoundedScale(None, like.new_tensor(-cut), like.new_tensor(abs(cut)))
        return graph.resume(like).then(shifted).graph(), threshold

    def _scores(self, graph: Graph, like: Tensor, deployed: bool) -> tuple[Graph, float, float]:
        """The graph without a final sigmoid, with the threshold on its outputs and the model's."""
        threshold = _threshold(graph, like) if self.threshold is None else self.threshold
        if not (_ends_in_sigmoid(graph) and 0 < threshold < 1):
            return graph, threshold, threshold
        blur = deployed / (threshold * (1 - threshold))
        return blurred(_without_last(graph), like, blur), _logit(threshold), threshold


#: Makes a graph that ends otherwise than the model's, for a dtype and device, and whether it is
#: deployed. It also gives the threshold, if it has one.
Ending = Callable[[Graph, Tensor, bool], tuple[Graph, float]]


def as_they_are(graph: Graph, like: Tensor, deployed: bool) -> tuple[Graph, float]:
    return graph, 0.0


def with_one(graph: Graph, like: Tensor, deployed: bool) -> tuple[Graph, float]:
    """The flat outputs and then the number one, by which a row can have a constant term."""
    outputs = graph.resume(like).reshape(graph.nodes[-1].size)
    return rearrange(torch.cat, [outputs, like.new_ones(1)]).graph(), 0.0


def pixel_logits(graph: Graph, like: Tensor, deployed: bool) -> tuple[Graph, float]:
    """Without a final softmax over the channels, unless its rounding has to be covered."""
    shape = graph.nodes[-1].shape
    for kind in () if deployed else (BoundedSoftmax, BoundedLogSoftmax):
        node = graph.nodes[graph.before_reshapes(graph.output)]
        over_channels = node.shape == shape and getattr(node.layer, "dim", 0) == 1 - len(shape)
        if isinstance(node.layer, kind) and over_channels and _has_no_mask(node.layer):
            graph = _without_last(graph)
    return graph, 0.0


def _has_no_mask(layer: Any) -> bool:
    return getattr(layer, "masked", None) is None


def _ends_in_sigmoid(graph: Graph) -> bool:
    return isinstance(graph.nodes[graph.before_reshapes(graph.output)].layer, BoundedSigmoid)


def before_softmax(graph: Graph) -> Graph | None:
    """The scores, if the graph ends in a softmax or log-softmax of all outputs together."""
    graph = _without_last(graph) if _ends_in(graph, BoundedSoftmax) else graph
    last = graph.nodes[graph.before_reshapes(graph.output)].layer
    if isinstance(last, BoundedLogSoftmax) and last.masked is None and _ends_in(graph, type(last)):
        return _without_last(graph)
    return None


def _logit(probability: float) -> float:
    """The inverse of the sigmoid, with a relative error of a few roundings also near one half."""
    if probability < 0.25:
        return math.log(probability / (1 - probability))
    return math.log1p((2 * probability - 1) / (1 - probability))


def blurred(graph: Graph, like: Tensor, size: float) -> Graph:
    """The same outputs, with the rounding error of adding terms of this ``size``."""
    if not size:
        return graph
    zero = like.new_zeros(())
    return graph.resume(like).then(BoundedScale(None, zero, zero + size)).graph()


def classes_of(outputs: Tensor, count: int, threshold: float) -> Tensor:
    """The classes of ``count`` images. With one output, class 1 begins above the threshold."""
    outputs = outputs.reshape(count, -1)
    if outputs.shape[1] > 1:
        return outputs.argmax(1)
    return (outputs[:, 0].cpu().double() > threshold).long()


def _fields(returned: Any) -> dict[Any, Any]:
    if isinstance(returned, Mapping):
        return dict(returned)
    if isinstance(returned, tuple | list):
        return dict(zip(getattr(returned, "_fields", range(len(returned))), returned, strict=True))
    names = [] if isinstance(returned, Tensor) else dir(returned)
    fields = {name: getattr(returned, name, None) for name in names if not name.startswith("_")}
    return {name: value for name, value in fields.items() if isinstance(value, Tensor)}


def _ends_in(graph: Graph, kind: type) -> bool:
    """Whether the last layer is of this kind, and takes all outputs together."""
    node = graph.nodes[graph.before_reshapes(graph.output)]
    return isinstance(node.layer, kind) and node.shape[getattr(node.layer, "dim", -1) :][:1] in (
        (node.size,),
        (),
    )


def _without_last(graph: Graph) -> Graph:
    return graph.ending_at(graph.source(graph.before_reshapes(graph.output)))


def _check_one_row(graph: Graph) -> None:
    shape = graph.nodes[-1].shape
    weighted = [n for n in graph.nodes if isinstance(n.layer, (BoundedLinear, *_CONVOLUTIONS))]
    # One channel of a convolution along a signal has the shape of a row of classes.
    one_channel = (
        len(shape) > 2
        and shape[1] == 1 < graph.nodes[-1].size
        and any(isinstance(node.layer, _CONVOLUTIONS) for node in weighted[-1:])
    )
    if one_channel or sum(size > 1 for size in shape) > 1:
        problem = (
            f"one image's output has shape {list(shape[1:])}, as if it had a class for each pixel "
            "or position, but a certificate is for one class an image. Pass ensure=PerPixel() or "
            "another property, or pick one position, as in wrap(..., output=lambda y: "
            "y[:, :, 0, 0]). If these are all classes of the whole image, pass output=lambda y: "
            "y.flatten(1)"
        )
        raise UnsupportedModelError([problem])


@torch.no_grad()
def _threshold(graph: Graph, like: Tensor) -> float:
    """0.5 if the outputs are probabilities, 0 if they are logits, and an error if it is unclear."""
    if _ends_in_sigmoid(graph):
        return 0.5
    least, most = _output_range(graph, like, any_weights=True)
    if least >= -_SLACK and most <= 1 + _SLACK:
        return 0.5
    if least < -_SLACK and most > _SLACK:
        least, most = _output_range(graph, like, any_weights=False)
        if not (least >= -_SLACK and most <= 1 + _SLACK and most - least > 0.5):
            return 0.0
    outputs = "one output, which stays" if graph.nodes[-1].size == 1 else "outputs that stay"
    raise ValueError(
        f"the model has {outputs} between about {least:.3g} and {most:.3g}, so it is not clear "
        "where class 1 begins. Say so: wrap(..., threshold=0.5) for a probability, and threshold=0 "
        "for a logit. On the command line that is --threshold. For a regression, pass "
        "ensure=Within(tolerance)"
    )


def _output_range(graph: Graph, like: Tensor, *, any_weights: bool) -> tuple[float, float]:
    """The output's range on wild inputs.

    With ``any_weights``, each layer with weights gives wild values too, unless it only averages.
    That shows what the head does whatever has been learnt, so the answer holds during training.
    """
    wild = {0}
    for index, node in enumerate(graph.nodes if any_weights else ()):
        if isinstance(node.layer, (BoundedLinear, *_CONVOLUTIONS)) and not _averages(node.layer):
            wild.add(index)
    needed = {graph.output}
    for index in range(graph.output, 0, -1):
        if index in needed and index not in wild:
            needed.update(graph.nodes[index].inputs)
    count = max(4, min(256, 2_000_000 // sum(graph.nodes[index].size for index in needed)))
    scales, values = torch.logspace(-1, 2.5, count, device="cpu"), {}
    for index in sorted(needed):
        node = graph.nodes[index]
        if index in wild:
            # Each sample has a side of its own, so that pooling does not even the values out.
            offsets = (scales * (-1) ** torch.arange(count, device="cpu")).to(like)
            noise = noise_like(like.new_zeros(node.shape), scales, index)
            values[index] = noise + 2 * offsets.reshape(-1, *[1] * len(node.shape))
        else:
            values[index] = node.layer.forward(*(values[source] for source in node.inputs))
    seen = values[graph.output].flatten().cpu()
    seen = seen[~seen.isnan()]
    return (float(seen.min()), float(seen.max())) if len(seen) else (-math.inf, math.inf)


def _averages(layer: Any) -> bool:
    weight = layer.weight.flatten(1)
    shift = 0 if layer.bias is None else layer.bias.abs().max()
    return bool((weight.min() >= 0) & ((weight.sum(1) - 1).abs().max() + shift < 1e-5))
