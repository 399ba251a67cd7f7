"""Watching a run for its end. The argument has four steps.

1. Suspect the end: the method is stuck, is idle, or promises less than rounding can show.
2. Test that with fresh second derivatives (`Check`).
3. If they show a way down, take it and go on.
4. Otherwise name the ending, with its evidence (`diagnosis`, `endings`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ..evaluation.rounding import MARGIN
from ..record import Record
from ..run import Method, Run
from . import endings
from .check import Check
from .checks import is_small, sizes, start_check
from .diagnosis import Diagnosis
from .endings import Ending
from .repeatability import Repeatability
from .retreat import Retreat
from .trend import Trend

_IDLE = 20
"""A method is idle after this many iterations without progress."""

_IDLE_SHARE = 0.05
"""In a long run, it takes this share of the iterations."""

_CALLS = 10
"""Iterations that take more closure calls than this count as several."""

_GRADIENT_PROGRESS = 0.9
"""A gradient norm this much below the last record counts as progress."""

_LOOKS = 5
"""After so many checks with no progress of the method's own, the run ends."""

_QUIET_SHARE = 0.25
"""After a false alarm, a small promise is ignored for this share of the run."""


class Verdict(NamedTuple):
    """The ending that a run has reached, if any, and which way the monitor has moved it."""

    ending: Ending | None = None
    moved: Literal["down", "back"] | None = None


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
        diagnosis: That of a run which is about to end without having converged.
        looked_inward: Whether `leaves_bounds` has been tried.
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
    check: Check | None = None
    retreat: Retreat | None = None
    diagnosis: Diagnosis | None = None
    looked_inward: bool = False

    @classmethod
    def start(cls, run: Run) -> Monitor:
        """Begin watching at `run.best`."""
        best, now = run.best, run.iterations
        trend = Trend(best.f, best.grad_norm)
        return cls(now, trend, run.best.f, now, run.tally.calls, best.grad_norm, now - 1)

    def review(
        self, run: Run, repeatability: Repeatability, stuck: bool, method: Method
    ) -> Verdict:
        """Look at the iteration that has just moved, or is `stuck`."""
        if self.check is None:
            if verdict := self._glance(run):
                return verdict
            if not (stuck or self._is_idle(run) or self._promises_nothing(run, method)):
                return Verdict()
            if repeatability.random:
                repeatability.test(run, run.best)
            if repeatability.random:
                return Verdict(endings.random_closure(run))
            self.check = start_check(run, method.step_size)
        verdict = self._conclude(run, self.check, repeatability, stuck, method)
        self.check, self.looks = None, self.looks + 1
        self.quiet_until = run.iterations + 2 + int(_QUIET_SHARE * self._age(run))
        return verdict

    def leaves_bounds(self, run: Run, step_size: float) -> bool:
        """Look inwards from the bounds at which the gradient is 0, and move if it is lower."""
        best = run.best
        if self.looked_inward or (inward := run.bounds.inward(best, run.space)) is None:
            return False
        inward = inward * sizes(run, step_size) / MARGIN
        falling = run.oracle.evaluate(best.x + inward).g * inward.sign() < 0
        lower = run.space.any(falling) and run.offer(
            run.oracle.probe(best.x + inward * falling, best)
        )
        self.looked_inward = True
        return lower

    def budget_message(self, run: Run, budget: str) -> str:
        """For a run that `minimize` has cut short. `budget` names what is spent."""
        falling = run.iterations - self.fell <= self._window(run) and self.fell >= self.born
        recent = self.trend.recent_fall(run, self._age(run)) if falling else None
        return endings.out_of_budget(run, budget, recent)

    def _glance(self, run: Run) -> Verdict | None:
        """A verdict that needs no check."""
        self.trend.check(run, self._age(run))
        if self.trend.ends_in_a_tail(run):
            return Verdict(endings.not_attained(run))
        if ending := endings.plain_ending(run):
            return Verdict(ending)
        if self.retreat and self.retreat.is_due(run):
            self.retreat.go_back(run)
            self.mark, self.mark_iteration = run.best.f, run.iterations
            twice = self.retreat.times > 1
            return Verdict(endings.lost_in_cancellation(run) if twice else None, "back")
        if self.retreat is None or run.best.grad_norm < self.retreat.grad_norm:
            self.retreat = Retreat.at_best(run, self.retreat.times if self.retreat else 0)
        if self._note_progress(run):
            self.looks = 0
        return None

    def _conclude(
        self, run: Run, check: Check, repeatability: Repeatability, stuck: bool, method: Method
    ) -> Verdict:
        # Where the values are noisy, the gradients get one turn.
        noisy = self.quiet_until > 0 and not run.tol and check.is_noisy(run)
        check.complete(run, goes_on=self.looks < _LOOKS and not noisy)
        if self.diagnosis is None and (
            verdict := self._judge(run, check, repeatability, stuck, method)
        ):
            return verdict
        self.diagnosis = self.diagnosis or Diagnosis()
        cause, noise = self.diagnosis.cause(run, run.rounding.resolution(run.best, check.stiffest))
        self.diagnosis = None
        if check.has_converged(run) and cause != "kink":
            return Verdict(endings.converged(run, check), "down")
        lower = check.visible_way_down(run)  # With no cause to name, it is never left unused.
        if not cause and method.takes_help and lower and run.offer(lower):
            self._note_progress(run)
            self.looks = 0
            return Verdict(endings.plain_ending(run), "down")
        return Verdict(endings.diagnosed(run, check, cause, noise, method.step_size), "down")

    def _judge(
        self, run: Run, check: Check, repeatability: Repeatability, stuck: bool, method: Method
    ) -> Verdict | None:
        """None if the run must end, and only a diagnosis can say why."""
        misled = run.rounding.contradictions > self.contradictions  # Then waiting cannot help.
        overdue = run.iterations - self.mark_iteration > method.patience
        wants_help = (method.takes_help or stuck or overdue) and not method.caveat
        lower = check.way_down if wants_help and self.looks < _LOOKS and not misled else None
        if lower is not None and run.offer(lower):
            self._note_progress(run)
            return Verdict(endings.plain_ending(run), "down")
        ending = endings.plain_ending(run) or endings.obstacle(run, check, self.mark_call)
        if check.has_converged(run):
            # A kink can pass for a very stiff parabola, but its gradient stays large.
            has_fallen = self.fell >= self.born
            steep = has_fallen and MARGIN**2 * run.best.grad_norm > run.rounding.start_grad
            ending = ending or (None if steep else endings.converged(run, check))
            return Verdict(ending, "down") if ending else None
        repeatability.test(run, run.best)
        if run.is_stale:
            return Verdict()
        if repeatability.random:
            return Verdict(endings.random_closure(run), "down")
        if stuck or misled or self._has_waited(run, check, overdue, method):
            return Verdict(ending, "down") if ending else None
        return Verdict(None, "down" if check.newton_steps > 1 else None)

    def _has_waited(self, run: Run, check: Check, overdue: bool, method: Method) -> bool:
        """Whether the method has had its turns, or rounding leaves it nothing to do."""
        if self.looks >= _LOOKS and overdue:
            return True
        best, rounding, left = run.best, run.rounding, check.worst(run).amount
        faint = best.grad_norm <= rounding.worst_grad_noise(0.0) and self._is_idle(run)
        drowned = not run.tol and check.is_noisy(run) and left * check.UNSEEN <= rounding.seen(best)
        return (faint or drowned) and endings.is_blocked(run, check, method.step_size)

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
        promise, step_size = method.promise(run), method.step_size
        stiffness = best.extent / step_size * best.extent if step_size > 0 else math.nan
        if (is_small(run) or self.fell < self.born) and not (self.quiet_until or run.tol):
            promise -= run.rounding.allowance(best)
        elif is_small(run):
            promise -= run.rounding.seen(best)
        return promise <= run.rounding.floor(best, stiffness)
