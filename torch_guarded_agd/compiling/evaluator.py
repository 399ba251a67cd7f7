"""The evaluator of `compile=True`, and the eager calls that check it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from torch import Tensor

from ..core.evaluation.evaluator import Evaluation, Evaluator
from ..core.evaluation.oracle import OutOfBudget
from ..core.optim.session import Session
from ..core.report import Status
from ..core.vectors.flat import FlatView
from ..core.vectors.point import Point
from .follower import Follower
from .fusion import Fusion
from .trace import Trace, Untraceable
from .tracer import CATCHES_ERRORS, Tracer

_WAIT_GROWTH, _LONGEST_WAIT = 32, 512
"""The calls between two checks grow by the first factor, up to the second number. A check takes as
long as 10 to 20 compiled calls."""

_MOST_SURPRISES = 3
"""After so many failed checks, the closure runs eagerly."""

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
        self._is_check, self._surprise = False, ""
        self._confirmed: Point | None = None

    def call(self, first: bool) -> Evaluation:
        if self._is_wrapped and not (self.note or (first and self._may_be_alone)):
            self.note = _ON_RANKS
        if self.note or (self.needs_graphs and not (first or self._is_check)):
            return super().call(first)
        may_skip = self._follower.trace and not (first or self._is_check or self.strong_zeros)
        outputs = self._follower.run() if may_skip else None
        # Where the loss is not finite, the closure may have an answer of its own.
        if outputs is None or not math.isfinite(outputs[0].item()):
            return self._traced_call(first)
        self.traced, self.slope, self.has_graph = None, None, False
        self._unchecked += 1
        return self._evaluation(outputs)

    def review(self, session: Session, is_last: bool) -> None:
        """Check the best point, now and then and before any ending."""
        run = session.run
        is_due = is_last or session.driver.done or self._unchecked >= self._wait
        if self._unchecked and is_due and not run.is_stale:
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
        self.own_pass = None  # It would make this another trace.
        with tracer.watching():
            call = super().call(first)
        if not call.loss.isfinite():  # The closure has refused this point.
            return call
        try:
            if self._is_wrapped:
                raise Untraceable(_ON_RANKS)
            trace = tracer.trace([call.loss, call.gradient, *call.terms.values()])
            if trace is None or self.strong_zeros:
                follower.miss(_NEEDS_STRONG_ZEROS if trace else CATCHES_ERRORS)
            elif self._is_check:
                difference = trace.difference(trusted) if trusted else ""
                is_other_branch = difference and follower.run(has_effects=False) is None
                self._surprise = "" if is_other_branch else difference
            elif self._follows(trace, call, first):
                self._wait = self._wait if trusted and trusted.form == trace.form else 1
                outputs = None if trace.form.changed else follower.run()
                if outputs and outputs[0].isfinite():
                    return replace(self._evaluation(outputs), returned=call.returned)
        except Untraceable as reason:
            self.note = str(reason)
        return call

    def _follows(self, trace: Trace, call: Evaluation, first: bool) -> bool:
        """Whether compiled code now computes what this call has."""
        own = {param.untyped_storage().data_ptr() for param in self.flat.params}
        if any(trace.inputs[i].untyped_storage().data_ptr() in own for i in trace.form.changed):
            raise Untraceable("It changes the parameters in place.")
        follower, is_resumed, self.is_resumed = self._follower, self.is_resumed, False
        assert call.x is not None
        if does := (is_resumed and follower.resume(trace)) or follower.see(trace, call.x, first):
            self._outcome, self.space.fused = ([*call.terms], call.reached), self._fusion
        return does

    def _check(self, session: Session) -> None:
        """If it fails, the run goes on as after `loss_changed`."""
        run, driver = session.run, session.driver
        try:
            self._is_check, self._surprise = True, ""
            again = run.oracle.confirm(run.best)
        finally:
            self._is_check = False
        self._unchecked, self._wait = 0, min(self._wait * _WAIT_GROWTH, _LONGEST_WAIT)
        agrees = again.end.ok and not run.rounding.is_random(again)
        if agrees and not self._surprise:
            return
        self._surprises, self._follower.trace = self._surprises + 1, None
        if self._surprises >= _MOST_SURPRISES and not self.note:
            self.note = (
                f"Eager calls have disagreed with the compiled ones {_MOST_SURPRISES} times: "
                f"{self._surprise or 'its results differ'}. If a callback changes the loss, call "
                "optimizer.loss_changed() there."
            )
        if self._confirmed and not again.end.f <= self._confirmed.f:
            run.accept(self._confirmed)
        status, message, run.is_stale = Status[run.status], run.message, True
        run.oracle.grant(1)
        with suppress(OutOfBudget):
            session.refresh()
        if status in (Status.BUDGET, Status.STOPPED) and not driver.done:
            driver.set_status(status, message)


def evaluator_for(compile: bool) -> type[Evaluator]:
    """By the option."""
    return CompilingEvaluator if compile else Evaluator
