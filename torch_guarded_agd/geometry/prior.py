"""A first guess at the parameters' units, from the sizes of their starting values."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.vectors.point import Point
from ..core.vectors.space import Space

_CHANCE = 1.2
"""The variance of log|x| that a normal random start has by chance."""

_LEAST_SLOPE = 0.3
"""Starting values show units if the gradient falls at least as this power of them."""

_FIRST_CHANGE = (1e-3, 0.1)
"""The least and the most share by which the first step changes the parameters. Longer steps land
curve fits on plateaus."""


def guess_units(space: Space, start: Point) -> Tensor | None:
    """A diagonal P, in proportion to x², for which −Pg is a good first step.

    None if the start says nothing about units. An entry that is 0 counts as 1.
    """
    sizes = torch.where(start.x != 0, start.x.abs(), 1)
    if not _shows_units(space, sizes, start.g):
        return None
    slope, (least, most) = space.norm(sizes * start.projected), _FIRST_CHANGE
    if not slope > 0:
        return None
    length = min(max(2 * abs(start.f) / slope, least), most)
    return sizes.mul_((length / slope) ** 0.5).square_()


def _shows_units(space: Space, sizes: Tensor, gradient: Tensor) -> bool:
    """A parameter in large units has a large value and a small gradient.

    A random start has no such link. So the test is the slope of log|g| against log|x|.
    """
    known = gradient != 0
    one = known.to(sizes.dtype)
    x, g = (torch.where(known, vector.abs(), 1).log_() for vector in (sizes, gradient))
    n, sum_x, sum_g, xx, xg = space.dots((one, one), (x, one), (g, one), (x, x), (x, g))
    if n < 2:
        return False
    variance, covariance = (xx - sum_x * sum_x / n) / n, (xg - sum_x * sum_g / n) / n
    return variance >= _CHANCE and -covariance >= _LEAST_SLOPE * variance
