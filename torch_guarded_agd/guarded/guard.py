"""The guard: cheap steps for as long as they pay, and the paper's round when they do not."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.oracle import Stuck
from ..core.point import Secant
from ..core.record import Record
from ..core.run import Method, Run
from .ledger import Ledger
from .round import Round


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
    """An iteration is one cheap step, or one AGD step of an audit."""

    cheap: CheapSteps
    ledger: Ledger
    memory: str
    audit: Round | None = None

    def iterate(self, run: Run) -> None:
        if self.audit is None:
            self._cheap_step(run)
            return
        calls = run.tally.calls
        try:
            self._audit_step(run, self.audit)
        finally:
            run.audit_evaluations += run.tally.calls - calls

    def resumed(self, run: Run) -> Guard:
        ledger = Ledger.start(run, self.ledger.L, self.ledger.M)
        return Guard(self.cheap.resumed(run), ledger, self.memory)

    @property
    def step_size(self) -> float:
        return self.cheap.step_size

    @property
    def patience(self) -> float:
        return self.audit.patience if self.audit else 0.0

    def _cheap_step(self, run: Run) -> None:
        try:
            step, stuck = self.cheap.step(run), False
        except Stuck:
            step, stuck = None, True
        if step is not None:
            self.ledger.observe(step)
        if stuck or self.ledger.in_default(run):
            self.cheap = self.cheap.resumed(run)  # Frees its vectors for the audit's.
            self.audit = self.ledger.order_audit(run, self.step_size, self.memory)
            run.audits += 1

    def _audit_step(self, run: Run, audit: Round) -> None:
        run.note("audit")
        result = audit.advance(run)
        if result is None:
            return
        rough, fruitless = audit.L1 > self.ledger.L, run.best.x is audit.agd.path.f_hat.centre.x
        self.ledger.close_audit(run, audit, result)
        if rough:  # The round was cut short, so it has proved nothing yet.
            self.audit = self.ledger.order_audit(run, self.step_size, self.memory)
            return
        self.cheap, self.audit = self.cheap.resumed(run), None
        if fruitless:
            raise Stuck
