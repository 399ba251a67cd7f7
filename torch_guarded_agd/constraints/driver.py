"""The driver of a constrained run: Jacobian steps while they pay, and else rounds of a penalty.

In a round the usual driver does the work. Its endings are those of the penalised loss, so they are
held back until the constraints have been judged too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.evaluation.evaluator import Evaluation
from ..core.evaluation.oracle import Oracle, Stuck
from ..core.formulas import ULPS
from ..core.optim.driver import FINAL, Driver, Setup, Start
from ..core.report import Report, Status
from ..core.stopping.endings import Ending
from ..core.vectors.point import Point
from ..gauss_newton.workspace import Workspace
from ..geometry.layers import is_network
from . import endings
from .jacobian_steps import JacobianSteps, host_double
from .judging import Judge, NextRound
from .merit import LOSS, Latest, Merit, users_loss, users_terms, worst_of
from .returned import Names
from .rounds import Gauge, PenaltyRounds

_OWN_PHASE = "constraints"
"""`Driver.phase` during a Jacobian step, and at the end of a round."""


@dataclass(eq=False, kw_only=True)
class ConstrainedDriver(Driver):
    """It has either `steps` or `rounds`.

    Attributes:
        names, rank, counts: This rank's constraints, and how many each rank has.
        multipliers: The latest estimate of the rounds, for all ranks.
        inner: The ending of a round, until that has been judged.
    """

    ON_HOST = ("multipliers",)

    names: Names
    rank: int = 0
    counts: list[int]
    multipliers: Tensor
    steps: JacobianSteps | None = None
    rounds: PenaltyRounds | None = None
    inner: Ending | None = None

    def lend(self, merit: Merit, start: Start, rank: int) -> None:
        """Take what belongs to one `step` and is not saved, and set the penalty in the `merit`."""
        self._merit, self._start, self.rank = merit, start, rank
        self._set_penalty(self.rounds)

    def knows(self, latest: Latest) -> bool:
        """Whether these are the same constraints. A saved state may be from another rank."""
        if len(self.counts) == 1:
            return latest.names == self.names
        is_alike = replace(latest.names, shapes=self.names.shapes) == self.names
        return is_alike and len(latest.c) == sum(self.counts[self.rank : self.rank + 1])

    def begin_anew(self) -> None:
        """Start with the constraints of the latest call, whose loss has no penalty in it."""
        run, latest = self.run, self._latest()
        self.names, self.counts = latest.names, self._workspace().counts(len(latest.c))
        self.multipliers = torch.zeros(sum(self.counts), dtype=torch.float64, device="cpu")
        self.steps = self.rounds = None
        if len(self.counts) == 1 and len(latest.c) and not is_network(run.space.shapes):
            self._begin_steps()
        else:
            self._begin_rounds()

    def reopen(self, oracle: Oracle, setup: Setup, start: Start) -> tuple[Evaluation, bool]:
        before, was_infeasible = self.run.best, self.run.status == Status.INFEASIBLE.name
        call, has_new_data = super().reopen(oracle, setup, start)
        run, ranks = self.run, oracle.space.ranks
        if (latest := self._merit.latest) is None:  # The closure has no constraints any more.
            return call, has_new_data
        is_new = not self.knows(latest) or len(self.counts) != ranks.size
        if ranks.any(is_new, oracle.space.device):
            self.begin_anew()
            self.start_over(oracle.evaluate(run.best.x) if ranks.size > 1 else run.best, start)
            return call, has_new_data
        self.names = latest.names
        if self.steps:
            self.steps.forget_matrices()
            c, eps = host_double(latest.c), max(run.rounding.eps, self.names.eps)
            if run.best is before and torch.allclose(c, self.steps.c, ULPS * eps, 0):
                return call, has_new_data
            self.start_over(run.best, self.method.resumed)
            self.multipliers = self.steps.multipliers * (not was_infeasible)
            self._begin_steps(self.steps)
        elif run.best is not before and self.rounds:
            self.rounds = replace(self.rounds, gauge=None, stalls=0, has_jumped=False)
            if was_infeasible or self.rounds.is_spent:
                self.begin_anew()
                run.is_stale = True  # Its value has the old penalty in it.
        return call, has_new_data

    def start_over(self, point: Point, start: Start) -> None:
        super().start_over(point, start)
        if self.rounds:
            self.rounds.last_f = point.f

    def iterate(self) -> None:
        run = self.run
        if self.rounds and not self._ends_round(self.rounds):
            super().iterate()
            self.rounds.note(run.best)
            return
        self.begin_iteration()
        self.phase = _OWN_PHASE
        ending = self._jacobian_step() if self.steps else self._end_round()
        run.iterations, self.phase = run.iterations + 1, "idle"
        if ending:
            run.status, run.message, self.inner = ending.status, ending.message, None
            self._conclude()

    def set_status(self, status: Status, message: str) -> None:
        if status.name in FINAL:
            self.inner = Ending(status.name, message) if self.rounds else None
        else:
            super().set_status(status, message)

    def budget_message(self, budget: str) -> str:
        return f"All {budget} are spent. Call minimize again to go on."

    @property
    def gradient(self) -> Tensor:
        return self.steps.gradient if self.steps else self.run.best.g

    def report(self, compile_note: str) -> Report:
        report, best = super().report(compile_note), self.run.best
        multipliers = self._own(self.steps.multipliers if self.steps else self.multipliers)
        report = replace(report, multipliers=self.names.shaped(multipliers, best.x.device))
        if self.run.is_stale or not (terms := best.terms) or LOSS not in terms:
            return replace(report, violation=math.nan)
        (violation, rank, entry), message = worst_of(terms), report.message
        if report.status not in (Status.CONVERGED, Status.RUNNING):
            name = (
                f", in {self.names.of_entries([entry])}" if violation and rank == self.rank else ""
            )
            message += f" The largest violation of a constraint is {violation:.3g}{name}."
        return replace(
            report,
            message=message,
            loss=users_loss(best),
            grad_norm=self.steps.grad_norm if self.steps else report.grad_norm,
            terms=users_terms(terms),
            violation=violation,
        )

    def _revive(self) -> None:
        super()._revive()
        self.inner = None

    def _ends_round(self, rounds: PenaltyRounds) -> bool:
        is_due = self.phase == "idle" and sum(self.counts) > 0 and rounds.is_due(self.run.best)
        return is_due or self.inner is not None or self.phase == _OWN_PHASE

    def _begin_steps(self, earlier: JacobianSteps | None = None) -> None:
        best, c = self.run.best, host_double(self._latest().c)
        known = earlier.derivatives if earlier else None
        self.steps = JacobianSteps(self.multipliers, c, best.g, best.grad_norm, known)
        self.steps.forget_matrices()
        self._set_penalty(None)

    def _begin_rounds(self) -> None:
        x, marks = self.run.best.x, self.names.equalities(torch.device("cpu"))
        equalities = self._gathered(marks.double()) > 0.5
        self.rounds = PenaltyRounds(self.multipliers, 0 * self.multipliers, equalities, x, x.abs())
        self.steps = None
        self._set_penalty(self.rounds)

    def _jacobian_step(self) -> Ending | None:
        assert self.steps
        try:
            return self.steps.step(self.run, self._merit)
        except Stuck:
            course = self.steps.course
            is_near = course is None or bool(course.excess * self.run.rounding.eps ** (1 / 3) < 1)
            self.multipliers = self.steps.multipliers * is_near
            self.run.findings["jacobian_note"] = ""
            self._begin_rounds()
            if course and self.rounds:  # These sizes are better guesses than the entries' own.
                used = (course.reach / course.sizes).max()
                self.rounds.reach = self.run.space.upload(course.sizes[0] * used)
            return None

    def _end_round(self) -> Ending | None:
        run, rounds, inner = self.run, self.rounds, self.inner
        assert rounds
        if inner and not sum(self.counts):
            return inner
        if endings.PLAIN not in (note := run.findings.get("jacobian_note", "")):
            run.findings["jacobian_note"] = f"{note} {endings.PLAIN}".strip()
        run.oracle.expect_graphs(True)
        try:
            if rounds.gauge is None:
                c = self._values(run.best)
                rounds.gauge = Gauge(c, torch.zeros_like(c))
            multipliers = rounds.standing(rounds.gauge.c).multipliers
            if inner or not rounds.growth:
                rounds.measure(run, multipliers, self._values)
        finally:
            run.oracle.expect_graphs(False)

        def infeasible(*masks: Tensor) -> Ending:
            return endings.infeasible(self._merit, *map(self._own, masks))

        eps = max(run.rounding.loss_eps, self.names.eps)
        judge = Judge(run, rounds, rounds.gauge, eps, self.repeatability.random, infeasible)
        if isinstance(outcome := judge.after(inner), NextRound):
            return self._begin_round(*outcome)
        self.multipliers = multipliers
        return outcome

    def _begin_round(self, rounds: PenaltyRounds, x: Tensor, restarts: bool) -> Ending | None:
        run, is_begun = self.run, False
        try:
            self._set_penalty(rounds)
            run.oracle.settle()  # What it remembers has the old penalty in it.
            if not (is_begun := (point := run.oracle.evaluate(x)).ok):
                failure = Ending(Status.STALLED.name, f"Then {run.tally.failure}.")
                return endings.not_met(run, False, failure)
        finally:
            if not is_begun:
                self._set_penalty(self.rounds)
                run.oracle.settle()
        self.rounds, self.multipliers = rounds, rounds.multipliers
        self.start_over(point, self._start if restarts else self.method.resumed)
        self.prepare(run.tol)
        return None

    def _set_penalty(self, rounds: PenaltyRounds | None) -> None:
        if rounds:
            vectors = [rounds.multipliers, rounds.weights, rounds.equalities]
        else:
            vectors = [0 * self.multipliers] * 2 + [self.names.equalities(torch.device("cpu"))]
        multipliers, weights, equalities = map(self._own, vectors)
        self._merit.set(multipliers, weights, equalities, self.run.best.x)

    def _values(self, point: Point) -> Tensor:
        """All ranks' constraints."""
        self.run.oracle.traced(point)
        return self._gathered(host_double(self._latest().c))

    def _latest(self) -> Latest:
        if self._merit.latest is None:
            failure = self.run.tally.failure
            raise RuntimeError(f"The closure has failed where it worked before: {failure}.")
        return self._merit.latest

    def _gathered(self, own: Tensor) -> Tensor:
        workspace = self._workspace()
        return workspace.stacked(workspace.take(own)).cpu() * workspace.ranks.size**0.5

    def _own(self, vector: Tensor) -> Tensor:
        first = sum(self.counts[: self.rank])
        return vector[first : first + sum(self.counts[self.rank : self.rank + 1])]

    def _workspace(self) -> Workspace:
        return Workspace.near(self.run.space.device, 0, self.run.space.ranks)
