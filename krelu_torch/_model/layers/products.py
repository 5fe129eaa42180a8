"""Products of two bounded tensors: elementwise, as matrices, or by any ``einsum``.

Each term is relaxed by McCormick's planes. Let ``x`` and ``y`` be the factors' steps from the
centre of their box, with ``|x| <= r`` and ``|y| <= s``. For any weight ``w`` and any ``t`` from -1
to 1,

    w x y  >=  t (w s x + |w| r y)  -  |w| r s.

McCormick's own two planes have ``t = -1`` and ``t = 1``, and the others are mixtures of them.
"""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from krelu_torch._base.bounds import Bounds, middle_and_radius, radius_around
from krelu_torch._base.rounding import gamma, grown, tiny, up

from .planes import Coupled, Planes


class BoundedProduct(Coupled):
    """``einsum`` by the letters ``left``, ``right`` and ``result``, which have these ``sizes``.

    Each letter is in two or three of them. The input holds the left factor and then the right one,
    and the output the result. Zeros fill up whichever is the shorter.
    """

    def __init__(self, left: str, right: str, result: str, sizes: dict[str, int]) -> None:
        super().__init__()
        self._letters, self._sizes = (left, right, result), sizes
        self.counts = [math.prod(map(sizes.__getitem__, own)) for own in self._letters]
        products = math.prod(sizes.values())
        #: The terms in one result, and the most results that one entry of a factor is in.
        self.terms, self.uses = products // self.counts[2], products // min(self.counts[:2])

    def contract(self, one: Tensor, other: Tensor, onto: int = 2) -> Tensor:
        """Contracts two of left (0), right (1) and result (2) ``onto`` the third. All are flat."""
        letters = [own for place, own in enumerate(self._letters) if place != onto]
        shaped = (
            x.reshape(*x.shape[:-1], *map(self._sizes.__getitem__, own))
            for x, own in zip((one, other), letters, strict=True)
        )
        result = torch.einsum(f"...{letters[0]},...{letters[1]}->...{self._letters[onto]}", *shaped)
        return result.reshape(*result.shape[: one.dim() - 1], self.counts[onto])

    def factors(self, x: Tensor, lead: int = 1) -> tuple[Tensor, Tensor]:
        flat, (left, right, _) = x.flatten(lead), self.counts
        return flat.narrow(lead, 0, left), flat.narrow(lead, left, right)

    def forward(self, x: Tensor) -> Tensor:
        return filled(self.contract(*self.factors(x)), x.shape[1:])

    def rounding_error(self, input_size: Tensor, output_size: Tensor) -> Tensor:
        # A sum of n products is within n roundings of their sizes (Jeannerod and Rump, 2013).
        return (2 * self.terms + 8) * self.size_inside(input_size, output_size)

    def size_inside(self, input_size: Tensor, output_size: Tensor) -> Tensor:
        return self.forward(input_size) if self.terms > 1 else output_size

    def interval(self, *inputs: Bounds) -> Bounds:
        box = inputs[0]
        if self.terms == 1:
            left, right = zip(*map(self.factors, box), strict=True)
            corners = torch.stack([self.contract(x, y) for x in left for y in right])
            lower, upper = corners.amin(0), corners.amax(0)
        else:
            # As in Nguyen and Revol (2011), a term is exact unless both factors span zero.
            center = middle_and_radius(box)[0]
            radius = up(radius_around(box, center))
            (x, y), (dx, dy) = self.factors(center), self.factors(radius)
            sx, sy = self.factors(center.clamp(-radius, radius))
            middle = self.contract(x, y) + self.contract(sx, sy)
            reach = self.contract(x.abs(), dy) + self.contract(dx, y.abs() + dy)
            reach = reach - self.contract(sx.abs(), sy.abs())
            lower, upper = middle - reach, middle + reach
        return Bounds(filled(lower, box.lower.shape[1:]), filled(upper, box.lower.shape[1:]))

    def planes(self, box: Bounds) -> Planes:
        return _McCormick(self, box)


def filled(flat: Tensor, shape: torch.Size) -> Tensor:
    return F.pad(flat, (0, shape.numel() - flat.shape[-1])).unflatten(-1, shape)


class _McCormick(Planes):
    """The planes of a product, with one alpha for each entry of a factor.

    A term's ``t`` is ``(alpha_right + sign(w) alpha_left) / 2``. So all terms together take four
    contractions, and no tensor holds them one by one.
    """

    def __init__(self, layer: BoundedProduct, box: Bounds) -> None:
        super().__init__(box)
        self._layer, dtype, shape = layer, self.center.dtype, self.center.shape[2:]
        self.value = filled(layer.contract(*layer.factors(self.center, 2)), shape)
        size = (self.center.abs() + self.radius).detach() + tiny(dtype)
        # The cross terms of these wider radii are the rounding of the coefficients.
        wider = self.radius + gamma(layer.uses + 10, dtype) * size
        self.error = filled(grown(layer.contract(*layer.factors(wider, 2)), layer.terms + 4), shape)

    def under(self, weight: Tensor, alpha: Tensor | None) -> tuple[Tensor, Tensor | float]:
        if alpha is None:
            return self._pulled(weight, self.center), 0.0
        on_x = self._pulled(weight, torch.addcmul(self.center, alpha, self.radius, value=0.5))
        return torch.addcmul(on_x, alpha, self._pulled(weight.abs(), self.radius), value=0.5), 0.0

    def gaps(self, weight: Tensor) -> Tensor:
        return self._pulled(weight.abs(), self.radius) * self.radius

    def _pulled(self, weight: Tensor, point: Tensor) -> Tensor:
        """The gradient of ``weight . z`` at the ``point``."""
        layer = self._layer
        (left, right), flat = layer.factors(point, 2), weight.flatten(2)[..., : layer.counts[2]]
        both = torch.cat([layer.contract(right, flat, 0), layer.contract(left, flat, 1)], 2)
        return filled(both, weight.shape[2:])
