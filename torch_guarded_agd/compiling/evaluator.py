"""The evaluator of `compile=True`, and the eager calls that check it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from torch import Tensor

from ..core.evaluation.evaluator import Evaluation, Evaluator
from ..core.evaluation.oracle import OutOfBudget
from ..core.optim.session import Session
from ..core.report import Status
from ..core.run import Run
from ..core.vectors.flat import FlatView
from ..core.vectors.point import Point, Secant
from .follower import Follower
from .fusion import Fusion
from .trace import Trace, Untraceable, memory_of
from .tracer import CATCHES_ERRORS, Tracer

_WAIT_GROWTH, _LONGEST_WAIT = 32, 512
"""The calls between two checks grow by the first factor, up to the second number. A check takes as
long as 10 to 20 compiled calls."""

_MOST_SURPRISES = 3
"""After so many failed checks the closure runs eagerly, and at once if one has cost progress."""

_DIFFERS = "its results differ"
_CAUSES = "Look for a branch on loss.item(), and for a change with no loss_changed()."
_ON_RANKS = "It runs on several ranks, or on shards, and a trace cannot hold their hooks."

_NEEDS_STRONG_ZEROS = (
    "Its gradient is NaN unless 0 times anything counts as 0, as with NaN data under torch.where. "
    "Replace such data by finite numbers."
)


class CompilingEvaluator(Evaluator):
    """A call is compiled, traced, or plain once `note` says why.

    A trace is made at the first call of a step, whenever the compiled code cannot serve a call, and
    for each check. It keeps its graph, and takes its numbers from the compiled code if there is
    any. So the iterates do not depend on when the traces are made.
    """

    def __init__(self, flat: FlatView, is_resumed: bool = False) -> None:
        super().__init__(flat, is_resumed)
        self._follower, self._fusion = Follower(), Fusion()
        self._outcome: tuple[list[str], list[bool]] = [], []  # The terms' names, and `reached`.
        self._unchecked, self._wait, self._surprises = 0, 1, 0
        self._is_check, self._has_skipped, self._surprise = False, False, ""
        self._confirmed: Point | None = None

    def call(self, first: bool) -> Evaluation:
        if self._is_wrapped and not (self.note or (first and self._may_be_alone)):
            self.note = _ON_RANKS
        if self.note or (self.needs_graphs and not (first or self._is_check)):
            return super().call(first)
        may_skip = self._follower.trace and not (first or self._is_check or self.strong_zeros)
        outputs = self._follower.run() if may_skip else None
        if outputs is None:
            return self._traced_call(first)
        self.traced, self.slope, self.has_graph = None, None, False
        self._unchecked, self._has_skipped = self._unchecked + 1, True
        return self._evaluation(outputs)

    def review(self, session: Session, is_last: bool) -> None:
        """Check the best point, now and then and before any ending."""
        run = session.run
        is_due = is_last or session.driver.done or self._unchecked >= self._wait
        # Validation may have gone back to an earlier point, which no check has seen.
        has_gone_back = is_last and self._has_skipped and run.best is not self._confirmed
        if ((self._unchecked and is_due) or has_gone_back) and not run.is_stale:
            self._check(session)
        if not (self._unchecked or run.is_stale):
            self._confirmed = run.best

    def _evaluation(self, outputs: Sequence[Tensor]) -> Evaluation:
        (loss, gradient, *terms), (names, reached) = outputs, self._outcome
        named = dict(zip(names, terms, strict=True))
        return Evaluation(None, loss, gradient, named, reached, None, None)

    def _traced_call(self, first: bool) -> Evaluation:
        tracer, follower, trusted = Tracer(), self._follower, self._follower.trace
        if first:  # Anything may have changed.
            follower.trace, self._unchecked = None, 0
        with tracer.watching():
            call = super().call(first)
        if not call.loss.isfinite():  # The closure has refused this point.
            return call
        try:
            if self._is_wrapped:
                raise Untraceable(_ON_RANKS)
            results = [call.loss, call.gradient, *call.terms.values()]
            trace = tracer.trace(results, self.flat.params, may_be_read=[call.loss])
            if trace is None or self.strong_zeros:
                follower.miss(_NEEDS_STRONG_ZEROS if trace else CATCHES_ERRORS)
            elif self._is_check:
                difference = trace.difference(trusted) if trusted else ""
                is_other_branch = difference and follower.run(has_effects=False) is None
                self._surprise = "" if is_other_branch else difference
            elif self._follows(trace, call, first):
                self._wait = self._wait if trusted and trusted.form == trace.form else 1
                outputs = None if trace.form.changed else follower.run()
                if outputs:
                    self._unchecked += not first
                    return replace(self._evaluation(outputs), returned=call.returned)
        except Untraceable as reason:
            self.note = str(reason)
        return call

    def _follows(self, trace: Trace, call: Evaluation, first: bool) -> bool:
        """Whether compiled code now computes what this call has."""
        own = set(map(memory_of, self.flat.params))
        if any(memory_of(trace.inputs[i]) in own for i in trace.form.changed):
            raise Untraceable("It changes the parameters in place.")
        follower, is_resumed, self.is_resumed = self._follower, self.is_resumed, False
        assert call.x is not None
        if does := (is_resumed and follower.resume(trace)) or follower.see(trace, call.x, first):
            self._outcome, self.space.fused = ([*call.terms], call.reached), self._fusion
        return does

    def _check(self, session: Session) -> None:
        """If it fails, the run goes on as after `loss_changed`."""
        run, driver = session.run, session.driver
        again = self._call_aside(run)
        self._unchecked, self._wait = 0, min(self._wait * _WAIT_GROWTH, _LONGEST_WAIT)
        if again.end.ok and not (run.rounding.is_random(again) or self._surprise):
            return
        self._surprises, self._follower.trace = self._surprises + 1, None
        what = f"A plain call has disagreed with the compiled ones: {self._surprise or _DIFFERS}."
        if self._confirmed and not again.end.f <= self._confirmed.f:
            run.accept(self._confirmed)
            run.findings["validation_error"] = None
            self.note = f"{what} The steps since the last check are undone. {_CAUSES}"
        elif self._surprises >= _MOST_SURPRISES:
            self.note = f"{what} {_CAUSES}"
        status, message, run.is_stale = Status[run.status], run.message, True
        run.tally.calls -= 1  # The next call takes the place of the one that was wrong.
        with suppress(OutOfBudget):
            session.refresh()
        if status in (Status.BUDGET, Status.STOPPED) and not driver.done:
            driver.set_status(status, message)

    def _call_aside(self, run: Run) -> Secant:
        """At the best point. What the closure changes in place is put back."""
        trace = self._follower.trace
        changed = [trace.inputs[i] for i in trace.form.changed] if trace else []
        before = [own.clone() for own in changed]
        try:
            self._is_check, self._surprise = True, ""
            return run.oracle.confirm(run.best)
        finally:
            self._is_check = False
            for own, values in zip(changed, before, strict=True):
                own.copy_(values)


def evaluator_for(compile: bool) -> type[Evaluator]:
    """The kind of evaluator that the option `compile` asks for."""
    return CompilingEvaluator if compile else Evaluator
