"""FIND-BEST-ITERATE of Algorithms 3 and 5, as a running minimum so that no iterate is kept."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

from torch import Tensor

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point, Secant
from ..core.vectors.space import along
from .trajectory import Trajectory


@dataclass(eq=False)
class BestIterate(Record):
    """The candidate with the lowest f in a round.

    Attributes:
        rise: f(point) − f(y₀).
        tried: How far `try_all` has got.
    """

    point: Point
    rise: float = 0.0
    tried: int = 0

    def consider(self, run: Run, from_y0: Secant) -> None:
        """Enter the end of a secant from y₀."""
        if from_y0.rise < self.rise:
            self.point, self.rise = from_y0.end, from_y0.rise
            run.offer(from_y0)

    def try_all(self, run: Run, y0: Point, positions: Iterable[Tensor]) -> None:
        """Evaluate and enter each position."""
        for x in islice(positions, self.tried, None):
            self.consider(run, run.oracle.probe(x, y0))
            self.tried += 1
        self.tried = 0


def line_points(path: Trajectory) -> list[Tensor]:
    """Algorithm 5's extra candidates, c_j = (y_j + y_{j−1})/2 and q_j = 3y_{j−1} − 2y_j."""
    if path.y_before is None:
        return []
    back = path.y_before - path.y
    return [along(path.y, back, 0.5), along(path.y, back, 3.0)]
