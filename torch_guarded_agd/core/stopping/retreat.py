"""Leaving a region where the loss is only noise.

Cancellation can grow without bound, as in lgamma(k + r) − lgamma(r) for large r. The errors then
look like a way down, to values far below the true infimum.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..evaluation.rounding import MARGIN
from ..record import Record
from ..run import Run

_GROWN = 100.0
"""The values' error must have grown by this factor since the calm point."""


@dataclass(eq=False)
class Retreat(Record):
    """The best point with the smallest gradient so far, and how often the run went back."""

    x: Tensor
    loss: float
    grad_norm: float
    allowance: float
    times: int = 0

    @classmethod
    def at_best(cls, run: Run, times: int = 0) -> Retreat:
        """With the best point as the calm one."""
        best = run.best
        run.oracle.forget_errors()
        return cls(best.x.detach(), best.f, best.grad_norm, run.rounding.allowance(best), times)

    def is_due(self, run: Run) -> bool:
        """Whether the values' error explains all of the change since the calm point.

        The gradient must have grown too, or else the run must have gone far: noise can fake a
        small gradient.
        """
        best, error, least = run.best, run.rounding.short_error, _GROWN * self.allowance
        if not (error > least and least < abs(self.loss - best.f) < MARGIN * error):
            return False
        is_rough = best.grad_norm > _GROWN * self.grad_norm
        return is_rough or MARGIN * run.space.norm(best.x - self.x) > run.rounding.reach(best)

    def go_back(self, run: Run) -> None:
        """Make the calm point the best again, and forget the errors that were seen elsewhere."""
        point = run.oracle.evaluate(self.x)
        if point.ok:
            run.best, run.lowest = point, point.f
        run.oracle.forget_errors((self.allowance, self.loss))
        self.times += 1
