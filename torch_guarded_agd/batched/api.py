"""`minimize_batch` and `least_squares_batch`."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..compiling.eager import eagerly
from ..compiling.trace import Untraceable
from ..core import options
from ..core.optim.bounds import Bound
from ..core.report import RUNS_EAGERLY
from ..core.vectors.capacity import room
from ..gauss_newton.robust import Robust
from ..implicit.options import detached, with_graph
from ..running.progress import is_wanted, shown_bar
from .constrained import ConstrainedRows
from .expansions import Expansions
from .implicit import attacher
from .marquardt import Fitting
from .pilot import Pilot, check_independence, pilot
from .pool import Limits, rows_in_a_chunk
from .problem import Function, RowProblem
from .report import BatchReport, RowConstraints
from .stages import Stages

_MAX_EVALS = 2000

_RULES = {
    "tol": options.NON_NEGATIVE.or_none(),
    "max_evals": options.at_least(1),
    "max_time": options.POSITIVE.or_none(),
    "chunk_size": options.at_least(1).or_none(),
    "progress": options.FLAG.or_none(),
    "compile": options.FLAG,
}


def minimize_batch(
    fun: Function,
    start: Tensor,
    args: Any = (),
    *,
    lower: Bound = None,
    upper: Bound = None,
    tol: float | None = None,
    max_evals: int = _MAX_EVALS,
    max_time: float | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    likelihood: bool = False,
    compile: bool = False,
    differentiable: bool = False,
) -> BatchReport:
    """Minimise many independent problems at once, each by its own BFGS.

    No row can spoil another, and with no constraints none ends above its start. If an exception or
    Ctrl-C ends the call, the rows' progress is in the exception's `batch_report`.

    Args:
        fun: `fun(x, *args)` gets some of the rows, and returns a loss for each. It may wrap
            that in `Constrained`, whose rows then take the steps of docs/constraints.md.
        start: A float32 or float64 tensor with a row for each problem, of up to 1,000
            unknowns in any shape. It is not changed.
        args: Tensors with a row for each problem. `fun` gets the rows that belong to its `x`.
        lower, upper: Bounds: a number, or a tensor or list that broadcasts to `start`.
        tol: A row converges when its gradient's norm is at most this. With None, it runs until
            its loss cannot fall by more than rounding.
        max_evals: The most evaluations of one row.
        max_time: Stop after this many seconds.
        chunk_size: The most rows that run at a time. The default suits the device.
        progress: Whether to draw a bar. None draws one on a terminal or in a notebook.
        likelihood: The loss is a negative log-likelihood, summed over a row's data. The report then
            has `stderr` and `covariance`, from the inverse of each Hessian.
        compile: Run `fun`, its derivatives and the steps as compiled code. That takes about half a
            minute once, and skips the side effects of `fun`. See docs/compiling.md.
        differentiable: `report.x` carries gradients to `args`, the bounds, and every other tensor
            that `fun` uses. See docs/differentiating.md.

    Example:
        >>> centres = torch.tensor([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
        >>> fun = lambda x, centre: (x - centre).cosh().sum(1)
        >>> report = minimize_batch(fun, torch.zeros(3, 2), (centres,))
        >>> report.x.round(decimals=2).tolist()
        [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]
    """
    tol, max_evals, max_time, chunk_size, progress, compile = _checked(
        tol, max_evals, max_time, chunk_size, progress, compile
    )
    deadline = time.monotonic() + (max_time or math.inf)
    options.FLAG.check("likelihood", likelihood)
    attach = attacher(differentiable, args=args, lower=lower, upper=upper)

    def loss(output: Tensor) -> Tensor:
        return output[:, 0]

    def run(compile: bool) -> BatchReport:
        with _batch(fun, start, args, lower, upper, progress, likelihood) as (problem, report, bar):
            if not len(start):
                return attach(report, problem, loss, 1)
            found, d = pilot(problem), problem.start.shape[1]
            if (outputs := found.outputs - _count(problem)) != 1:
                raise ValueError(
                    f"fun returned {outputs} real numbers for each row; it must return one "
                    "loss. Sum them, or use least_squares_batch if they are residuals."
                )
            if likelihood and _count(problem):
                raise ValueError(
                    "likelihood=True asks for standard errors, which are not given for rows that "
                    "are Constrained. Leave it out."
                )
            chunk = chunk_size or _chunk(problem, found.entries + 2 * d * (d + 10))
            limits = Limits(chunk, max_evals, deadline)
            stages = _stages(problem, found, report, limits, tol, bar, compile)
            if _count(problem):
                _solve_constrained(stages, loss)
            else:
                stages.minimize(likelihood)
            return attach(replace(report, compile_note=stages.note), problem, loss, chunk)

    return _shaped(_compiled_if_possible(run, compile), start)


def least_squares_batch(
    fun: Function,
    start: Tensor,
    args: Any = (),
    *,
    lower: Bound = None,
    upper: Bound = None,
    robust: str | None = None,
    robust_scale: float = 1.0,
    absolute_sigma: bool = False,
    tol: float | None = None,
    max_evals: int = _MAX_EVALS,
    max_time: float | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    compile: bool = False,
    differentiable: bool = False,
) -> BatchReport:
    """Fit many independent problems at once by Levenberg-Marquardt, with standard errors.

    A row's loss is the sum of its squared residuals, with no ½.

    Args:
        fun: `fun(x, *args)` gets some of the rows, and returns the residuals of each: real or
            complex, in any shape after the first axis. It may wrap them in `Constrained`.
        robust, robust_scale: As for `GuardedGaussNewton`.
        absolute_sigma: As for `covariance`.
        start, args, lower, upper, tol, max_evals, max_time, chunk_size, progress, compile: As for
            `minimize_batch`.
        differentiable: As there. A `robust_scale` that is a tensor gets a gradient too.

    Example:
        >>> t = torch.linspace(0, 2, 9)
        >>> signals = (-t / torch.tensor([[0.5], [3.0]])).exp()
        >>> fun = lambda x, signal: (-t / x).exp() - signal
        >>> report = least_squares_batch(fun, torch.ones(2, 1), (signals,))
        >>> report.x.round(decimals=3).tolist()
        [[0.5], [3.0]]
    """
    tol, max_evals, max_time, chunk_size, progress, compile = _checked(
        tol, max_evals, max_time, chunk_size, progress, compile
    )
    cost, deadline = Robust.checked(robust, robust_scale), time.monotonic() + (max_time or math.inf)
    options.FLAG.check("absolute_sigma", absolute_sigma)
    attach = attacher(
        differentiable, args=args, lower=lower, upper=upper, robust_scale=robust_scale
    )
    costs = cost._replace(scale=with_graph(robust_scale, cost.scale)).costs

    def run(compile: bool) -> BatchReport:
        batch = _batch(fun, start, args, lower, upper, progress, has_errors=True)
        with eagerly(), batch as (problem, report, bar):

            def loss(residuals: Tensor) -> Tensor:
                return costs(problem.squares(residuals)).sum(1)

            if not len(start):
                return attach(report, problem, loss, 1)
            found, d = pilot(problem), problem.start.shape[1]
            numbers = 2 * found.entries + 2 * d * found.outputs + 6 * d * d
            limits = Limits(chunk_size or _chunk(problem, numbers), max_evals, deadline)
            stages = _stages(problem, found, report, limits, tol, bar, compile)
            if _count(problem):
                _solve_constrained(stages, loss)
            else:
                stages.fit(Fitting(problem.start, cost, absolute_sigma))
            report = replace(report, compile_note=stages.note)
            return attach(report, problem, loss, limits.chunk_size)

    return _shaped(_compiled_if_possible(run, compile), start)


def _compiled_if_possible(run: Callable[[bool], BatchReport], compile: bool) -> BatchReport:
    try:
        report = run(compile)
    except Untraceable as reason:
        report = replace(run(False), compile_note=str(reason))
    if report.compile_note:
        warnings.warn(RUNS_EAGERLY.format("function", report.compile_note), stacklevel=3)
    return report


def _stages(
    problem: RowProblem,
    found: Pilot,
    report: BatchReport,
    limits: Limits,
    tol: float | None,
    advance: Callable[[int], object],
    compile: bool,
) -> Stages:
    check_independence(problem, limits.chunk_size, max(problem.eps, found.inner_eps))
    problem.eps = max(problem.eps, found.eps)
    return Stages(problem, problem.careful(found.inner_eps), report, limits, tol, advance, compile)


def _count(problem: RowProblem) -> int:
    """The constraints of one row."""
    return sum(problem.names.sizes) if problem.names else 0


def _chunk(problem: RowProblem, numbers: float) -> int:
    """For rows that hold so many `numbers`, apart from those of their constraints."""
    return rows_in_a_chunk(problem, numbers + _count(problem) * problem.start.shape[1])


def _solve_constrained(stages: Stages, loss: Callable[[Tensor], Tensor]) -> None:
    if stages.compile:
        raise Untraceable("Constrained rows need second derivatives, which are not compiled.")
    report, names = stages.report, stages.problem.names
    assert names
    own = RowConstraints.unknown(names, report.loss)
    vars(report).update(_constraints=own, stderr=None, covariance=None)  # An exception has it too.
    expansions = Expansions(stages.careful, loss)
    with eagerly():
        ConstrainedRows(expansions, report, own, stages.limits, stages.tol, stages.advance).solve()


def _checked(*values: Any) -> list[Any]:
    return [rule.check(key, v) for (key, rule), v in zip(_RULES.items(), values, strict=True)]


@contextmanager
def _batch(
    fun: Function,
    start: Tensor,
    args: Any,
    lower: Bound,
    upper: Bound,
    progress: bool | None,
    has_errors: bool,
) -> Iterator[tuple[RowProblem, BatchReport, Callable[[int], object]]]:
    """The problem, a report with flat rows that have not begun, and the bar's update."""
    with torch.inference_mode(False), torch.no_grad():
        problem = RowProblem(fun, start, args, detached(lower), detached(upper))
        x, unknown = problem.first_points(), problem.start.new_full((len(start),), math.nan)
        counts = [torch.zeros_like(unknown, dtype=kind) for kind in (torch.long, torch.int8)]
        errors = (torch.full_like(x, math.nan), _matrices(x)) if has_errors else ()
        report = BatchReport(x, unknown, unknown.clone(), counts[0], counts[1], *errors)
        with _bar(len(x), progress) as advance, problem.own_arithmetic():
            try:
                yield problem, report, advance
            except BaseException as error:
                vars(error)["batch_report"] = _shaped(report, start)
                raise


@contextmanager
def _bar(rows: int, progress: bool | None) -> Iterator[Callable[[int], object]]:
    if not is_wanted(progress):
        yield lambda _: None
        return
    with shown_bar(rows, "row") as bar:
        yield bar.update


def _matrices(x: Tensor) -> Tensor | None:
    """Room for `BatchReport.covariance`, if that takes a modest share of the memory."""
    if (needed := x.nbytes * x.shape[1]) <= room(x.device) / 4:
        return x.new_full((*x.shape, x.shape[1]), math.nan)
    warnings.warn(
        f"report.covariance would take {needed:,} bytes, so it is None. stderr is as usual. Fit "
        "fewer rows at a time to get it.",
        UserWarning,
        stacklevel=7,
    )
    return None


def _shaped(report: BatchReport, start: Tensor) -> BatchReport:
    errors = None if report.stderr is None else report.stderr.view(start.shape)
    return replace(report, x=report.x.view(start.shape), stderr=errors)
