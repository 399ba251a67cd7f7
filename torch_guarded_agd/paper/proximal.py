"""The proximal function f̂(x) = f(x) + α‖x − p‖² of Algorithm 3, line 2."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..core.evaluation.rounding import DESCENT_SLACK, ULPS, Rounding
from ..core.record import Record
from ..core.vectors.point import Point, Secant
from ..core.vectors.space import along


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

    def descends(self, rounding: Rounding, step: Secant, L: float) -> bool:
        """Whether the gradient step −∇f̂/L lowered f̂ by ‖∇f̂‖²/2L."""
        return descends(rounding, step, L - 2 * self.alpha)


def descends(rounding: Rounding, step: Secant, L: float) -> bool:
    """Whether f rose along `step` by no more than L-smoothness allows.

    For the step −∇f/L, that is a fall of ‖∇f‖²/2L. On a step of a few units in the last place,
    rounding in the gradients could fake any curvature, and would double L for ever.
    """
    blur = ULPS * rounding.eps * rounding.reach(step.start) / (step.length or 1.0)
    return step.end.ok and step.curvature <= L * (1 + DESCENT_SLACK + blur)
