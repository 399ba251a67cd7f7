"""A step along a direction of negative curvature."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point, Secant
from ..core.vectors.space import along


@dataclass(eq=False)
class CurvatureStep(Record):
    """Halves the length η until f falls by |c|η²/6, where c is the curvature.

    Any η ≤ 2|c|/L₂ passes, and that length lowers f by 2|c|³/3L₂².

    Attributes:
        both_ways: Take the better of x ± ηv, as step (41c) does. That cancels the cubic term.
    """

    base: Point
    direction: Tensor
    curvature: float
    length: float
    both_ways: bool = False

    @classmethod
    def along(
        cls, run: Run, base: Point, unit: Tensor, curvature: float, length: float
    ) -> CurvatureStep:
        """The step along ±`unit`, whichever does not go uphill. A bound may block either."""
        uphill = run.space.dot(unit, base.g) >= 0
        return cls(base, unit.neg() if uphill else unit, curvature, length, run.bounds.count > 0)

    def take(self, run: Run) -> Secant | None:
        """The step; None if the curvature holds over no length that can be measured."""
        base = self.base
        shortest = run.rounding.eps**0.75 * (1 + base.norm)
        while True:
            lengths = (self.length, -self.length)[: 1 + self.both_ways]
            steps = [run.oracle.probe(along(base.x, self.direction, t), base) for t in lengths]
            step = min(steps, key=lambda step: step.rise)
            length = step.length if step.clipped else self.length
            if step.rise < 0 and step.rise <= self.curvature * length * length / 6:
                run.note("curvature_step")
                return step
            self.length /= 2
            if self.length < shortest:
                return None
