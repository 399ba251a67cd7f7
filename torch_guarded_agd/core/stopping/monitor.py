"""Watching a run for its end: convergence, a fall without bound, or no more progress."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..ray import Ray, at_edge
from ..record import Record
from ..run import Method, Run
from ..vectors.point import Point, Secant
from . import endings, noise
from .endings import Ending
from .repeatability import Repeatability

_IDLE, _IDLE_SHARE = 20, 0.05
"""Iterations without progress before a closer look: this many, or this share of the run."""

_LOOKS = 5
"""Fruitless looks that end a run even though its gradient is above rounding."""

_CLEAR_FALL = 100
"""A fall in loss of this many rounding allowances is progress without a closer look."""

_GRADIENT_PROGRESS = 0.9
"""A gradient norm this much below the last record counts as progress."""

_FIRST_TREND = 16
"""The trend of the loss is taken after this many iterations, then at each doubling."""


@dataclass(eq=False)
class Trend(Record):
    """Catches unbounded losses for methods whose steps would take for ever to get far.

    When the loss falls ever faster at an undiminished gradient, a ray is sent downhill. The run
    takes its result only if it reaches the edge of the dtype's range.
    """

    loss: float
    grad_norm: float
    due: int
    fall: float = math.inf
    ray: Ray | None = None

    def check(self, run: Run, age: int) -> None:
        """Look at the trend if it is time to."""
        best = run.best
        if age < self.due:
            return
        fall = self.loss - best.f
        if fall > self.fall > 0 and best.grad_norm >= 0.99 * self.grad_norm > 0:
            t = 100 * fall / best.grad_norm / best.grad_norm
            self.ray = self.ray or Ray(best, best.g.neg(), t, growth=100.0)
            if at_edge(run, tip := self.ray.follow(run)):
                run.offer(tip)
        self.loss, self.grad_norm, self.fall = best.f, best.grad_norm, fall
        self.due, self.ray = 2 * self.due, None


@dataclass(eq=False)
class Monitor(Record):
    """Decides after each iteration whether the run has ended.

    Attributes:
        born: The iteration at which this objective was first seen.
        mark: The best point when progress was last seen, at `mark_iteration` and `mark_call`.
        record: The smallest gradient norm since the loss last fell measurably.
        looks: Closer looks since `mark` that found no progress.
    """

    born: int
    trend: Trend
    mark: Point
    mark_iteration: int
    mark_call: int
    record: float
    looks: int = 0

    @classmethod
    def start(cls, run: Run) -> Monitor:
        """Begin watching at `run.best`."""
        best, now = run.best, run.iterations
        trend = Trend(best.f, best.grad_norm, _FIRST_TREND)
        return cls(now, trend, best.alias(), now, run.tally.calls, best.grad_norm)

    def review(
        self, run: Run, repeatability: Repeatability, stuck: bool, method: Method
    ) -> Ending | None:
        """The ending that the run has reached, if any."""
        self.trend.check(run, run.iterations - self.born)
        if ending := endings.plain_ending(run):
            return ending
        if not stuck and (ending := endings.vanished(run, self.mark)):
            return ending
        if stuck or self._has_stopped(run, method.patience):
            return endings.diagnose(run, repeatability, self.mark_call, method.step_size)
        return None

    def _has_stopped(self, run: Run, patience: float) -> bool:
        """Whether progress has ended. Any progress that is found moves the mark."""
        best, rounding = run.best, run.rounding
        fell = best.f < self.mark.f - _CLEAR_FALL * rounding.allowance(self.mark)
        if fell or best.grad_norm < _GRADIENT_PROGRESS * self.record:
            self._move_mark(run, best.grad_norm)
            return False

        age, idle = run.iterations - self.born, run.iterations - self.mark_iteration
        if idle < (self.looks + 1) * max(_IDLE, _IDLE_SHARE * age):
            return False
        slide = run.oracle.secant(self.mark, best)
        if rounding.contradicts(slide):  # A wrong gradient, which each step was too short to show.
            return True
        if best.f < self.mark.f - rounding.allowance(self.mark) or _descends(run, slide):
            self._move_mark(run, self.record)
            return False
        waited = self.looks >= _LOOKS and idle > patience
        if waited or endings.is_rounding_noise(run, margin=2 + 3 * self.looks):
            return True
        self.looks += 1
        return False

    def _move_mark(self, run: Run, record: float) -> None:
        self.mark, self.record, self.looks = run.best.alias(), record, 0
        self.mark_iteration, self.mark_call = run.iterations, run.tally.calls


def _descends(run: Run, slide: Secant) -> bool:
    """Whether the gradients show a descent that is too small for the values to show."""
    moved = slide.length > run.rounding.eps * run.best.norm
    return moved and slide.rise == slide.trapezoid < -noise.gradient_noise(run) * slide.length
