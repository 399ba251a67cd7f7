"""Which solver gets which rows. Most rows end in the first and fastest, and the rest go on."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..compiling.eager import eagerly
from ..compiling.trace import Untraceable
from ..core.evaluation.precision import exact_convolutions
from ..core.formulas import MARGIN
from .constrained import ConstrainedRows
from .errors import forget_errors, measure_likelihood
from .expansions import Expansions
from .fused import Fused
from .marquardt import Fitting, RowMarquardt
from .orthogonal import OrthogonalMarquardt
from .pool import Limits, Solver, solve
from .problem import Loss, RowProblem
from .quasi_newton import BFGS
from .report import BatchReport, Reason, RowConstraints

_FIRST_TURN = 25
"""The calls for which a fit uses JᵀJ. Nearly all easy rows end within them."""

_TURN = (40, 5)
"""The next turn lasts 40 calls plus 5 for each unknown. Those after it double."""

_NUDGE = 0.1
"""A second start moves each undetermined entry by up to this share."""

_AT_THE_ANSWER = (Reason.ROUNDING, Reason.BEYOND_TOL)
_AT_A_MINIMUM = (*_AT_THE_ANSWER, Reason.TOL, Reason.NOISE)


@dataclass
class Stages:
    """Runs a batch's solvers in turn. `careful` is the problem for the rows that have failed.

    A set of rows is a mask. With `compile`, a stage may raise `Untraceable`, and the batch must
    then begin again. If the steps become eager without that, `note` says why.
    """

    problem: RowProblem
    careful: RowProblem
    report: BatchReport
    limits: Limits
    tol: float | None
    advance: Callable[[int], object]
    compile: bool
    note: str = ""

    def minimize(self, loss: Loss, likelihood: bool) -> None:
        """BFGS, and again with care for a NaN slope, or for a coarser dtype inside `fun`."""
        self._turn(BFGS(self.problem, self.tol, loss), self._having(Reason.RUNNING), is_first=True)
        failures = (Reason.NO_STEP, Reason.NOISE) * (self.careful.eps > self.problem.eps)
        self._turn(BFGS(self.careful, self.tol, loss), self._having(Reason.RUNNING, *failures))
        if likelihood:
            ended, problem = self._having(*_AT_A_MINIMUM), self.careful.without_tf32()
            self._measure(lambda rows: measure_likelihood(problem, rows, self.report), ended)

    def fit(self, fitting: Fitting) -> None:
        """Least squares, with the standard errors."""
        self._take_turns(fitting, self._having(Reason.RUNNING), is_first=True)
        self._start_again(fitting)
        self._measure_fits(fitting, ended := self._having(*_AT_A_MINIMUM))
        forget_errors(self.report, (~ended).nonzero()[:, 0])

    def solve_constrained(self, loss: Loss) -> None:
        """Rows with constraints have one stage, and get no standard errors."""
        if self.compile:
            raise Untraceable("Constrained rows need second derivatives, which are not compiled.")
        report, names = self.report, self.problem.names
        assert names
        own = RowConstraints.unknown(names, report.loss)
        # The frozen report is changed in place, since an exception must carry these fields too.
        vars(report).update(_constraints=own, stderr=None, covariance=None)
        expansions = Expansions(self.careful, loss)
        with eagerly():
            ConstrainedRows(expansions, report, own, self.limits, self.tol, self.advance).solve()

    def _take_turns(self, fitting: Fitting, rows: Tensor, is_first: bool = False) -> None:
        """JᵀJ serves where it is safe and quick. Then QR takes turns with BFGS.

        BFGS is for residuals that stay large, where JᵀJ is not the curvature. It may lack the
        digits to end a row, so its ending counts only if QR cannot go on from there.
        """
        careful, reasons = self.careful, self.report.reasons
        orthogonal = OrthogonalMarquardt(careful, self.tol, fitting)
        bfgs = BFGS(careful, self.tol, orthogonal.loss)
        length = _TURN[0] + _TURN[1] * careful.start.shape[1]
        self._turn(RowMarquardt(self.problem, self.tol, fitting), rows, _FIRST_TURN, is_first)
        is_doubtful = fitting.is_doubtful & self._having(*_AT_THE_ANSWER)
        rows = rows & (is_doubtful | self._having(Reason.RUNNING, Reason.CALLS, Reason.NO_STEP))
        verdicts = torch.full_like(reasons, Reason.CALLS)
        while (rows := self._turn(orthogonal, rows, length)).any():
            is_settled = rows & self._having(Reason.NO_STEP) & (verdicts != Reason.CALLS)
            reasons.copy_(verdicts.where(is_settled, reasons))
            rows = rows & ~is_settled & self._having(Reason.CALLS, Reason.NO_STEP)
            rows = self._turn(bfgs, rows, length := 2 * length) & ~self._having(Reason.TIME)
            forget_errors(self.report, rows.nonzero()[:, 0])
            fitting.has_errors &= ~rows
            rows &= ~self._having(Reason.TOL)
            verdicts = reasons.clone()

    def _start_again(self, fitting: Fitting) -> None:
        """A singular J may come from symmetry, as from equal widths or from zeros, at a saddle.

        No step breaks that. So such a row starts again nearby, and keeps what is clearly lower.
        """
        report, start = self.report, self.problem.start
        assert report.stderr is not None
        if fitting.robust.name:  # Its errors tell which entries are undetermined.
            self._measure_fits(fitting, fitting.is_doubtful)
        rows = report.stderr.isinf().any(1) & self._having(*_AT_THE_ANSWER)
        rows &= report.loss > fitting.noise + self.problem.eps**2 * fitting.highest
        rows &= report.evaluations < self.limits.max_evals
        if not len(index := rows.nonzero()[:, 0]) or self._is_late():
            return
        fields = [report.x, report.loss, report.grad_norm, report.reasons, report.stderr]
        fields += [field for field in (fitting.has_errors, report.covariance) if field is not None]
        before = [field[index] for field in fields]
        x, enough = before[0], before[1] - MARGIN * fitting.noise[index]
        size = x.abs().maximum(start[index].abs())
        size = size.where(size > 0, 1) * report.stderr[index].isinf()
        shares = torch.rand(x.shape[1], generator=torch.Generator().manual_seed(0), device="cpu")
        try:
            report.x[index] = self.problem.box(index).project(x + size * (_NUDGE * shares).to(x))
            report.loss[index] = torch.inf
            self._take_turns(fitting, rows)
        finally:
            stays = ~(report.loss[index] < enough)
            for field, old in zip(fields, before, strict=True):
                field[index[stays]] = old[stays]

    def _turn(
        self, solver: Solver[Any], rows: Tensor, calls: int = 0, is_first: bool = False
    ) -> Tensor:
        """Run these rows for at most `calls` more, if that is given. Returns those that could run.

        A batch's first turn has nearly all the calls. So only it is compiled, and moves the bar.
        """
        report, is_late = self.report, self._is_late() and not is_first
        most = self.limits.max_evals
        is_over = rows & ((report.evaluations >= most) | is_late)
        report.reasons.masked_fill_(is_over, Reason.TIME if is_late else Reason.CALLS)
        report.reasons.masked_fill_(rows := rows & ~is_over, Reason.RUNNING)
        last = (report.evaluations + (calls or most)).clamp_(max=most)
        queue, advance = rows.nonzero()[:, 0], self.advance if is_first else None
        if is_first and self.compile:
            fused = Fused(solver, self.limits, last)
            solve(fused, report, fused.limits, last, queue, advance)
            fused.confirm(report)
            self.note = fused.note
        else:
            solve(solver, report, self.limits, last, queue, advance)
        if self._is_late():
            report.reasons.masked_fill_(rows & self._having(Reason.RUNNING), Reason.TIME)
        return rows

    def _measure_fits(self, fitting: Fitting, rows: Tensor) -> None:
        solver = OrthogonalMarquardt(self.careful.without_tf32(), self.tol, fitting)
        rows = rows & ~fitting.has_errors
        self._measure(lambda index: solver.measure_errors(index, self.report), rows)

    def _measure(self, errors: Callable[[Tensor], None], rows: Tensor) -> None:
        for index in rows.nonzero()[:, 0].split(self.limits.chunk_size):
            if len(index) and not self._is_late():
                with exact_convolutions():
                    errors(index)

    def _having(self, *reasons: Reason) -> Tensor:
        return torch.stack([self.report.reasons == reason for reason in reasons]).any(0)

    def _is_late(self) -> bool:
        return time.monotonic() > self.limits.deadline
