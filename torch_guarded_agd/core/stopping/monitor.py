"""Watching a run for its end. The argument has four steps.

1. Suspect the end: the method is stuck, is idle, or promises less than rounding can show.
2. Test that with fresh second derivatives (`Check`).
3. If they show a way down, take it and go on.
4. Otherwise name the ending, with its evidence (`endings`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..record import Record
from ..run import Method, Run
from . import endings
from .check import Check, is_small
from .endings import Ending
from .repeatability import Repeatability
from .retreat import Retreat
from .trend import Trend

_IDLE, _IDLE_SHARE = 20, 0.05
"""A method is idle after this many iterations without progress, or this share of the run."""

_CALLS = 10
"""Iterations that take more closure calls than this count as several."""

_GRADIENT_PROGRESS = 0.9
"""A gradient norm this much below the last record counts as progress."""

_LOOKS = 5
"""After so many checks with no progress of the method's own, the run ends."""

_WORTHWHILE = 1e-3
"""A check that lowers the loss by this share of it is not counted among them."""

_QUIET_SHARE = 0.25
"""After a false alarm, a small promise is ignored for this share of the run."""


@dataclass(eq=False)
class Monitor(Record):
    """Decides after each iteration whether the run has ended.

    Attributes:
        born: The iteration at which this objective was first seen.
        mark: The loss when it last fell measurably, at iteration `fell`.
        record: The smallest gradient norm since then.
        mark_iteration, mark_call: When either last improved.
        contradictions: `Rounding.contradictions` at that time.
        looks: Checks since then.
        quiet_until: The iteration before which a small promise starts no check.
        checked_grad: The gradient norm where the last check began, which identifies that point.
        moved: Whether a check has moved the best point, which the method must then take up.
        retreated: Whether the run has gone back to an earlier point, to start afresh there.
    """

    born: int
    trend: Trend
    mark: float
    mark_iteration: int
    mark_call: int
    record: float
    fell: int
    contradictions: int = 0
    looks: int = 0
    quiet_until: int = 0
    checked_grad: float = -1.0
    check: Check | None = None
    retreat: Retreat | None = None
    moved: bool = False
    retreated: bool = False

    @classmethod
    def start(cls, run: Run) -> Monitor:
        """Begin watching at `run.best`."""
        best, now = run.best, run.iterations
        trend = Trend(best.f, best.grad_norm)
        return cls(now, trend, run.best.f, now, run.tally.calls, best.grad_norm, now - 1)

    def review(
        self, run: Run, repeatability: Repeatability, stuck: bool, method: Method
    ) -> Ending | None:
        """The ending that the run has reached, if any."""
        if self.check is None:
            self.trend.check(run, self._age(run))
            if self.trend.ends_in_a_tail(run):
                return endings.not_attained(run)
            if ending := endings.plain_ending(run):
                return ending
            if retreats := self._retreats(run):
                return endings.lost_in_cancellation(run) if retreats > 1 else None
            if self._note_progress(run):
                self.looks = 0
            if not (stuck or self._is_idle(run) or self._promises_nothing(run, method)):
                return None
            if repeatability.random:
                repeatability.test(run, run.best)
            if repeatability.random:
                return endings.random_closure(run)
            self.check, self.checked_grad = Check.start(run, method.step_size), run.best.grad_norm
        ending = self._conclude(run, self.check, repeatability, stuck, method)
        self.check, self.looks = None, self.looks + 1
        self.quiet_until = run.iterations + 2 + int(_QUIET_SHARE * self._age(run))
        return ending

    def budget_message(self, run: Run, max_evals: int) -> str:
        """For a run that `minimize` has cut short."""
        falling = run.iterations - self.fell <= self._window(run) and self.fell >= self.born
        recent = self.trend.recent_fall(run, self._age(run)) if falling else None
        return endings.out_of_budget(run, max_evals, recent)

    def _conclude(
        self, run: Run, check: Check, repeatability: Repeatability, stuck: bool, method: Method
    ) -> Ending | None:
        last, self.moved = self.looks >= _LOOKS, True
        check.complete(run, goes_on=not last)
        lower, f = check.way_down, run.best.f
        worthwhile = lower is not None and f - lower.f > _WORTHWHILE * abs(f)
        misled = run.rounding.contradictions > self.contradictions  # Then waiting cannot help.
        overdue = run.iterations - self.mark_iteration > method.patience
        wanted = (method.takes_help or stuck or overdue) and not method.caveat
        if lower and wanted and (worthwhile or not (last or misled)) and run.offer(lower):
            self._note_progress(run)
            self.looks -= worthwhile
            return endings.plain_ending(run)
        ending = endings.plain_ending(run) or endings.after_check(
            run, check, self.mark_call, method.step_size
        )
        if endings.has_converged(run, check):
            return ending
        repeatability.test(run, run.best)
        if repeatability.random:
            return endings.random_closure(run)
        blocked = lower is None or endings.steps_are_lost(run, method.step_size)
        hopeless = blocked and ending.status != "STALLED" and self._is_idle(run)
        if stuck or misled or (last and overdue) or hopeless:
            return ending
        self.moved = check.newton_steps > 1
        return None

    def _retreats(self, run: Run) -> int:
        """How many there have been, if there is one now; else 0."""
        if self.retreat is None or run.best.grad_norm < self.retreat.grad_norm:
            self.retreat = Retreat.at_best(run, self.retreat.times if self.retreat else 0)
        if not self.retreat.is_due(run):
            return 0
        self.retreat.go_back(run)
        self.mark, self.mark_iteration, self.retreated = run.best.f, run.iterations, True
        return self.retreat.times

    def _note_progress(self, run: Run) -> bool:
        """Whether the loss or the gradient has improved on the mark."""
        best = run.best
        if best.f < self.mark - run.rounding.allowance(best) - run.rounding.floor(best):
            self.mark, self.fell = run.best.f, run.iterations
        elif not best.grad_norm < _GRADIENT_PROGRESS * self.record:
            return False
        self.record, self.mark_iteration = best.grad_norm, run.iterations
        self.mark_call, self.contradictions = run.tally.calls, run.rounding.contradictions
        return True

    def _age(self, run: Run) -> int:
        return run.iterations - self.born

    def _window(self, run: Run) -> float:
        return max(_IDLE, _IDLE_SHARE * self._age(run))

    def _is_idle(self, run: Run) -> bool:
        idle = max(
            run.iterations - self.mark_iteration, (run.tally.calls - self.mark_call) / _CALLS
        )
        return idle >= (self.looks + 1) * self._window(run)

    def _promises_nothing(self, run: Run, method: Method) -> bool:
        """Whether the values have stopped falling, and the next step is lost in rounding too.

        The values alone decide, once, if a check can finish a small model by itself, or if the run
        started at the answer.
        """
        best, now = run.best, run.iterations
        if now < self.quiet_until or now - self.fell < max(1, _IDLE_SHARE * self._age(run)):
            return False
        if best.grad_norm == self.checked_grad:  # A check would only repeat the last one.
            return False
        promise, step_size = method.promise(run), method.step_size
        stiffness = best.norm / step_size * best.norm if step_size > 0 else math.nan
        if (is_small(run) or self.fell < self.born) and not (self.quiet_until or run.tol):
            promise -= run.rounding.allowance(best)
        return promise <= run.rounding.floor(best, stiffness)
