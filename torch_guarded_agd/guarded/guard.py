"""The guard: cheap steps while they pay, and the paper's round beside them if they do not."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ..core.evaluation.oracle import Stuck
from ..core.record import Record
from ..core.run import Method, Run
from ..core.vectors.point import Secant
from .audit import Audit
from .ledger import Ledger

_Result = TypeVar("_Result")

_BEHIND = 1 / 19
"""An audit's calls for each call of the cheap steps, while it is behind them: 5% of all."""

_AHEAD = 9
"""An audit's calls for each call of the cheap steps, while it is ahead of them: 90% of all."""

_STEP = 2
"""The calls that an audit must have earned before it takes a step."""

_HEAD_START = 0.5
"""After an audit that ended ahead, the next may spend this share of its calls at once. AGD starts
slowly, so it would otherwise have to come from behind each time."""


class CheapSteps(Record):
    """Any heuristic at all. The guarantee asks only that a step make boundedly many calls."""

    def step(self, run: Run) -> Secant | None:
        """Take a step under the rules of `Method.iterate`; return it, if it shows anything."""
        raise NotImplementedError

    def resumed(self, run: Run) -> CheapSteps:
        """These steps afresh from `run.best`, with what they have learned of the curvature."""
        raise NotImplementedError

    @property
    def step_size(self) -> float:
        """A step size along the gradient that these steps would trust."""
        raise NotImplementedError

    @property
    def has_failed(self) -> bool:
        """Whether the last step found nothing, so that the run may be over."""
        return False

    @property
    def follows_geometry(self) -> bool:
        """See `Method.follows_geometry`."""
        return False

    @property
    def ends_by_itself(self) -> bool:
        """Whether these steps will come to a `conclusion`, so that no check is needed yet."""
        return False

    def conclusion(self, run: Run) -> str:
        """See `Method.conclusion`."""
        return ""

    @property
    def escapes(self) -> bool:
        """See `Method.escapes`."""
        return False

    def escape(self, run: Run) -> bool:
        """See `Method.escape`."""
        return False

    def doubt(self, run: Run) -> str:
        """See `Method.doubt`."""
        return ""


@dataclass(eq=False)
class Guard(Method):
    """An iteration is one cheap step, or one AGD step of an audit.

    Attributes:
        credit: The calls that audits have earned and not spent.
        spent: The calls of this iteration so far. A `step`'s opening call is none of them.
    """

    cheap: CheapSteps
    ledger: Ledger
    memory: str
    audit: Audit | None = None
    credit: float = 0.0
    spent: int = 0

    def iterate(self, run: Run) -> None:
        if self.audit is not None and self.credit >= _STEP:
            self._audit_step(run, self.audit)
        else:
            self._cheap_step(run)

    def resumed(self, run: Run) -> Guard:
        return Guard(self.cheap.resumed(run), Ledger.start(run, self.ledger.L), self.memory)

    def overtaken(self, run: Run) -> Guard:
        """The cheap steps have missed a way down, so they are audited. The ledger carries on."""
        self.cheap = self.cheap.resumed(run)
        self.ledger.enter_fall(run)
        self._order_audit(run)
        return self

    def conclusion(self, run: Run) -> str:
        return self.cheap.conclusion(run)

    @property
    def escapes(self) -> bool:
        return self.cheap.escapes

    def escape(self, run: Run) -> bool | None:
        return self.cheap.escape(run)

    def doubt(self, run: Run) -> str:
        return self.cheap.doubt(run)

    def promise(self, run: Run) -> float:
        if self.cheap.has_failed:
            return 0.0
        return math.inf if self.cheap.ends_by_itself else super().promise(run)

    @property
    def step_size(self) -> float:
        return self.cheap.step_size

    @property
    def follows_geometry(self) -> bool:
        return self.cheap.follows_geometry

    @property
    def takes_help(self) -> bool:
        return True

    @property
    def patience(self) -> float:
        # So that a run is never called stalled before an audit has had its turn.
        return 2 * _STEP / _BEHIND

    def _counted(self, run: Run, step: Callable[[Run], _Result], finding: str = "") -> _Result:
        """Take a step. Its calls at new points count, even if it is interrupted."""
        before = run.tally.calls - run.oracle.graph_calls
        try:
            return step(run)
        finally:
            self.spent += (calls := run.tally.calls - run.oracle.graph_calls - before)
            if finding:
                run.count(finding, calls)

    def _cheap_step(self, run: Run) -> None:
        try:
            step, stuck = self._counted(run, self.cheap.step), False
        except Stuck:
            step, stuck = None, True
        ledger, calls, self.spent = self.ledger, max(self.spent, 1), 0
        ledger.enter_step(calls, step)
        fall, ahead = ledger.enter_fall(run), False
        if self.audit is not None:
            self.audit.enter_cheap_step(calls, fall)
            ahead = self.audit.is_ahead(run)
            self.credit += calls * (_AHEAD if ahead else _BEHIND)
        if stuck:
            self._order_audit(run)
            has_hope, self.credit = ahead or self.credit >= 2 * _STEP, self.credit + _STEP
            if not has_hope:
                raise Stuck
        elif ledger.is_due and not ahead:
            self._settle(run)

    def _settle(self, run: Run) -> None:
        """A window that pays late ends its audit."""
        self.ledger.set_first_terms(self.step_size)
        if self.ledger.is_paid:
            self.ledger.close_paid(run)
            self.audit, self.credit = None, min(self.credit, 0.0)
        else:
            self._order_audit(run)

    def _order_audit(self, run: Run) -> None:
        if self.audit is None:
            self.ledger.set_first_terms(self.step_size)
            self.audit = Audit.start(run, self.ledger, self.memory)

    def _audit_step(self, run: Run, audit: Audit) -> None:
        run.note("audit")
        result = self._counted(run, audit.advance, "audit_evaluations")
        run.count("audits", audit.calls == 0)
        audit.calls, self.credit, self.spent = audit.calls + self.spent, self.credit - self.spent, 0
        self.ledger.L = max(self.ledger.L, audit.round.L1)
        if self.ledger.enter_fall(run):
            self.cheap = self.cheap.resumed(run)
        if result is not None:
            self.ledger.close_audit(run, result, audit.round.agd.verdict)
            head_start = _HEAD_START * audit.calls if audit.is_ahead(run) else 0.0
            self.audit, self.credit = None, min(self.credit, 0.0) + head_start
