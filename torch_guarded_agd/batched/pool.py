"""The loop of a batch: a pool of running rows, which finished rows leave and new ones join."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from .problem import Problem
from .report import BatchReport, Reason

_CHUNK_BYTES = {True: 2**25, False: 2**29}
"""What the running rows may take on a CPU, whose cache they should fit into, and elsewhere."""

R = TypeVar("R", bound="Rows")


@dataclass
class Rows:
    """The state of the running rows.

    Attributes:
        index: Where they are in the batch.
        x, f, g: The lowest point, with its loss and gradient.
        grad_norm: Without the entries that only push against a bound.
        reason: A `Reason`.
    """

    index: Tensor
    x: Tensor
    f: Tensor
    g: Tensor
    grad_norm: Tensor
    calls: Tensor
    reason: Tensor

    def __len__(self) -> int:
        return self.index.shape[0]

    def but(self: R, **changes: Tensor) -> R:
        """`dataclasses.replace`, in a tenth of its time."""
        rows = object.__new__(type(self))
        rows.__dict__ = vars(self) | changes
        return rows

    def at(self: R, positions: Tensor) -> R:
        """A copy of some rows."""
        return type(self)(**{k: v.index_select(0, positions) for k, v in vars(self).items()})

    def joined(self: R, other: R) -> R:
        """These rows, and then the others."""
        return type(self)(**{k: torch.cat([v, getattr(other, k)]) for k, v in vars(self).items()})

    def ended(self: R, where: Tensor, reason: Reason) -> R:
        """A row that has ended already keeps its reason."""
        return self.but(reason=self.reason.masked_fill(where & (self.reason == 0), reason))


class Solver(Generic[R]):
    """A method for rows. It never reads one row's numbers for another."""

    def __init__(self, problem: Problem, tol: float | None) -> None:
        self.problem, self.tol, self.eps = problem, tol, problem.eps

    @property
    def at_the_answer(self) -> Reason:
        """For a row whose loss cannot fall by more than rounding."""
        return Reason.ROUNDING if self.tol is None else Reason.BEYOND_TOL

    def begin(self, index: Tensor, x: Tensor, calls: Tensor) -> R:
        """Evaluate the starts. Their `calls` include this one."""
        raise NotImplementedError

    def step(self, rows: R) -> R:
        """Call `fun` once. The new rows' points are no higher, and `rows` keeps its own."""
        raise NotImplementedError

    def write(self, rows: R, report: BatchReport) -> None:
        """Enter these rows."""
        report.x[rows.index] = rows.x
        report.loss[rows.index], report.grad_norm[rows.index] = rows.f, rows.grad_norm
        report.evaluations[rows.index], report.reasons[rows.index] = rows.calls, rows.reason


def rows_in_a_chunk(problem: Problem, numbers: float) -> int:
    """For rows that each need so many `numbers`."""
    return max(int(_CHUNK_BYTES[problem.start.is_cpu] / numbers / problem.start.element_size()), 1)


@dataclass
class Limits:
    """Those of one batch. `deadline` is on `time.monotonic`'s clock."""

    chunk_size: int
    max_evals: int
    deadline: float


def solve(
    solver: Solver[R],
    report: BatchReport,
    limits: Limits,
    advance: Callable[[int], object],
    only: Tensor | None = None,
) -> None:
    """Run all rows, or `only` some, from `report.x`. `report` gets their progress in any case."""
    total, begun, rows = len(report.x if only is None else only), 0, None
    try:
        while begun < total or rows:
            if begun < total and len(rows or ()) <= limits.chunk_size // 2:
                stop = min(begun + limits.chunk_size - len(rows or ()), total)
                index = torch.arange(begun, stop, device="cpu").to(report.x.device)
                index, begun = index if only is None else only[index], stop
                new = solver.begin(index, report.x[index], report.evaluations[index] + 1)
                new = new.ended(~(new.f + new.grad_norm).isfinite(), Reason.NOT_FINITE)
                rows = rows.joined(new) if rows else new
            elif rows:
                rows = solver.step(rows)
            assert rows is not None
            if solver.tol:
                met = (rows.grad_norm <= solver.tol) & rows.f.isfinite()
                rows.reason = rows.reason.masked_fill(met, Reason.TOL)
            rows = rows.ended(rows.calls >= limits.max_evals, Reason.CALLS)
            if len(done := rows.reason.nonzero()[:, 0]):
                solver.write(rows.at(done), report)
                rows = rows.at((rows.reason == 0).nonzero()[:, 0])
                advance(len(done))
            if time.monotonic() > limits.deadline:
                break
    finally:
        if rows:
            solver.write(rows, report)
    report.reasons.masked_fill_(report.reasons == 0, Reason.TIME)
