"""Losses that have no minimum to find. A method could follow them for a very long time.

Such a loss falls without bound, or fades to 0 as the parameters grow, or loses its digits. The last
happens in lgamma(k + r) − lgamma(r) for large r, and the errors then look like a way down.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ..formulas import MARGIN
from ..ray import Ray, at_edge
from ..record import Record
from ..run import Run
from .check import FAR_MORE

_FIRST_LOOK = 16
"""The trend of the loss is taken after this many iterations, then at each doubling."""

_RAY_GROWTH = 100.0
"""The factor between two steps of a ray."""

_RAY_LIMIT = 310
"""The most steps of a ray. They are enough to cross the whole range of float64."""

_FADED = 1e-3
"""A tail is looked for each time the loss has fallen by this factor."""

_FAR_OUT = 64
"""An exponential tail underflows at this multiple of the distance where it becomes negligible."""

_FAR_FROM_CALM = 0.1
"""A run has gone far from its calm point after this share of `Rounding.reach`."""

_WAY_BACK = (1e-3, 3e-3, 1e-2)
"""The shares of the way at which a drop is tested. Much shorter steps often round alike."""


@dataclass(eq=False)
class Trend(Record):
    """The fall of the loss over the last doubling of the iterations.

    Attributes:
        loss, grad_norm: At the last look.
        fall: Between the last two.
        faded: The loss below which to look for a tail.
    """

    loss: float
    grad_norm: float
    due: int = _FIRST_LOOK
    fall: float = math.inf
    ray: Ray | None = None
    faded: float = math.inf

    def check(self, run: Run, age: int) -> None:
        """If the loss falls ever faster at an undiminished gradient, send a ray downhill.

        The run takes its result only if it reaches the edge of the dtype's range.
        """
        best = run.best
        if age < self.due:
            return
        fall = self.loss - best.f
        if fall > self.fall > 0 and best.grad_norm >= 0.99 * self.grad_norm > 0:
            t = 100 * fall / best.grad_norm / best.grad_norm
            self.ray = self.ray or Ray(best, best.projected.neg(), t, _RAY_GROWTH, _RAY_LIMIT)
            if at_edge(run, tip := self.ray.follow(run)):
                run.offer(tip)
        self.loss, self.grad_norm, self.fall = best.f, best.grad_norm, fall
        self.due, self.ray = 2 * self.due, None

    def recent_fall(self, run: Run, age: int) -> tuple[float, int]:
        """By how much the loss fell in at least the last half of the run, and in how long."""
        fall = self.loss - run.best.f + (self.fall if self.fall < math.inf else 0.0)
        return fall, age if self.due <= 2 * _FIRST_LOOK else age - self.due // 4

    def ends_in_a_tail(self, run: Run) -> bool:
        """Whether the loss fades to 0 as all parameters grow together, as on separable data.

        If so, the run moves out to where the loss is negligible.
        """
        best, start = run.best, run.rounding.start_loss
        if run.tol or not 0 < best.f < min(self.faded, _FADED * start):
            return False
        # If f(s·x) = start·exp(−rate·s), these two are equal.
        rate = -run.space.dot(best.projected, best.x) / best.f
        fallen = math.log(start) - math.log(best.f)
        if fallen / 3 < rate < 3 * fallen:
            scale = max(1 - (fallen + math.log(run.rounding.fine_eps)) / rate, 1.0)
            near = run.oracle.evaluate(best.x * scale) if scale > 1 else best
            if near.grad_norm == 0:  # It is attained after all, as by a hinge.
                run.offer(near)
                return False
            far = run.oracle.probe(near.x * _FAR_OUT, near) if near.f <= best.f else None
            if far and far.end.f == 0 and not far.clipped:
                run.accept(near)
                return True
        self.faded = _FADED * best.f
        return False


@dataclass(eq=False)
class Retreat(Record):
    """The *calm point*: of the best points so far, the one with the smallest gradient.

    `times` counts how often the run has gone back to it.
    """

    x: Tensor
    loss: float
    grad_norm: float
    allowance: float
    times: int = 0

    @classmethod
    def at_best(cls, run: Run, times: int) -> Retreat:
        """Make the best point the calm one."""
        best = run.best
        run.oracle.forget_errors()
        return cls(best.x.detach(), best.f, best.grad_norm, run.rounding.allowance(best), times)

    def has_dropped(self, run: Run) -> bool:
        """Whether the loss has fallen further since the calm point than a convex loss could."""
        explained = 2 * self.grad_norm * run.rounding.reach(run.best)
        return self.loss - run.best.f > explained + FAR_MORE * self.allowance

    def is_due(self, run: Run) -> bool:
        """Whether the values' error explains all of the change since the calm point.

        After a drop, short steps back along the way measure that error. Otherwise the gradient
        must have grown too, or else the run must have gone far: noise can fake a small gradient.
        """
        best, error, least = run.best, run.rounding.short_error, FAR_MORE * self.allowance
        for t in _WAY_BACK if self.has_dropped(run) else ():
            step = run.oracle.probe(best.x.lerp(self.x, t), best)
            if step.end.ok and self.loss - best.f < MARGIN * step.mismatch:
                return True
        if not (error > least and least < abs(self.loss - best.f) < MARGIN * error):
            return False
        is_rough = best.grad_norm > FAR_MORE * self.grad_norm
        distance = run.space.norm(best.x - self.x)
        return is_rough or distance > _FAR_FROM_CALM * run.rounding.reach(best)

    def has_changed(self, run: Run) -> bool:
        """After `go_back`: whether the user has changed the loss since the calm point."""
        is_there = run.best.x is self.x
        return is_there and abs(run.best.f - self.loss) > run.rounding.worst_value_noise(self.loss)

    def go_back(self, run: Run) -> None:
        """Make the calm point the best again, and forget the errors that were seen elsewhere."""
        point = run.oracle.evaluate(self.x)
        if point.ok:
            run.best, run.lowest = point, point.f
        run.oracle.forget_errors((self.allowance, self.loss))
        self.times += 1
