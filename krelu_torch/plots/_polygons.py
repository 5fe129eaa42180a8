"""The sets in the picture of two neurons, from the constraints that the methods use."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import ConvexHull
from torch import Tensor

from .._bounds import Bounds
from .._krelu.strategies import all_directions, relational_directions
from .._layers.base import Line
from .._layers.hinges import BoundedReLU, relu_lines
from .._methods import Crown
from .._module import BoundedModule, captured
from .._proof.objectives import Objective
from .._proof.vertices import polytope_vertices
from .._regions import Region


@torch.no_grad()
def pair_polygons(
    net: BoundedModule, region: Region, layer: str | None, neurons: tuple[int, int] | None
) -> tuple[str, tuple[int, int], dict[str, np.ndarray]]:
    """The layer, the neurons, and each set's outline ``[corners, 2]``, for the first image."""
    with captured(net) as network:
        network.check_region(region)
        graph, inputs = network.graph(), network.inputs(region)
        relus = {
            graph.nodes[i].name: i
            for i, a in graph.activations.items()
            if isinstance(a, BoundedReLU)
        }
        relus.pop("", None)
        layer = next(iter(relus), "") if layer is None else layer
        if layer not in relus:
            raise ValueError(
                f"the model has no ReLU {layer!r}; its ReLUs are: {', '.join(relus) or 'none'}"
            )
        query = network.query(graph, inputs[:1])
        linear = Crown()._propagate(query).linear
        lower, upper = (side.flatten() for side in query.inner[relus[layer]])
        if neurons is None and len(lower) > 1:
            first, second = ((-lower).relu() * upper.relu()).topk(2).indices.tolist()
            neurons = (first, second)
        if neurons is None or len(set(neurons) & set(range(len(lower)))) != 2:
            raise ValueError(f"neurons must be two different flat indices below {len(lower)}")
        directions = relational_directions(all_directions, 2)
        weight = -lower.new_tensor([directions])
        index = torch.tensor(neurons, device=lower.device)
        limits = -linear.lower(
            graph.source(relus[layer]), Objective(weight, index.expand_as(weight))
        )
        box = Bounds(lower[index][None].cpu(), upper[index][None].cpu())
        vertices = polytope_vertices(directions, *box, limits.cpu(), query.budget)[0]
    under, over = relu_lines(Bounds(box.lower.double(), box.upper.double()), parallel=True)
    before = _outline(vertices)
    return (
        layer,
        neurons,
        {
            "before": before,
            "image": _image(before),
            "hull": _outline(vertices.relu()),
            "triangles": _between(vertices.relu(), over, vertices),
            "equal slopes": _between(under.at(vertices), over, vertices),
        },
    )


def _outline(points: Tensor) -> np.ndarray:
    """The convex hull's corners, anticlockwise. Points on a line give a sliver."""
    array = points.numpy()
    return array[ConvexHull(np.tile(array, (3, 1)), qhull_options="QJ").vertices % len(array)]


def _between(least: Tensor, over: Line, vertices: Tensor) -> np.ndarray:
    """All outputs between the lower bound and the chord. Both are linear between the vertices."""
    ends = (least, over.at(vertices))
    return _outline(torch.cat([torch.stack([a[:, 0], b[:, 1]], 1) for a in ends for b in ends]))


def _image(outline: np.ndarray) -> np.ndarray:
    """The outline after the ReLU. It need not be convex: parts collapse onto the axes."""
    points = []
    for start, end in zip(outline, np.roll(outline, -1, 0), strict=True):
        crossings = [a / (a - b) for a, b in zip(start, end, strict=True) if a * b < 0]
        points += [start + along * (end - start) for along in [0.0, *sorted(crossings)]]
    return np.maximum(points, 0)
