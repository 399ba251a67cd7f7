"""The proximal function f̂(x) = f(x) + α‖x − p‖² of Algorithm 3, line 2."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..core.point import Point, Secant
from ..core.record import Record
from ..core.space import along

_SLACK = 1e-6
"""Relative rounding allowed in a curvature, so that an exactly right L passes its own test."""


@dataclass(eq=False)
class Proximal(Record):
    """f̂, expressed through secants of f so that its comparisons allow for rounding."""

    centre: Point
    alpha: float

    def gradient(self, point: Point) -> Tensor:
        """∇f̂ at `point`."""
        return along(point.g, point.x - self.centre.x, 2 * self.alpha)

    def height(self, radial: Secant) -> float:
        """f̂(end) − f̂(p), for a secant that starts at the centre p."""
        return radial.rise + self.alpha * radial.length * radial.length

    def curvature(self, secant: Secant) -> float:
        """The c in f̂(end) = f̂(start) + ∇f̂(start)ᵀd + (c/2)‖d‖²."""
        return secant.curvature + 2 * self.alpha

    def descends(self, step: Secant, L: float) -> bool:
        """Whether the gradient step −∇f̂/L lowered f̂ by ‖∇f̂‖²/2L, as L-smoothness promises."""
        return step.end.ok and self.curvature(step) <= L * (1 + _SLACK)
