"""One step under torch's limits, and the option that ended it."""

from __future__ import annotations

import math
from typing import Any

from ..core.evaluation.oracle import OutOfBudget
from ..core.optim.session import Session
from ..core.report import Status
from ..core.run import Run
from ..core.vectors.point import Point
from .options import Options

_PATIENCE = 10
"""So many iterations in a row must be within `tolerance_change`. torch stops after one, which often
ends a run that only had a short step."""

_FIRST_CALLS = 25
"""A step that must move may make so many calls. It is the default max_eval."""


def take_step(session: Session, options: Options, state: dict[str, Any]) -> Point:
    """Iterate until an option ends the step or the run ends. Returns where its last move began.

    `state["short_steps"]` counts the latest iterations that were within `tolerance_change`.
    """
    driver, run, last = session.driver, session.run, session.run.iterations + options.max_iter
    previous = run.best
    while not driver.done:
        if not options.lr:
            driver.set_status(Status.STOPPED, "The step ended at once, since lr=0.")
            break
        if run.iterations >= last:
            driver.set_status(Status.RUNNING, f"The step ended at max_iter={options.max_iter:g}.")
            break
        before = run.best
        try:
            session.iterate()
        except OutOfBudget:
            if session.must_move and run.tally.calls < _FIRST_CALLS:
                run.oracle.grant(1)
                continue
            driver.set_status(Status.BUDGET, f"The step ended at max_eval={options.max_eval:g}.")
            break
        previous = previous if run.best is before else before
        if not _is_short(run, before, options.tolerance_change):
            state["short_steps"] = 0
        elif "audit" not in run.events:
            state["short_steps"] += 1
        if (short := state["short_steps"]) >= _PATIENCE and not driver.done:
            driver.set_status(
                Status.STOPPED,
                f"The step ended at tolerance_change={options.tolerance_change:g}: {short} "
                "iterations in a row changed the loss or the parameters by less.",
            )
            break
    return previous


def _is_short(run: Run, before: Point, tolerance: float) -> bool:
    fall = before.f - run.best.f
    if tolerance <= 0 or abs(fall) < tolerance:
        return tolerance > 0
    # A larger fall than this takes a longer step, so the device need not be read.
    most = 2 * before.grad_norm * tolerance * math.sqrt(run.space.dimension)
    return fall <= most and not run.space.any((run.best.x - before.x).abs() > tolerance)
