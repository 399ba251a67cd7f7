"""What a batch tells its user."""

from __future__ import annotations

import enum
import math
import textwrap
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.returned import Names
from ..core.report import Status


class Reason(enum.IntEnum):
    """Why a row has ended."""

    RUNNING = 0
    TOL = enum.auto()
    ROUNDING = enum.auto()
    BEYOND_TOL = enum.auto()
    NOISE = enum.auto()
    NO_STEP = enum.auto()
    NOT_FINITE = enum.auto()
    UNBOUNDED = enum.auto()
    CALLS = enum.auto()
    TIME = enum.auto()
    SADDLE = enum.auto()
    KINK = enum.auto()
    UNDERFLOW = enum.auto()
    INFEASIBLE = enum.auto()


_ENDINGS = {
    Reason.RUNNING: (Status.RUNNING, "The batch was interrupted."),
    Reason.TOL: (Status.CONVERGED, "The gradient norm is within tol."),
    Reason.ROUNDING: (Status.CONVERGED, "The loss cannot fall by more than rounding."),
    Reason.BEYOND_TOL: (Status.PRECISION_LIMIT, "The dtype does not allow tol to be met."),
    Reason.NOISE: (Status.PRECISION_LIMIT, "Rounding or noise in fun hides any further progress."),
    Reason.NO_STEP: (
        Status.STALLED,
        "No step lowers the loss, yet its gradient is not small. GuardedQuasiNewton on one such "
        "row can name the cause.",
    ),
    Reason.NOT_FINITE: (Status.STALLED, "The loss or its gradient is not finite at the start."),
    Reason.UNBOUNDED: (Status.UNBOUNDED, "The loss goes on falling beyond the dtype's range."),
    Reason.CALLS: (Status.BUDGET, "All of max_evals is spent, or too little is left for a check."),
    Reason.TIME: (Status.BUDGET, "All of max_time is spent."),
    Reason.SADDLE: (Status.STALLED, "The likelihood is at a saddle: try another start."),
    Reason.KINK: (Status.STALLED, "The likelihood has a kink, so its curvature gives no errors."),
    Reason.UNDERFLOW: (
        Status.PRECISION_LIMIT,
        "The residuals are so small that their squares underflow. Scale them up, or use float64.",
    ),
    Reason.INFEASIBLE: (Status.INFEASIBLE, "No point near this one meets all constraints."),
}

_NAMED_ROWS = 5
"""The summary names so many rows of each kind that has not converged."""


def listed_rows(rows: list[int]) -> str:
    """The first few row numbers, for a message."""
    return ", ".join(map(str, rows[:_NAMED_ROWS])) + ", ..." * (len(rows) > _NAMED_ROWS)


class RowConstraints(NamedTuple):
    """What is known of each row's constraints, with the entries of all of them on one axis."""

    names: Names
    violation: Tensor
    multipliers: Tensor
    conflicts: Tensor

    @classmethod
    def unknown(cls, names: Names, loss: Tensor) -> RowConstraints:
        """For rows that have not begun."""
        multipliers = loss.new_full((len(loss), sum(names.sizes)), math.nan)
        violation = torch.full_like(loss, math.nan)
        return cls(names, violation, multipliers, torch.zeros_like(multipliers, dtype=torch.bool))


@dataclass(frozen=True, repr=False)
class BatchReport:
    """A row for each problem, on the device of `start`. Print it for a summary.

    Attributes:
        x: The lowest point of each row, or with constraints its latest, in the shape of `start`.
        loss, grad_norm: At `x`; NaN for a row that was never begun. With bounds, the gradient's
            entries that only push against one are left out.
        evaluations: How often `fun` has seen the row.
        reasons: A code for why it ended, which `status` and `message` put into words.
        stderr: For least squares or a likelihood, in the shape of `x`. It is infinite where the
            data do not determine an entry. It is NaN on a bound, if there are too few residuals,
            and for a row that has not reached a minimum. With constraints it is None.
        covariance: With `stderr`, a matrix for each row, over its entries in their flat order.
        compile_note: With `compile=True`, why `fun` has run as plain code; empty if it has not.
        has_gradient: With `differentiable=True`, a mask of the rows that have one.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize_batch
        >>> report = minimize_batch(lambda x: (x - x.log())[:, 0], torch.tensor([[3.0], [-1.0]]))
        >>> report.converged.tolist(), report.message(1)
        ([True, False], 'The loss or its gradient is not finite at the start.')
    """

    x: Tensor
    loss: Tensor
    grad_norm: Tensor
    evaluations: Tensor
    reasons: Tensor
    stderr: Tensor | None = None
    covariance: Tensor | None = None
    compile_note: str = ""
    _constraints: RowConstraints | None = None
    has_gradient: Tensor | None = None

    @property
    def violation(self) -> Tensor:
        """Each row's largest violation of a constraint. It is 0 if there are no constraints."""
        return self._constraints.violation if self._constraints else torch.zeros_like(self.loss)

    @cached_property
    def multipliers(self) -> dict[str, Tensor]:
        """By the constraints' names, with a row for each problem: see `Report`."""
        own = self._constraints
        return own.names.shaped(own.multipliers, self.x.device) if own else {}

    @property
    def converged(self) -> Tensor:
        """A mask of the rows that have converged."""
        return (self.reasons == Reason.TOL) | (self.reasons == Reason.ROUNDING)

    @cached_property
    def status(self) -> list[Status]:
        """Each row's status."""
        statuses = [status for status, _ in _ENDINGS.values()]
        return [statuses[code] for code in self.reasons.tolist()]

    def message(self, row: int) -> str:
        """The evidence for that row's status."""
        status, message = _ENDINGS[Reason(int(self.reasons[row]))]
        if not (own := self._constraints):
            return message
        if status is Status.CONVERGED:
            return f"The constraints are met. {message}"
        if entries := own.conflicts[row].cpu().nonzero()[:, 0].tolist():
            message += f" The conflict is in {own.names.of_entries(entries)}, with any bounds."
        return f"{message} The largest violation of a constraint is {own.violation[row]:.3g}."

    def __repr__(self) -> str:
        codes, calls = self.reasons.tolist(), self.evaluations.cpu()
        lines = [f"{len(codes):,} rows"]
        if codes:
            lines[0] += f", with {calls.median():,} evaluations each and {calls.max():,} at most"
        for code, count in Counter(codes).most_common():
            status, message = _ENDINGS[Reason(code)]
            if status is not Status.CONVERGED:
                rows = [row for row, own in enumerate(codes) if own == code]
                message += f" Rows: {listed_rows(rows)}"
            text = f"  {count:,} {status.name}: {message}"
            lines.append(textwrap.fill(text, 90, subsequent_indent="    "))
        if self.stderr is not None and codes:
            count = int(self.stderr.isinf().reshape(len(codes), -1).any(1).sum())
            if count:
                lines.append(f"  In {count:,} of them the data do not determine all entries.")
        if self.compile_note:
            text = f"  Not compiled. {self.compile_note}"
            lines.append(textwrap.fill(text, 90, subsequent_indent="    "))
        return "\n".join(lines)
