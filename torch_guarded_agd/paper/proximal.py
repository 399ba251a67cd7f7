"""The proximal function f̂(x) = f(x) + α‖x − p‖² of Algorithm 3, line 2."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ..core.evaluation.rounding import DESCENT_SLACK, Rounding
from ..core.formulas import ULPS
from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point, Secant
from ..core.vectors.space import Space, along


@dataclass(eq=False)
class Proximal(Record):
    """f̂, expressed through secants of f so that its comparisons allow for rounding.

    Attributes:
        units: If given, the paper's x is the parameters divided by these, entry by entry. Lengths,
            gradient steps and curvatures are then those of that x.
    """

    centre: Point
    alpha: float
    units: Tensor | None = None

    def uphill(self, point: Point) -> Tensor:
        """∇f̂ at `point`, as a change of the parameters that are free at the centre."""
        g = point.g if self.units is None else (point.g * self.units).mul_(self.units)
        return self.centre.restrict(along(g, point.x - self.centre.x, 2 * self.alpha))

    def norms(self, space: Space, uphill: Tensor) -> tuple[float, float]:
        """‖∇f̂‖, and the same with respect to the raw parameters, where `tol` applies."""
        if self.units is None:
            return (norm := space.norm(uphill)), norm
        scaled = uphill / self.units
        return space.norm(scaled), space.norm(scaled / self.units)

    def stretch(self, space: Space, u: Tensor, v: Tensor) -> float:
        """‖u − v‖² over its value in the raw parameters."""
        if self.units is None:
            return 1.0
        scaled = (raw := u - v) / self.units
        above, below = space.dots((scaled, scaled), (raw, raw))
        return above / below if 0 < above < math.inf and below else 1.0

    def square(self, space: Space, secant: Secant, weight: float) -> float:
        """weight·‖end − start‖²."""
        stretch = self.stretch(space, secant.end.x, secant.start.x)
        return weight * stretch * secant.length * secant.length

    def height(self, space: Space, radial: Secant) -> float:
        """f̂(end) − f̂(p), for a secant that starts at the centre p."""
        return radial.rise + self.square(space, radial, self.alpha)

    def descends(self, run: Run, step: Secant, L: float) -> bool:
        """Whether the gradient step −∇f̂/L lowered f̂ by ‖∇f̂‖²/2L."""
        stretch = self.stretch(run.space, step.end.x, step.start.x)
        return descends(run.rounding, step, (L - 2 * self.alpha) * stretch)


def descends(rounding: Rounding, step: Secant, L: float) -> bool:
    """Whether f rose along `step` by no more than L-smoothness allows.

    For the step −∇f/L, that is a fall of ‖∇f‖²/2L. On a step of a few units in the last place,
    rounding in the gradients could fake any curvature, and would double L for ever.
    """
    blur = ULPS * rounding.eps * rounding.reach(step.start) / (step.length or 1.0)
    return step.end.ok and step.curvature <= L * (1 + DESCENT_SLACK + blur)
