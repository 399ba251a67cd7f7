"""One call of a batch solver, from its checked options to its report."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..compiling.trace import Untraceable
from ..core import options
from ..core.optim.bounds import Bound
from ..core.report import RUNS_EAGERLY, warn
from ..core.vectors.capacity import room
from ..implicit.options import detached
from ..running.progress import is_wanted, shown_bar
from .goals import Goal
from .implicit import Attach
from .pilot import Pilot, check_independence, pilot
from .pool import Limits, rows_in_a_chunk
from .problem import Function, RowProblem
from .report import BatchReport
from .stages import Stages
from .unfitted import warn_of_unfitted

_RULES = {
    "tol": options.NON_NEGATIVE.or_none(),
    "max_evals": options.at_least(1),
    "max_time": options.POSITIVE.or_none(),
    "chunk_size": options.at_least(1).or_none(),
    "progress": options.FLAG.or_none(),
    "compile": options.FLAG,
}


class BatchOptions(NamedTuple):
    """The options that `minimize_batch` and `least_squares_batch` share."""

    tol: float | None
    max_evals: int
    max_time: float | None
    chunk_size: int | None
    progress: bool | None
    compile: bool

    def checked(self) -> BatchOptions:
        """The same values as built-in types. Raises if one of them is not allowed."""
        return BatchOptions(*(_RULES[k].check(k, value) for k, value in self._asdict().items()))


@dataclass
class BatchCall:
    """The user's arguments. `attach` is the last step, which gives the answers their gradients."""

    fun: Function
    start: Tensor
    args: Any
    lower: Bound
    upper: Bound
    options: BatchOptions
    attach: Attach

    def solve(self, goal: Goal) -> BatchReport:
        """If `fun` cannot be compiled, all rows begin again as plain code, with a warning."""
        deadline = time.monotonic() + (self.options.max_time or math.inf)
        try:
            report = self._attempt(goal, deadline, self.options.compile)
        except Untraceable as reason:
            report = replace(self._attempt(goal, deadline, False), compile_note=str(reason))
        if report.compile_note:
            warn(RUNS_EAGERLY.format("function", report.compile_note))
        return self._shaped(report)

    def _attempt(self, goal: Goal, deadline: float, compile: bool) -> BatchReport:
        """The report, with flat rows. An exception gets the progress so far as `batch_report`."""
        with goal.context(), torch.inference_mode(False), torch.no_grad():
            bounds = detached(self.lower), detached(self.upper)
            problem = RowProblem(self.fun, self.start, self.args, *bounds)
            report, loss = _blank_report(problem, goal.has_errors), partial(goal.loss, problem)
            with _bar(len(self.start), self.options.progress) as advance, problem.own_arithmetic():
                try:
                    if not len(self.start):
                        return self.attach(report, problem, loss, 1)
                    found = pilot(problem)
                    limits, careful = self._prepare(goal, problem, found, deadline)
                    tol = self.options.tol
                    stages = Stages(problem, careful, report, limits, tol, advance, compile)
                    if problem.constraint_count:
                        stages.solve_constrained(loss)
                    else:
                        goal.solve(stages)
                    if found.has_idle and time.monotonic() < deadline:
                        warn_of_unfitted(careful, loss, report.x, limits.chunk_size)
                    solved = replace(report, compile_note=stages.note)
                    return self.attach(solved, problem, loss, limits.chunk_size)
                except BaseException as error:
                    vars(error)["batch_report"] = self._shaped(report)
                    raise

    def _prepare(
        self, goal: Goal, problem: RowProblem, found: Pilot, deadline: float
    ) -> tuple[Limits, RowProblem]:
        """Test `fun` in a few calls. Returns the limits, and the problem for rows that fail."""
        goal.check(problem, found)
        unknowns = problem.start.shape[1]
        numbers = goal.numbers(found, unknowns) + problem.constraint_count * unknowns
        chunk_size = self.options.chunk_size or rows_in_a_chunk(problem, numbers)
        check_independence(problem, chunk_size, max(problem.eps, found.inner_eps))
        problem.eps = max(problem.eps, found.eps)
        limits = Limits(chunk_size, self.options.max_evals, deadline)
        return limits, problem.careful(found.inner_eps)

    def _shaped(self, report: BatchReport) -> BatchReport:
        """The report with its rows in the shape of `start`."""
        errors = None if report.stderr is None else report.stderr.view(self.start.shape)
        return replace(report, x=report.x.view(self.start.shape), stderr=errors)


def _blank_report(problem: RowProblem, has_errors: bool) -> BatchReport:
    """A report with flat rows that have not begun."""
    x = problem.first_points()
    unknown = x.new_full((len(x),), math.nan)
    calls, reasons = (torch.zeros_like(unknown, dtype=kind) for kind in (torch.long, torch.int8))
    errors = (torch.full_like(x, math.nan), _blank_covariance(x)) if has_errors else ()
    return BatchReport(x, unknown, unknown.clone(), calls, reasons, *errors)


def _blank_covariance(x: Tensor) -> Tensor | None:
    """Room for `BatchReport.covariance`, if that takes at most a quarter of the memory."""
    if (needed := x.nbytes * x.shape[1]) <= room(x.device) / 4:
        return x.new_full((*x.shape, x.shape[1]), math.nan)
    warn(
        f"report.covariance would take {needed:,} bytes, so it is None. stderr is as usual. Fit "
        "fewer rows at a time to get it."
    )
    return None


@contextmanager
def _bar(rows: int, progress: bool | None) -> Iterator[Callable[[int], object]]:
    """Gives a function that moves the progress bar on by some rows."""
    if not is_wanted(progress):
        yield lambda _: None
        return
    with shown_bar(rows, "row") as bar:
        yield bar.update
