"""One step under torch's limits, and the option that ended it."""

from __future__ import annotations

import math

from ..core.evaluation.oracle import OutOfBudget
from ..core.optim.session import Session
from ..core.report import Status
from ..core.run import Run
from ..core.vectors.point import Point
from .options import Options

_PATIENCE = 10
"""So many iterations in a row must be within `tolerance_change`. torch stops after one, which often
ends a run that only had a short step."""


def take_step(session: Session, options: Options, short: int) -> int:
    """Iterate until an option ends the step or the run ends.

    `short` counts the latest iterations that were within `tolerance_change`. Returns its new value.
    """
    driver, run, iterations = session.driver, session.run, 0
    while not driver.done:
        if iterations >= options.max_iter:
            driver.set_status(Status.RUNNING, f"The step ended at max_iter={options.max_iter:g}.")
            break
        before = run.best
        try:
            session.iterate()
        except OutOfBudget:
            driver.set_status(Status.BUDGET, f"The step ended at max_eval={options.max_eval:g}.")
            break
        iterations += 1
        if not _is_short(run, before, options.tolerance_change):
            short = 0
        elif "audit" not in run.events:
            short += 1
        if short >= _PATIENCE and not driver.done:
            driver.set_status(
                Status.STOPPED,
                f"The step ended at tolerance_change={options.tolerance_change:g}: {short} "
                "iterations in a row changed the loss or the parameters by less.",
            )
            break
    return short


def _is_short(run: Run, before: Point, tolerance: float) -> bool:
    fall = before.f - run.best.f
    if tolerance <= 0 or abs(fall) < tolerance:
        return tolerance > 0
    # A larger fall than this takes a longer step, so the device need not be read.
    most = 2 * before.grad_norm * tolerance * math.sqrt(run.space.dimension)
    return fall <= most and not run.space.any((run.best.x - before.x).abs() > tolerance)
