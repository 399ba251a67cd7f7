"""A line search for the Wolfe conditions, by cubic interpolation."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ..core.evaluation.measuring import NO_GAUGES, Gauges
from ..core.ray import at_edge
from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point, Secant
from ..core.vectors.space import along

_ARMIJO = 1e-4
"""The share of the first-order decrease that a step must achieve."""

_MAX_TRIALS = 25
"""Good evaluations after which the search settles for the lowest. Failed ones are not counted."""

_RETREAT = 0.2
"""Where in the bracket to try after a failed evaluation, which gives nothing to interpolate."""

_GROWTH = (2.0, 10.0)
"""The least and the most by which a step that is too short is lengthened."""

_MARGIN = 0.1
"""Trials keep this share of the bracket from its ends, so that it is sure to shrink."""

_PINCH = 1e-3
"""A bracket this much narrower than `flatness` calls for, relative to the step, is given up."""


@dataclass(eq=False)
class Knot(Record):
    """φ(t) − φ(0) and φ′(t), where φ(t) = f(x + t·direction)."""

    t: float
    rise: float
    slope: float


@dataclass(eq=False)
class WolfeSearch(Record):
    """Finds t with φ(t) ≤ φ(0) + 10⁻⁴·t·φ′(0) and |φ′(t)| ≤ `flatness`·|φ′(0)|.

    Where rounding hides φ(t) − φ(0), `Secant.rise` takes it from the slopes, which turns the first
    condition into the approximate Wolfe test of Hager and Zhang.

    Attributes:
        t: The next step to try; after `search`, the one taken.
        strong: If False, the second condition is only φ′(t) ≥ `flatness`·φ′(0), and a step far
            onto a plateau counts as too long.
        low, lowest: The best trial so far, and its point.
        high: A trial on the far side of an acceptable step, once there is one.
    """

    base: Point
    direction: Tensor
    t: float
    flatness: float
    strong: bool = True
    low: Knot | None = None
    lowest: Point | None = None
    high: Knot | None = None
    trials: int = 0

    def search(self, run: Run, gauges: Gauges = NO_GAUGES) -> Secant | None:
        """The step found. If none meets both conditions, the lowest; None if none descends.

        It has been measured by the `gauges`.
        """
        longest = run.oracle.longest(self.direction)
        while self.trials < _MAX_TRIALS and not self._pinched() and not self.is_cut_short(run):
            self.t = min(self.t, longest)
            step = run.oracle.probe(along(self.base.x, self.direction, self.t), self.base, gauges)
            if not step.end.ok or (step.clipped and step.length and step.start_slope >= 0):
                self.high = Knot(self.t, math.inf, math.nan)
                self.t = self._between(self.low, self.high)
            elif step.start_slope < 0:
                if self._descends(step) and (
                    self._flat(step) or self.t == longest or at_edge(run, step.end)
                ):
                    return step
                self.t, self.trials = self._bracket(step), self.trials + 1
            elif self.high is None and self.t < longest:  # Rounding lost it, or turned it uphill.
                self.t, self.trials = self.t * _GROWTH[1], self.trials + 1
            else:
                break
        if self.low is None or self.lowest is None:
            return None
        self.t = self.low.t
        return run.oracle.secant(self.base, self.lowest, gauges)

    def is_cut_short(self, run: Run) -> bool:
        """Whether the lowest trial must do, since no call is left for a better one."""
        return run.oracle.hurries and self.lowest is not None and run.oracle.calls_left <= 0

    def _descends(self, step: Secant) -> bool:
        lower = self.low is None or step.rise < self.low.rise
        return (
            lower
            and step.rise <= _ARMIJO * step.start_slope
            and (self.strong or not step.overshoots)
        )

    def _flat(self, step: Secant) -> bool:
        """Where a bound bends the path, the slope at its end says nothing about a longer step."""
        slope = abs(step.end_slope) if self.strong else -step.end_slope
        return step.clipped or slope <= -self.flatness * step.start_slope

    def _pinched(self) -> bool:
        """Whether the bracket is so narrow that only a kink or noise can have kept it open."""
        low, high = self.low, self.high
        if low is None or high is None:
            return False
        return abs(high.t - low.t) < _PINCH * self.flatness * low.t

    def _bracket(self, step: Secant) -> float:
        """Take in a trial that was not acceptable, and choose the next."""
        knot = Knot(self.t, step.rise, step.end_slope / self.t)
        low = self.low or Knot(0.0, 0.0, step.start_slope / self.t)
        if not self._descends(step):
            self.low, self.high = low, knot
            if not (self.strong or low.t) and step.is_parabola:  # Then it can be trusted far.
                return self.t * -step.start_slope / step.bend
            return self._between(low, knot)
        self.low, self.lowest = knot, step.end
        if knot.slope * (knot.t - low.t) > 0:
            self.high = low
        if self.high is not None:
            return self._between(knot, self.high)
        least, most = (growth * knot.t for growth in _GROWTH)
        guess = cubic_minimiser(low, knot)
        return min(max(guess, least), most) if guess > knot.t else most

    @staticmethod
    def _between(low: Knot | None, high: Knot) -> float:
        start = low.t if low else 0.0
        if low is None or high.rise == math.inf or high.t == start:
            return start + _RETREAT * (high.t - start)
        share = (cubic_minimiser(low, high) - start) / (high.t - start)
        share = 0.5 if math.isnan(share) else min(max(share, _MARGIN), 1 - _MARGIN)
        return start + share * (high.t - start)


def cubic_minimiser(a: Knot, b: Knot) -> float:
    """The local minimiser of the cubic through two knots; NaN if it has none."""
    width = b.t - a.t
    theta = 3 * (a.rise - b.rise) / width + a.slope + b.slope
    scale = max(abs(theta), abs(a.slope), abs(b.slope)) or 1.0  # Keeps the squares in range.
    radicand = (theta / scale) ** 2 - (a.slope / scale) * (b.slope / scale)
    if not radicand >= 0:
        return math.nan
    root = math.copysign(scale * math.sqrt(radicand), width)
    denominator = b.slope - a.slope + 2 * root
    return b.t - width * (b.slope + root - theta) / denominator if denominator else math.nan
