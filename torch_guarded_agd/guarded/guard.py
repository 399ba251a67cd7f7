"""The guard: cheap steps for as long as they pay, and the paper's round when they do not."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..core.evaluation.oracle import Stuck
from ..core.record import Record
from ..core.run import Method, Run
from ..core.vectors.point import Secant
from ..paper.round import Round
from .ledger import Ledger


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


@dataclass(eq=False)
class Guard(Method):
    """An iteration is one cheap step, or one AGD step of an audit.

    Attributes:
        audits_due: Audits to run before the cheap steps resume: one for each unpaid window in a
            row. So steps that never pay get a smaller and smaller share of the calls.
    """

    cheap: CheapSteps
    ledger: Ledger
    memory: str
    audit: Round | None = None
    audits_due: int = 0

    def iterate(self, run: Run) -> None:
        if self.audit is None:
            self._cheap_step(run)
        else:
            with _counting(run, run, "audit_evaluations"):
                self._audit_step(run, self.audit)

    def resumed(self, run: Run) -> Guard:
        ledger = Ledger.start(run, self.ledger.L, self.ledger.M)
        return Guard(self.cheap.resumed(run), ledger, self.memory)

    def promise(self, run: Run) -> float:
        just_ordered = self.audit is not None and "audit" not in run.events
        return 0.0 if just_ordered else super().promise(run)  # The run may simply be over.

    @property
    def step_size(self) -> float:
        return self.cheap.step_size

    @property
    def patience(self) -> float:
        # A window's worth, so that a run is never called stalled before an audit has had its turn.
        return 2 * self.ledger.length + (self.audit.patience if self.audit else 0.0)

    def _cheap_step(self, run: Run) -> None:
        ledger = self.ledger
        try:
            with _counting(run, ledger, "calls"):
                step, stuck = self.cheap.step(run), False
        except Stuck:
            step, stuck = None, True
        if step is not None:
            ledger.observe(step)
        if stuck or ledger.window_is_unpaid(run, self.step_size):
            self.cheap = self.cheap.resumed(run)  # Frees its vectors for the audit's.
            self.audits_due = max(ledger.unpaid_windows, 1)
            self._order_audit(run)

    def _audit_step(self, run: Run, audit: Round) -> None:
        run.note("audit")
        result, ledger = audit.advance(run), self.ledger
        if result is None:
            return
        if ledger.L < audit.L1 < math.inf:  # The round was cut short, and has proved nothing yet.
            ledger.L = audit.L1
            self.audit = ledger.order_audit(run, self.step_size, self.memory)
            return
        ledger.close_audit(run, result)
        self.cheap, self.audit = self.cheap.resumed(run), None
        if run.best.x is audit.agd.path.f_hat.centre.x:
            raise Stuck
        if self.audits_due:
            self._order_audit(run)

    def _order_audit(self, run: Run) -> None:
        self.audit = self.ledger.order_audit(run, self.step_size, self.memory)
        self.audits_due, run.audits = self.audits_due - 1, run.audits + 1


@contextmanager
def _counting(run: Run, owner: Record, counter: str) -> Iterator[None]:
    """Add the closure calls made inside to a field of `owner`, even if an exception ends them."""
    before = run.tally.calls
    try:
        yield
    finally:
        setattr(owner, counter, getattr(owner, counter) + run.tally.calls - before)
