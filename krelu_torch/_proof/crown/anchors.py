"""Chooses the layers at which rows may stop early. No proof rests on the choice.

In a deep network, intervals leave most neurons in doubt even if few are unstable. A row that stops
at an earlier layer's box is only some ten times too loose, however far back that layer is, which
shows most of them to be stable. But the box has to be tight. So an *anchor* is a layer where every
neuron that is not dead gets a whole row, although intervals have shown it to be stable.
"""

from __future__ import annotations

from krelu_torch._model.graph.graph import Graph
from krelu_torch._model.layers.hinges import BoundedHinge

# With a larger part of the neurons unstable, too few would pass a bound that is so loose.
_MOST_UNSTABLE = 0.03
# The rows that an anchor is expected to shorten have to outnumber its own by this factor.
_LEAST_GAIN = 2
# Anchors come before a layer with fewer neurons, where rows get dearer, or after so many layers.
_FURTHEST_APART = 8
# An anchor is given up once it leaves this part of a layer's doubtful neurons in doubt.
_MOST_LEFT = 0.75


class Anchors:
    """A pass tells it how each activation has turned out. Counts are means over the batch."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._order = graph, list(graph.activations)
        #: The latest anchor, or zero.
        self._latest = 0
        #: For each activation so far: the parts that intervals left in doubt, and that are
        #: unstable.
        self._shares: list[tuple[float, float]] = []

    def stop_for(self, index: int) -> int:
        """The activation at which this one's rows stop at first, or zero for none."""
        between = any(self._latest < other < index for other in self._order)
        return self._latest if between else 0

    def is_due(self, index: int, doubtful: float, further: float) -> bool:
        """Whether to make this activation an anchor, with so many ``further`` rows."""
        nodes, later = self._graph.nodes, [other for other in self._order if other > index]
        if not later or not self._shares or self._shares[-1][1] > _MOST_UNSTABLE:
            return False
        since = sum(self._latest < other <= index for other in self._order)
        if since < _FURTHEST_APART and nodes[later[0]].size >= nodes[index].size:
            return False
        is_bypassed = any(min(node.inputs) < index for node in nodes[index + 1 :])
        if is_bypassed or not isinstance(nodes[index].layer, BoundedHinge):
            return False
        share = max(doubtful / nodes[index].size, self._shares[-1][0])
        return share * sum(nodes[other].size for other in later) > _LEAST_GAIN * further

    def note(self, index: int, counts: tuple[float, float, float], is_anchor: bool) -> None:
        """The neurons in doubt after intervals, after the rows to the anchor, and in the end."""
        doubtful, left, unstable = (count / self._graph.nodes[index].size for count in counts)
        self._shares.append((doubtful, unstable))
        if self.stop_for(index) and left > _MOST_LEFT * doubtful:
            self._latest = 0
        self._latest = index if is_anchor else self._latest
