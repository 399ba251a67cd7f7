"""The Hessian's lowest eigenpair by power iteration."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..core.run import Run
from ..core.vectors.point import Point
from ..core.vectors.space import along
from .hessian import Hessian
from .lanczos import DELTA, Eigenpair, EigenSearch

_RELATIVE_ACCURACY = 1e-2
"""The default accuracy as a share of ‖H‖: what the products of Lanczos's default buy here."""


@dataclass(eq=False)
class PowerIteration(EigenSearch):
    """v ← (I − H/L)v, as in Ma's slides: one vector of state, at the square of Lanczos's cost.

    L is twice the largest ‖Hv‖ seen. If that is too small, the top eigenvector grows and raises it.
    """

    hessian: Hessian

    @classmethod
    def start(cls, run: Run, point: Point, seed: int, accuracy: float | None) -> PowerIteration:
        """A search at `point`."""
        return cls(run.gaussian(seed), accuracy, _RELATIVE_ACCURACY, DELTA, 0, 0.0, Hessian(point))

    def search(self, run: Run, enough: float = -math.inf) -> Eigenpair:
        space = run.space
        while True:
            v = self.next / space.norm(self.next)
            image = self.hessian.times(run, v)
            value = space.dot(v, image)
            residual = space.norm(along(image, v, -value))
            self.steps, self.norm = self.steps + 1, max(self.norm, math.hypot(value, residual))
            if self._finished(run, value, residual, enough):
                return Eigenpair(v, value, self.norm)
            self.next = along(v, image, -1 / (2 * self.norm))

    def _bound(self, log: float, condition: float) -> float:
        return log * condition
