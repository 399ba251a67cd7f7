"""Measuring the curvature along one direction from the best point, as near to it as possible."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ..record import Record
from ..run import Run
from ..vectors.point import Point, Secant
from ..vectors.space import along

_BRACKET = 10.0
"""A probe must reach this many times as far as the minimum along it. Then its curvature is well
above the gradient's noise, even if the slope is nothing but noise."""

_PARABOLA = 0.1
"""The share by which a probe's values may differ from the parabola that its slopes describe."""

_BLUR = 3.0
"""A probe's values may also be off by this many rounding errors. With no such room, about one
in twenty fits that start at their answer ends as `PRECISION_LIMIT`."""

_GROWTH = 100.0
"""The largest factor by which a probe's length changes from one try to the next."""

_TRIES = 9
"""A probe tries at most this many lengths."""

_FAR = 0.3
"""A direction is flat if the loss stays the same at this relative length."""


@dataclass(eq=False)
class Probe(Record):
    """Tries lengths t until one brackets the minimum along `direction`.

    Attributes:
        direction: Downhill, and as long as the parameters: t is a relative change.
        good, too_long: The last length that fitted a parabola, and the last that did not.
        lowest: The farthest point at which the loss was still falling.
        flat: Whether the loss does not depend on this direction.
        failed: Whether the closure failed at `too_long`.
    """

    direction: Tensor
    t: float
    good: float = 0.0
    too_long: float = math.inf
    lowest: Point | None = None
    flat: bool = False
    failed: bool = False
    tries: int = 0

    def bracket(self, run: Run, noise: float) -> Secant | None:
        """The probe that brackets the minimum, if any. `noise` is that of the loss's values."""
        best = run.best
        while self.tries < _TRIES and 0 < self.t < self.too_long:
            step = run.oracle.probe(along(best.x, self.direction, self.t), best)
            slope, change = abs(step.start_slope), step.end.f - best.f
            self.tries += 1
            self.flat |= self.t >= _FAR and abs(change) <= noise and not step.clipped
            error, stiffness = abs(step.rise - step.trapezoid), abs(step.bend) / self.t / self.t
            # A check's first probe is the first to show how stiff, and so how noisy, the loss is.
            blur = _BLUR * max(noise, run.rounding.resolution(best, stiffness))
            falls = change < -blur or (step.rise < 0 and step.end_slope < 0)
            if falls and (self.lowest is None or step.end.f <= self.lowest.f + noise):
                self.lowest = step.end
            if not step.end.ok or error > _PARABOLA * (abs(step.bend) + slope) + blur:
                self.too_long, self.failed = self.t, not step.end.ok
                self.t = self._shorter()
            elif step.bend > _BRACKET * slope:
                if not (self.lowest and self.lowest.f < best.f - blur):
                    return step
                # The way down may have been far too short. A last try goes to the minimum.
                self.t, self.tries = self.t * slope / step.bend, max(self.tries, _TRIES - 1)
            elif step.clipped:  # A longer probe would only slide along the bound.
                self.too_long = self.t
            else:
                self.good, self.t = self.t, self._longer(slope, step.bend)
        return None

    def swing(self, step: Secant) -> Tensor:
        """How far each entry of the gradient has moved along `step`, per relative length."""
        return (step.end.g - step.start.g).abs() / self.t

    def _shorter(self) -> float:
        """A fall that a short probe has only hinted at, as off a saddle, may show in between."""
        if self.good and self.lowest and self.too_long > 2 * _BRACKET * self.good:
            return math.sqrt(self.good * self.too_long)
        return 0.0 if self.good or self.lowest else self.t / _GROWTH

    def _longer(self, slope: float, bend: float) -> float:
        """Only a straight slope is followed past t = 1, where an entry would change its sign."""
        if abs(bend) < slope / 2 and self.t >= _FAR:
            return self.t * _GROWTH
        growth = min(2 * _BRACKET * slope / bend, _GROWTH) if bend > 0 else _GROWTH
        return min(self.t * growth, (1 + self.t) / 2) if self.t < 1 else 0.0
