"""The loop body that every optimizer shares."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..evaluation.evaluator import Closure, Evaluation
from ..evaluation.oracle import Oracle, OutOfBudget, Stuck
from ..evaluation.returned import loss_and_terms
from ..record import Record
from ..report import Report, Status, warn
from ..run import Method, Run
from ..stopping.endings import Ending, hidden_by_rounding, plain_ending
from ..stopping.monitor import Case, Monitor
from ..stopping.repeatability import Repeatability, may_draw_unseen, random_state
from ..stopping.unfitted import UNFITTED, unfitted
from ..vectors.point import Point
from .opening import begin_run

Start = Callable[[Run], Method]

FINAL = {status.name for status in {*Status} - {Status.RUNNING, Status.BUDGET, Status.STOPPED}}


@dataclass
class Setup(Record):
    """What a method was started with. If this changes, the method starts again.

    Attributes:
        layout: `FlatView.layout`, and whether there are bounds.
        options: `Plan.options`. Those that can change at any time, like `tol`, are left out.
    """

    layout: str
    options: dict[str, Any]

    def continues(self, earlier: Setup | None) -> bool:
        """Whether nothing has changed. Two releases may list different options."""
        if earlier is None or self.layout != earlier.layout:
            return False
        return self.options | earlier.options == earlier.options | self.options


@dataclass(eq=False)
class Driver(Record):
    """A run, its method and its monitor: all the state that an optimizer has.

    Attributes:
        setup: That of `method`; None if an exception may have left `method` half updated.
        phase: "move", "review" or "stuck" within an iteration, "idle" between two.
        ending: The ending in sight, while the method tries to escape it.
        may_be_random: The closure drew random numbers and has not been tested yet.
    """

    setup: Setup | None
    run: Run
    method: Method
    monitor: Monitor
    repeatability: Repeatability
    phase: str = "idle"
    ending: Ending | None = None
    may_be_random: bool = False

    @property
    def done(self) -> bool:
        """Whether more iterations would achieve nothing."""
        return self.run.status in FINAL and not self.run.is_stale

    @classmethod
    def begin(cls, oracle: Oracle, setup: Setup, start: Start) -> tuple[Driver, Evaluation]:
        """Start a run where the parameters stand."""
        space = oracle.space
        before = random_state(space.device)
        run, call = begin_run(oracle)
        drew = not all(map(torch.equal, before, random_state(space.device)))
        drew |= may_draw_unseen(loss_and_terms(oracle.traced(run.best) or call.returned)[0])
        driver = cls(setup, run, start(run), Monitor.start(run), Repeatability())
        driver.may_be_random = space.ranks.any(drew, space.device)
        return driver, call

    def reopen(self, oracle: Oracle, setup: Setup, start: Start) -> tuple[Evaluation, bool]:
        """Evaluate where the parameters stand, and start over from there if anything changed.

        Returns that evaluation, and whether the loss has changed while all else has not.
        """
        run = self.run
        run.attach(oracle)
        point, drifts, call = oracle.open(*[run.best] * setup.continues(self.setup))
        reshaped = not drifts or run.space.ranks.any(call.reached != run.reached, run.space.device)
        same_bounds = not reshaped and run.bounds.equals(oracle.bounds, run.space)
        if same_bounds and not run.is_stale and self.repeatability.is_unchanged(run, drifts[0]):
            run.best.terms = point.terms
        else:
            self.setup, run.bounds, run.reached = None, oracle.bounds, call.reached
            self.start_over(point, start if reshaped else self.method.resumed)
        self.setup = setup
        return call, run.best is point and same_bounds and drifts[0].length == 0

    def start_over(self, point: Point, start: Start) -> None:
        """Take `point` for the first of a new objective."""
        run = self.run
        run.rounding, run.measured_norm = run.oracle.first_sight(point), -1.0
        run.best, run.lowest, run.is_stale = point, point.f, False
        run.findings["lowest_curvature"] = None
        self.method = start(run)
        self._revive()

    def prepare(self, tol: float | None) -> None:
        """Take up the current `tol`, and end at once if the best point already meets it."""
        run = self.run
        if tol != run.tol:
            if self.done or self.ending:
                self.method = self.method.resumed(run)
                self._revive()
            run.tol = tol
        if self.done:
            return
        self.set_status(Status.RUNNING, "")
        if self.may_be_random:
            self.repeatability.test(run, run.best)
            self.may_be_random = False
        if self.phase == "idle" and self.ending is None and not self.method.SAMPLES:
            self._approach(plain_ending(run, self.method))

    def begin_iteration(self) -> None:
        """Begin an iteration, or go on with one that was interrupted."""
        run = self.run
        if self.phase == "idle":
            run.events, run.anchor, self.phase = [], None, "move"
        if run.oracle.max_step < math.inf:
            run.anchor = run.best.x if run.anchor is None else run.anchor
            run.oracle.tether(run.anchor)

    def iterate(self) -> None:
        """One iteration: the method moves, then the monitor reviews."""
        run = self.run
        self.begin_iteration()
        if self.phase == "move":
            self.phase = run.oracle.with_few_failures(self._move)
            run.oracle.settle()
        if self.phase != "idle" and (self.phase == "stuck" or not self.method.SAMPLES):
            self._review(stuck=self.phase == "stuck")
            run.oracle.settle()
        run.iterations, self.phase = run.iterations + 1, "idle"
        self.repeatability.warn_if_constant(run)
        if self.done:
            self._conclude()

    def set_status(self, status: Status, message: str) -> None:
        """Say where the run stands."""
        self.run.status, self.run.message = status.name, message

    def budget_message(self, budget: str) -> str:
        """For a run that `minimize` has cut short. `budget` names what is spent."""
        return self.monitor.budget_message(self.run, budget)

    @property
    def gradient(self) -> Tensor:
        """What `.grad` shows."""
        return self.run.best.g

    def report(self, compile_note: str) -> Report:
        """Where the run stands, for the user."""
        return self.run.report(compile_note)

    def _conclude(self) -> None:
        """Say if a parameter was never fitted, and make the closure's last call at the result."""
        run = self.run
        with suppress(OutOfBudget):
            if not self.repeatability.random and (name := unfitted(run)):
                run.message = f"{UNFITTED.format(name)} With it held: {run.message}"
                warn(UNFITTED.format(name), RuntimeWarning)
            run.oracle.return_to(run.best)
        run.oracle.settle()

    def _move(self) -> str:
        if self.ending:
            return self._escape(self.ending)
        if not (self.run.best.grad_norm or self.method.SAMPLES):
            return "stuck"
        try:
            self.method.iterate(self.run)
        except Stuck:
            return "stuck"
        return "review"

    def _review(self, stuck: bool) -> None:
        run, method = self.run, self.method
        ruling = self.monitor.review(Case(run, method, stuck, self.repeatability))
        self._approach(ruling.ending)
        if ruling.moved == "down":
            self.method = method.overtaken(run)
        elif ruling.moved == "back":
            self.method = method.resumed(run)

    def _escape(self, ending: Ending) -> str:
        run, method = self.run, self.method
        try:
            has_left = self.monitor.leaves_bounds(run, method.step_size, ending)
            escaped = has_left or method.escape(run)
        except Stuck:
            escaped = False
        if escaped:
            self.method = method.resumed(run)
            self._revive()
            return "review"
        if escaped is not None:
            if ending.status == Status.CONVERGED.name and (doubt := method.doubt(run)):
                ending = hidden_by_rounding(run, doubt)
            self.set_status(Status[ending.status], ending.message)
        return "idle"

    def _approach(self, ending: Ending | None) -> None:
        if ending is None:
            return
        if ending.status == Status.STALLED.name:
            ending.message = f"{ending.message} {self.method.caveat}".strip()
        may_escape = self.method.escapes or self.run.best.active
        if may_escape and ending.status != Status.UNBOUNDED.name:
            self.ending = ending
        else:
            self.set_status(Status[ending.status], ending.message)

    def _revive(self) -> None:
        self.monitor, self.phase, self.ending = Monitor.start(self.run), "idle", None
        self.set_status(Status.RUNNING, "")


class Steering:
    """What may stand between a step's closure and its driver. The package `constraints` has one."""

    def wrapped(self, closure: Closure) -> Closure:
        """The closure that the core sees."""
        return closure

    def before(self, driver: Driver | None, start: Start, rank: int) -> None:
        """Called before the step's first call."""

    def after(self, driver: Driver, start: Start, call: Evaluation) -> tuple[Driver, Any]:
        """Called after the first call. Returns the driver from now on, and what `step` returns."""
        return driver, call.returned
