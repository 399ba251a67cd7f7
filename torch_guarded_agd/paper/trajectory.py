"""The AGD recursion, and two ways of revisiting its iterates (remark 2 of section 2.1)."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ..core.evaluation.oracle import Oracle
from ..core.options import one_of
from ..core.record import Record
from ..core.vectors.capacity import room, too_large
from ..core.vectors.point import Point
from ..core.vectors.space import along
from .proximal import Proximal

MEMORY = one_of("regenerate", "store")

_LOOK_EVERY = 8
"""The memory that stored iterates take is held against the device's once in so many steps."""


def momentum(kappa: float) -> float:
    """ω of Algorithm 1, line 1."""
    return 1 - 2 / (math.sqrt(kappa) + 1)


@dataclass(eq=False)
class Trajectory(Record):
    """A cursor at step j of AGD on f̂ from y₀ = x₀ = p.

    Running AGD and replaying it both move this cursor by the same arithmetic, which is why
    regenerated iterates are bit-identical to stored ones.

    Attributes:
        x, y: x_j, evaluated, and y_j.
        stored: x₁, x₂, ... if they are kept, else None.
    """

    f_hat: Proximal
    L: float
    omega: float
    stored: list[Point] | None
    x: Point
    y: Tensor
    j: int = 0
    y_before: Tensor | None = None

    def next_y(self) -> Tensor:
        """Line 3: y_{j+1} = x_j − ∇f̂(x_j)/L."""
        return along(self.x.x, self.f_hat.uphill(self.x), -1 / self.L)

    def next_x(self, y: Tensor) -> Tensor:
        """Line 4: x_{j+1} = y_{j+1} + ω(y_{j+1} − y_j)."""
        return along(y, y - self.y, self.omega)

    def advance(self, x: Point, y: Tensor) -> None:
        """Move to step j + 1."""
        if self.stored is not None and len(self.stored) == self.j:
            needed = 2 * (self.j + 1) * x.x.nbytes
            if self.j % _LOOK_EVERY == 0 and needed + 2 * _LOOK_EVERY * x.x.nbytes > room(y.device):
                raise too_large('memory="store"', needed, y.device, 'Use memory="regenerate".')
            self.stored.append(x)
        self.x, self.y, self.y_before, self.j = x, y, self.y, self.j + 1

    def seek(self, oracle: Oracle, j: int) -> bool:
        """Go to a step taken before, from y₀ if it lies behind: a call a step, unless stored.

        A replay on a GPU may drift by rounding, even to a point that fails; that returns False.
        """
        if j < self.j:
            centre = self.f_hat.centre
            self.x, self.y, self.y_before, self.j = centre, centre.x, None, 0
        while self.j < j:
            y = self.next_y()
            x = oracle.evaluate(self.next_x(y)) if self.stored is None else self.stored[self.j]
            if not x.ok:
                return False
            self.advance(x, y)
        return True
