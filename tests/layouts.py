"""Makes small networks take the paths that only large ones would."""

import math

from krelu_torch._proof.crown import anchors, chain, relevance
from krelu_torch._proof.links import products, reading
from krelu_torch._proof.relaxation.layout import Layout


def keep(patch, blocks):
    """The relaxation keeps the stable neurons of so many blocks as variables."""
    patch.setattr(Layout, "best", lambda self, sizes, stable: (min(blocks, len(sizes) - 1), 0))


def force_tiles(patch):
    """Every link is read in tiles, and stays in that form."""
    patch.setattr(reading, "_is_small", lambda *args: False)
    patch.setattr(products.Tiled, "cheapest", lambda self: self)


def force_chain(patch, alone=False):
    """CROWN's rows enter the chain at the first activation that they meet."""
    patch.setattr(chain, "_MOST_SHARED", 0 if alone else math.inf)
    patch.setattr(chain, "_LEAST_PRODUCTS", 0)
    patch.setattr(chain, "has_kernels", lambda: True)
    patch.setattr(chain.Chain, "route", lambda self, node, *rest: (node, 1))


def force_anchors(patch):
    """Every third activation is an anchor, and none is given up."""
    patch.setattr(relevance, "_LEAST_NEURONS", 0)
    patch.setattr(anchors, "_MOST_LEFT", 2)
    patch.setattr(anchors.Anchors, "is_due", lambda self, index, *counts: index in self._order[::3])
