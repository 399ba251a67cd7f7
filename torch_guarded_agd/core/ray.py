"""Following a direction downhill with ever longer steps."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from .formulas import is_out_of_range
from .record import Record
from .run import Run
from .vectors.point import Point
from .vectors.space import along


def at_edge(run: Run, point: Point) -> bool:
    """Whether the loss has fallen to where the dtype's range runs out."""
    first = run.rounding
    is_out = is_out_of_range(first.eps, point.f, first.start_loss, point.norm, first.start_norm)
    return is_out and run.bounds.distance_ahead(point, run.space) == math.inf


@dataclass(eq=False)
class Ray(Record):
    """Steps of t, t·growth, t·growth², ... along `direction`, for as long as the loss falls.

    It takes at most `limit` of them, and stops at a point that meets `tol` if it `heeds_tol`.
    """

    tip: Point
    direction: Tensor
    t: float
    growth: float
    limit: int
    steps: int = 0
    heeds_tol: bool = True

    def follow(self, run: Run) -> Point:
        """The lowest point reached."""
        while self.steps < self.limit and not at_edge(run, self.tip):
            if self.heeds_tol and run.meets_tol(self.tip):
                break
            step = run.oracle.probe(along(self.tip.x, self.direction, self.t), self.tip)
            if not step.rise < 0 or step.end.f > self.tip.f or step.is_stranded:
                break
            self.tip, self.t, self.steps = step.end, self.t * self.growth, self.steps + 1
        return self.tip
