"""Rows with constraints: the steps of `constraints.sqp`, on a chunk from which ended rows leave."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..constraints.sqp.assessment import (
    MOST_JUMPS,
    STRETCH,
    Assessment,
    Finding,
    agrees,
    assess,
    conflicts,
    inward_step,
)
from ..constraints.sqp.inward import Looks, after_look, needs_look
from ..constraints.sqp.proposal import Proposal, Scaled, propose
from ..constraints.sqp.rows import chosen, index_of, largest, merged, taken
from ..constraints.sqp.search import Arc, advanced, is_stranded, jumped, retreated
from ..constraints.sqp.state import Course, Expansion
from .expansions import Expansions
from .pool import Limits
from .report import BatchReport, Reason, RowConstraints


class _Chunk(NamedTuple):
    """Rows by their `places` in the batch, with the step that is proposed for each.

    `way` is the step off its bounds of a row that has the finding INWARD.
    """

    places: Tensor
    calls: Tensor
    course: Course
    model: Scaled
    step: Proposal
    found: Assessment
    way: Tensor


@dataclass
class ConstrainedRows:
    """Each step is written into the `report`, so an interrupted batch keeps its progress."""

    expansions: Expansions
    report: BatchReport
    constraints: RowConstraints
    limits: Limits
    tol: float | None
    advance: Callable[[int], object]

    def solve(self) -> None:
        """Solve all rows, one chunk after another."""
        rows = torch.arange(len(self.report.x), device=self.report.x.device)
        for index in rows.split(self.limits.chunk_size):
            if time.monotonic() > self.limits.deadline:
                self.report.reasons[index] = Reason.TIME
            else:
                self._solve(index)

    def _solve(self, index: Tensor) -> None:
        at = self.expansions.at(index, self.report.x[index], None)
        calls, course = torch.ones_like(at.f), Course.start(at, torch.zeros_like(at.c))
        is_finite = at.f.isfinite() & at.c.isfinite().all(1)
        self._write(index, calls, at, course.multipliers, Reason.NOT_FINITE * ~is_finite)
        index, calls, course, at = _kept(is_finite, index, calls, course, at)
        while len(index):
            step = propose(course, model := Scaled.of(course, at))
            # Where no H is known yet, a saddle cannot be told from a minimum.
            is_unknown = (calls == 1) & (not self.expansions.is_twice)
            found = assess(course, model, step, self.tol, is_unknown)
            chunk = _Chunk(index, calls, course, model, step, found, torch.zeros_like(at.x))
            chunk, reasons = self._judged(self._looked_inward(chunk))
            self._write(index, chunk.calls, at, step.multipliers, reasons)
            if (is_infeasible := reasons == Reason.INFEASIBLE).any():
                marks = conflicts(model, step) & is_infeasible[:, None]
                self.constraints.conflicts[index] = marks.to(index.device)
            if not len((chunk := _kept(reasons == Reason.RUNNING, chunk)[0]).places):
                break
            index, (calls, course, x) = chunk.places, self._moved(chunk)
            at, calls = self.expansions.at(index, x, course), calls + self.expansions.calls
            before, was_step = (chunk.course, chunk.model.at), chunk.found.findings == Finding.STEP
            if (goes_back := was_step & is_stranded(*before, at)).any():
                course, at = chosen(goes_back, (retreated(*before, at), before[1]), (course, at))

    def _looked_inward(self, chunk: _Chunk) -> _Chunk:
        """A row that would end on a bound looks inwards first, or runs out of calls."""
        findings = chunk.found.findings
        ends = (findings == Finding.MINIMUM) | (findings == Finding.WITHIN_TOL)
        if not (wants := ends & needs_look(chunk.course, chunk.model.at, chunk.found.noise)).any():
            return chunk
        index, calls, course, model, step, found, _ = taken(chunk, some := index_of(wants))
        at, prices, seen = model.at, step.multipliers, list[Tensor]()
        looks, is_short = Looks.of(course, model, step, found.noise), torch.zeros_like(at.is_rough)
        for move in (looks.near, looks.far):
            is_short |= move.any(1) & (calls >= self.limits.max_evals)
            slopes, goes = torch.zeros_like(move), move.any(1) & ~is_short
            if len(rows := index_of(goes)):
                x = self._within(at, at.x + move)[rows]
                slopes[rows] = self.expansions.pulled(taken(index, rows), x, prices[rows])[2]
            seen, calls = [*seen, slopes], calls + goes
        way = looks.way(at, *seen)
        own = found.findings.masked_fill(way.any(1) | is_short, Finding.INWARD)
        return chunk._replace(
            calls=merged(chunk.calls, some, calls),
            found=chunk.found._replace(findings=merged(findings, some, own)),
            way=merged(chunk.way, some, way),
        )

    def _judged(self, chunk: _Chunk) -> tuple[_Chunk, Tensor]:
        """Why each row ends, if it does. One at a minimum takes a call to confirm its gradient."""
        found, room = chunk.found, self.limits.max_evals - chunk.calls
        findings = found.findings
        is_hidden = (found.left <= found.most_noise) & (found.excess <= 1) & ~chunk.step.is_cut
        is_stuck = (findings == Finding.STUCK) & (chunk.course.jumps >= MOST_JUMPS)
        is_checked = (findings == Finding.MINIMUM) & (room >= 1)
        is_right = self._confirmed(chunk, is_checked, 0.0)
        is_checked_again = is_checked & ~is_right & (room >= 2)
        is_right = is_right | self._confirmed(chunk, is_checked_again, STRETCH)
        reasons = torch.zeros_like(findings)
        for reason, holds in (  # A later one overrules an earlier one.
            (Reason.TIME, torch.full_like(is_stuck, time.monotonic() > self.limits.deadline)),
            (Reason.CALLS, room < 1 + self.expansions.calls),
            (Reason.NO_STEP, is_stuck | is_checked_again),
            (Reason.NOISE, (findings == Finding.STUCK) & is_hidden),
            (Reason.UNBOUNDED, findings == Finding.UNBOUNDED),
            (Reason.INFEASIBLE, findings == Finding.INFEASIBLE),
            (Reason.ROUNDING if self.tol is None else Reason.BEYOND_TOL, is_right),
            (Reason.TOL, findings == Finding.WITHIN_TOL),
        ):
            reasons = reasons.masked_fill(holds, reason)
        return chunk._replace(calls=chunk.calls + is_checked + is_checked_again), reasons

    def _confirmed(self, chunk: _Chunk, rows: Tensor, stretch: float) -> Tensor:
        """What `agrees` says of these rows."""
        if not rows.any():
            return rows
        index, _, course, model, step, found, _ = taken(chunk, some := index_of(rows))
        at, prices = model.at, step.multipliers
        x = self._within(at, at.x + inward_step(course, at, self._random(at, 0) * at.eps**-stretch))
        f, c, slopes = self.expansions.pulled(index, x, prices)
        s, y = x - at.x, slopes - at.g + at.matrices.transposed_times(prices)
        return merged(rows, some, agrees(at, prices, found, s, y, f, c))

    def _within(self, at: Expansion, x: Tensor) -> Tensor:
        return self.expansions.take(self.expansions.rounded(x.clamp(at.lower, at.upper)))

    def _moved(self, chunk: _Chunk) -> tuple[Tensor, Course, Tensor]:
        """The calls, the course and the point after a search, or after a random move."""
        index, calls, course, model, step, found, way = chunk
        at, searches = model.at, found.findings == Finding.STEP
        arc = Arc.start(course, model, step, found)
        last = self.limits.max_evals - self.expansions.calls
        while (is_open := arc.is_open & searches & (calls < last)).any():
            some = index_of(is_open)
            own, own_model, own_step = taken(arc, some), taken(model, some), taken(step, some)
            x = own.point(own_model.at, own_step)
            f, c = self.expansions.values(taken(index, some), x)
            arc, calls = merged(arc, some, own.after(own_model, own_step, f, c)), calls + is_open
        ahead, x = advanced(course, model, step, found, arc), arc.point(at, step)
        x = chosen(arc.is_taken, x, at.x)
        if searches.all():
            return calls, ahead, x
        random = chosen(course.jumps == 0, self._random(at, 1), self._random(at, 2))
        other, nearby = jumped(course, at, random)
        if (goes_in := found.findings == Finding.INWARD).any():
            inside = after_look(course, at, has_moved=True), self._within(at, at.x + way)
            other, nearby = chosen(goes_in, inside, (other, nearby))
        some = index_of(~searches)
        f, c = self.expansions.values(taken(index, some), nearby[some])
        jumps = merged(~searches, some, f.isfinite() & c.isfinite().all(1))
        return calls + ~searches, chosen(searches, ahead, other), chosen(jumps, nearby, x)

    def _random(self, at: Expansion, seed: int) -> Tensor:
        """A random vector. All rows get the same, so none depends on its place in the batch."""
        generator = torch.Generator().manual_seed(seed)
        normal = torch.randn(at.x.shape[1], generator=generator, dtype=at.x.dtype, device="cpu")
        return self.expansions.take(normal).expand_as(at.x)

    def _write(
        self, index: Tensor, calls: Tensor, at: Expansion, multipliers: Tensor, reasons: Tensor
    ) -> None:
        report, own = self.report, self.constraints
        for target, values in (
            (report.x, at.x),
            (report.loss, at.f),
            (report.grad_norm, at.slopes(multipliers).norm(dim=1)),
            (report.evaluations, calls),
            (own.violation, largest(at.violations())),
            (own.multipliers, multipliers),
            (report.reasons, reasons),
        ):
            target[index] = values.to(target.dtype).to(target.device)
        self.advance(int(reasons.count_nonzero()))


def _kept(mask: Tensor, *parts: Any) -> list[Any]:
    index = index_of(mask)
    return [taken(part, index) for part in parts]
