"""The loop of a batch: a pool of running rows, which finished rows leave and new ones join."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ..core.formulas import allowance
from ..core.vectors.box import Box, further, least_step, steep_step
from . import algebra
from .problem import RowProblem
from .report import BatchReport, Reason

_CPU_BYTES, _DEVICE_BYTES = 2**25, 2**29
"""What the running rows may take on a CPU, whose cache they should fit into, and elsewhere."""

SUSPECT = -1
"""In place of a reason, for a row that seems to be at its end and waits for a check."""

SPOILED = -2
"""In place of a reason, for a row that has met a NaN slope and waits for a careful solver."""

R = TypeVar("R", bound="Rows")


@dataclass
class Rows:
    """The state of the running rows.

    Attributes:
        index: Where they are in the batch.
        x, f, g: The lowest point, with its loss and gradient.
        grad_norm: Without the entries that only push against a bound.
        reason: A `Reason`, `SUSPECT` or `SPOILED`. torch 2.6 cannot compile it in 8 bits.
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

    def chunks(self: R, size: int) -> list[R]:
        """Views of so many rows each. The last may have fewer."""
        pieces = zip(*(field.split(size) for field in vars(self).values()), strict=True)
        return [self.but(**dict(zip(vars(self), own, strict=True))) for own in pieces]

    def split(self: R, where: Tensor) -> tuple[R | None, R | None]:
        """The rows in a mask, and the others. None stands for no rows."""
        if len(chosen := where.nonzero()[:, 0]) in (0, len(self)):
            return (self, None) if len(chosen) else (None, self)
        return self.at(chosen), self.at((~where).nonzero()[:, 0])

    def ended(self: R, where: Tensor, reason: int) -> R:
        """Give the rows in a mask this reason. A row that has ended already keeps its own."""
        return self.but(reason=self.reason.masked_fill(where & (self.reason == 0), reason))


class Solver(Generic[R]):
    """A method for rows. It never reads one row's numbers for another."""

    def __init__(self, problem: RowProblem, tol: float | None) -> None:
        self.problem, self.tol, self.eps = problem, tol, problem.eps

    @property
    def at_the_answer(self) -> Reason:
        """The reason for a row whose loss cannot fall by more than rounding."""
        return Reason.ROUNDING if self.tol is None else Reason.BEYOND_TOL

    def by_row(self) -> list[Tensor]:
        """Each tensor from which `begin` or `step` picks rows with `RowProblem.take`."""
        return self.problem.by_row()

    def setting(self) -> object:
        """Everything else that decides what `begin` and `step` compute, apart from `fun`."""
        return type(self), self.tol, self.problem.setting()

    def loss(self, output: Tensor) -> Tensor:
        """Each row's loss, from what `RowProblem.call` gives."""
        raise NotImplementedError

    def begin(self, index: Tensor, x: Tensor, calls: Tensor) -> R:
        """Evaluate the starts. Their `calls` include this one."""
        raise NotImplementedError

    def step(self, rows: R) -> R:
        """Call `fun` once, and move the running rows that find a lower point.

        This changes nothing in place, reads nothing from the device, and keeps every shape.
        """
        raise NotImplementedError

    def check(self, rows: R, last: Tensor, deadline: float) -> R:
        """End each of these suspects, or let it run again. `last` is each one's last call."""
        raise NotImplementedError

    def standing(self, index: Tensor, x: Tensor, g: Tensor) -> tuple[Tensor, Tensor | None]:
        """`grad_norm`, and the free entries. Only a careful solver ignores a NaN on a bound."""
        if not isinstance(box := self.problem.box(index), Box):
            return algebra.norm(g), None
        has_nan = g.isnan().any(1) & (not self.problem.is_careful)
        free, _ = box.standing(x, g)
        return algebra.norm(g * free).masked_fill_(has_nan, math.nan), free

    def is_spoiled(self, f: Tensor, grad_norm: Tensor) -> Tensor:
        """Whether only the slope has failed, which a careful solver may mend."""
        return f.isfinite() & grad_norm.isnan() & (not self.problem.is_careful)

    def look_inward(self, rows: R, last: Tensor) -> R | None:
        """As in a single run: look inwards from the bounds, and move if the loss is lower there.

        One call tests the slopes just inside, and another tests a slope of 0 further in. If the
        loss falls along some entries, a last call moves those alone.
        """
        if not isinstance(box := self.problem.box(rows.index), Box):
            return rows
        is_on_bound = box.inward(rows.x) != 0
        wanted = (rows.reason > 0) & rows.grad_norm.isfinite() & is_on_bound.any(1)
        can = wanted & (rows.calls + 2 + (is_on_bound & (rows.g == 0)).any(1) <= last)
        rows = rows.but(reason=rows.reason.masked_fill(wanted & ~can, Reason.CALLS))
        some, others = rows.split(can)
        if some is None:
            return others
        some, way = self._way_inward(some)
        some, held = some.split(falls := (way != 0).any(1))
        if some is None:
            return joined(others, held)
        new = self._moved(some, way[falls])
        lower = (new.f < some.f) & new.grad_norm.isfinite()
        return joined(others, held, new.split(lower)[0], some.but(calls=new.calls).split(lower)[1])

    def _way_inward(self, rows: R) -> tuple[R, Tensor]:
        """The rows with these calls counted, and the step along which each one's loss falls."""
        x, eps, signs = rows.x, self.eps, self.problem.box(rows.index).inward(rows.x)
        near = self._moved(rows, signs * least_step(x, eps))
        way = steep_step(x, eps, signs, near.g, rounding := allowance(eps, rows.f, 0)[:, None])
        size = x.abs().maximum(self.problem.start[rows.index].abs())
        step = signs * size.where(size > 0, 1) * eps**0.25 * (rows.g == 0)
        is_level, reason = (step != 0).any(1), rows.reason.clone()
        if level := rows.split(is_level)[0]:
            look = self._moved(level, step[is_level])
            way[is_level] = further(way[is_level], step[is_level], look.g, rounding[is_level])
            failure = Reason.NO_STEP if self.problem.is_careful else SPOILED
            reason[is_level] = level.reason.masked_fill(~look.grad_norm.isfinite(), failure)
        return rows.but(calls=near.calls + is_level, reason=reason), way

    def _moved(self, rows: R, step: Tensor) -> R:
        """These rows, begun again after `step`."""
        x = self.problem.box(rows.index).project(rows.x + step)
        return self.begin(rows.index, x, rows.calls + 1)

    def write(self, rows: R, report: BatchReport) -> None:
        """Write these rows into the report."""
        report.x[rows.index] = rows.x
        report.loss[rows.index], report.grad_norm[rows.index] = rows.f, rows.grad_norm
        report.evaluations[rows.index] = rows.calls
        report.reasons[rows.index] = rows.reason.clamp(min=Reason.RUNNING).to(report.reasons)


def joined(*parts: R | None) -> R | None:
    """The rows of all parts."""
    given = [part for part in parts if part]
    return concatenated(given) if given else None


def concatenated(parts: Sequence[R]) -> R:
    """`joined`, for at least one part."""
    if len(parts) == 1:
        return parts[0]
    return parts[0].but(**{k: torch.cat([vars(part)[k] for part in parts]) for k in vars(parts[0])})


def rows_in_a_chunk(problem: RowProblem, numbers: float) -> int:
    """How many rows may run at a time, if each holds this many `numbers`."""
    budget = _CPU_BYTES if problem.start.is_cpu else _DEVICE_BYTES
    return max(int(budget / numbers / problem.start.element_size()), 1)


@dataclass
class Limits:
    """The limits of one batch. `deadline` is on `time.monotonic`'s clock."""

    chunk_size: int
    max_evals: int
    deadline: float


def solve(
    solver: Solver[R],
    report: BatchReport,
    limits: Limits,
    last: Tensor,
    queue: Tensor,
    advance: Callable[[int], object] | None,
) -> None:
    """Run the rows of `queue` from `report.x`, each up to its `last` call.

    `report` gets their progress in any case. Rows that stop wait until they are as many as the
    running ones. Then one check serves them all.
    """
    running: R | None = None
    waiting: R | None = None
    try:
        while len(queue) or running or waiting:
            if waiting and len(waiting) >= len(running or ()):
                ended, again = _review(solver, waiting, last, limits.deadline)
                if ended:
                    solver.write(ended, report)
                if ended and advance:
                    advance(len(ended))
                running, waiting = joined(running, again), None
                continue
            room = limits.chunk_size - len(running or ()) - len(waiting or ())
            if running and not (len(queue) and 2 * room >= limits.chunk_size):
                rows, kept = solver.step(running), None
            else:
                index, queue, kept = queue[:room], queue[room:], running
                rows = solver.begin(index, report.x[index], report.evaluations[index] + 1)
            rows = limited(solver, rows, last.index_select(0, rows.index))
            stopped, going = rows.split(rows.reason != 0)
            running, waiting = joined(kept, going), joined(waiting, stopped)
            if time.monotonic() > limits.deadline:
                break
    finally:
        for rest in filter(None, (running, waiting)):
            solver.write(rest, report)


def limited(solver: Solver[R], rows: R, last: Tensor) -> R:
    """End the rows that meet `tol`, or that have no call left. `last` is each one's last call."""
    if solver.tol:
        met = (rows.grad_norm <= solver.tol) & rows.f.isfinite() & (rows.reason != SPOILED)
        rows = rows.but(reason=rows.reason.masked_fill(met, Reason.TOL))
    return rows.ended(rows.calls >= last, Reason.CALLS)


def _review(solver: Solver[R], rows: R, last: Tensor, deadline: float) -> tuple[R | None, R | None]:
    """Of some rows that have stopped: those that end, and those that run again."""
    suspects, ended = rows.split(rows.reason == SUSPECT)
    if suspects:
        checked = solver.check(suspects, last[suspects.index], deadline)
        rows = concatenated([ended, checked]) if ended else checked
    rows = limited(solver, rows, last[rows.index])
    rows = solver.look_inward(rows, last[rows.index]) or rows
    rows = rows.but(reason=rows.reason.masked_fill(rows.reason == SUSPECT, 0))
    rows = rows.ended(rows.calls >= last[rows.index], Reason.CALLS)
    return rows.split(rows.reason != 0)
