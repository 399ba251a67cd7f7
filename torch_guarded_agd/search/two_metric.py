"""Bertsekas's two-metric projection: a direction that still descends after it meets the bounds."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.run import Run
from ..core.vectors.point import Point


def two_metric(run: Run, point: Point, size: float, step: Callable[[Tensor], Tensor]) -> Tensor:
    """`step` of the gradient, for the entries that are clear of the bounds.

    An entry is not clear if a step of `size` in its own unit would take it to a bound. It then
    takes that step alone. Mixed with the others, it would stop at the bound and leave them with a
    direction that may go uphill.
    """
    box = run.box
    if box is None:
        return step(point.g)
    alone = run.geometry.diagonal(point.g).mul_(-size)
    clear = point.restrict(box.free(point.x + alone, point.g))
    return box.inward(point.x, torch.where(clear, step(point.g * clear), alone))
