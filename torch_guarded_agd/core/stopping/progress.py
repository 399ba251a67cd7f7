"""When a run last made progress, and what that says about its end."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..record import Record
from ..run import Method, Run
from .checks import is_small

_IDLE = 20
"""A method is idle after this many iterations without progress."""

_IDLE_SHARE = 0.05
"""In a long run, a method is idle after this share of the iterations without progress."""

_CALLS = 10
"""Iterations that take more closure calls than this count as several."""

_GRADIENT_PROGRESS = 0.9
"""A gradient norm this much below the last record counts as progress."""

_QUIET_SHARE = 0.25
"""After any check, the method's promise of a small fall starts no new check for this share of the
iterations so far."""


@dataclass(eq=False)
class Progress(Record):
    """Progress is a fall of the loss beyond rounding, or a new record for the gradient norm.

    Attributes:
        born: The iteration at which this objective was first seen.
        mark: The loss when it last fell measurably, at iteration `fell`.
        record: The smallest gradient norm since then.
        mark_iteration, mark_call, contradictions: The run's counts when either last improved.
        looks: The checks since the method itself made progress.
        quiet_until: The iteration before which a small promise starts no check; 0 before any check.
    """

    born: int
    mark: float
    fell: int
    record: float
    mark_iteration: int
    mark_call: int
    contradictions: int = 0
    looks: int = 0
    quiet_until: int = 0

    def age(self, run: Run) -> int:
        """The iterations that the run has spent on this objective."""
        return run.iterations - self.born

    def note(self, run: Run) -> bool:
        """Take in the best point, and say whether it is progress."""
        best = run.best
        if best.f < self.mark - run.rounding.allowance(best) - run.rounding.floor(best):
            self.mark, self.fell = best.f, run.iterations
        elif not best.grad_norm < _GRADIENT_PROGRESS * self.record:
            return False
        self.record, self.mark_iteration = best.grad_norm, run.iterations
        self.mark_call, self.contradictions = run.tally.calls, run.rounding.contradictions
        return True

    def note_check(self, run: Run) -> None:
        """A check is over."""
        self.looks += 1
        self.quiet_until = run.iterations + 2 + int(_QUIET_SHARE * self.age(run))

    def is_falling(self, run: Run) -> bool:
        """Whether the loss has fallen lately."""
        return self.fell >= self.born and run.iterations - self.fell <= self._window(run)

    def is_idle(self, run: Run) -> bool:
        """Whether the method has gone without progress for long enough to be checked."""
        calls = run.tally.calls - self.mark_call
        idle = max(run.iterations - self.mark_iteration, calls / _CALLS)
        return idle >= (self.looks + 1) * self._window(run)

    def is_overdue(self, run: Run, method: Method) -> bool:
        """Whether the method has gone without progress for longer than its `patience`."""
        return run.iterations - self.mark_iteration > method.patience

    def is_misled(self, run: Run) -> bool:
        """Whether values and gradients disagreed after the last progress. Waiting cannot help."""
        return run.rounding.contradictions > self.contradictions

    def promises_nothing(self, run: Run, method: Method) -> bool:
        """Whether the values have stopped falling, and the next step is lost in rounding too.

        The values alone decide, once, if a check can finish a small model by itself, or if the run
        started at the answer.
        """
        best, now = run.best, run.iterations
        if now < self.quiet_until or now - self.fell < max(1, _IDLE_SHARE * self.age(run)):
            return False
        promise, step_size = method.promise(run), method.step_size
        stiffness = best.extent / step_size * best.extent if step_size > 0 else math.nan
        if (is_small(run) or self.fell < self.born) and not (self.quiet_until or run.tol):
            promise -= run.rounding.allowance(best)
        elif is_small(run):
            promise -= run.rounding.seen(best)
        return promise <= run.rounding.floor(best, stiffness)

    def _window(self, run: Run) -> float:
        return max(_IDLE, _IDLE_SHARE * self.age(run))
