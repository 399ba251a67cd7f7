"""`compile=True` for rows: `fun`, its derivatives and a step are one graph over a fixed chunk."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..compiling.lowering import SMALL
from ..compiling.template import Run, compiled
from ..compiling.trace import Trace, Untraceable
from ..compiling.tracer import traced
from .pilot import spread
from .pool import Limits, Rows, Solver, limited
from .problem import pull_back
from .report import BatchReport

_VECTOR = 16
"""A chunk has a power of 2 rows plus this many. So other batches find its code, and its arrays do
not compete for the same places in a CPU's cache."""

_SHARE = 1 / 4
"""On a CPU a chunk has at most about this share of the rows, since the last few pay for it all."""

_MOST_MISSES = 8
"""If a branch in `fun` turns the other way in so many steps in a row, the rest run eagerly."""


class Fused(Solver[Any]):
    """A solver whose `begin` and `step` are compiled. All else is that of the `plain` one.

    A chunk that is not full is filled with copies of its last row. Rows that stop stay in it, and
    stand still, until half of them have. Then they leave, and `solve` lets new ones join.

    Attributes:
        limits: With the size of the chunk.
        note: Why the steps have become eager; empty if they have not.
    """

    def __init__(self, plain: Solver[Any], limits: Limits, last: Tensor) -> None:
        super().__init__(plain.problem, plain.tol)
        start = plain.problem.start
        self._size = _chunk_size(len(start) * (_SHARE if start.is_cpu else 2), limits.chunk_size)
        self.plain, self.limits = plain, replace(limits, chunk_size=self._size)
        self.note, self._misses, self._runs = "", 0, dict[str, Run]()
        self._rows_last, self._by_row = start.shape[1] <= SMALL, [last, *plain.by_row()]
        self._users, self._typical = self._trace_fun()

    def begin(self, index: Tensor, x: Tensor, calls: Tensor) -> Rows:
        if not self._runs:  # One row in plain code shows the fields.
            self._like = self.plain.begin(index[:1], x[:1], calls[:1])
        given = self._chunk([index, x, calls], index)
        found = self._run("begin", lambda solver, fields: solver.begin(*fields), given)
        return self.plain.begin(index, x, calls) if found is None else self._rows(found, len(index))

    def step(self, rows: Rows) -> Rows:
        names, found = [*vars(self._like)], None
        given = self._chunk([getattr(rows, name) for name in names], rows.index)
        while new := self._run("step", lambda solver, own: solver.step(self._named(own)), given):
            found = given[: len(new)] = new
            stopped = int(new[names.index("reason")][: len(rows)].count_nonzero())
            if 2 * stopped >= len(rows) or time.monotonic() > self.limits.deadline:
                break
        return self.plain.step(rows) if found is None else self._rows(found, len(rows))

    def check(self, rows: Rows, last: Tensor, deadline: float) -> Rows:
        return self.plain.check(rows, last, deadline)

    def look_inward(self, rows: Rows, last: Tensor) -> Rows | None:
        return self.plain.look_inward(rows, last)

    def write(self, rows: Rows, report: BatchReport) -> None:
        self.plain.write(rows, report)

    def confirm(self, report: BatchReport) -> None:
        """Raise `Untraceable` unless a plain call gives each row the loss that it has now."""
        for index in report.evaluations.nonzero()[:, 0].split(self._size):
            f, (_, output) = report.loss[index], self.problem.call(index, report.x[index])
            plain = self.plain.loss(output.detach())
            is_close = (plain - f).abs() <= self.eps**0.5 * (f.abs() + self._typical)
            if not is_close.where(f.isfinite(), ~plain.isfinite()).all():
                raise Untraceable("Plain calls have given other losses than the compiled ones.")

    def _trace_fun(self) -> tuple[Trace, Tensor]:
        """It must be the same at two sets of points. Also returns a loss of the usual size."""
        (index, near), traces, outputs = spread(self.problem, min(self._size, _VECTOR)), [], []
        data = [self._as_stored(own[index]) for own in self._by_row[1:]]

        def call(x: Tensor) -> Sequence[Tensor]:
            leaf, output = self._on_chunk(data).problem.call(index, x)
            outputs.append(output.detach())
            return output, pull_back(output, leaf, torch.ones_like(output))

        for x in (near, self.problem.box(index).project(self.problem.start[index])):
            trace = traced(partial(call, x), [x, *data])
            if trace.form.changed:
                raise Untraceable("It changes a tensor in place that it has not made.")
            trace.inputs = [own for own in trace.inputs if not any(own is t for t in (x, *data))]
            traces.append(trace)
        if difference := traces[1].difference(traces[0]):
            raise Untraceable(f"From call to call, {difference}. Look for branches and counters.")
        return traces[0], self.plain.loss(outputs[0]).abs().nanmedian().nan_to_num(0.0, 0.0)

    def _run(
        self, name: str, move: Callable[..., Rows], given: Sequence[Tensor]
    ) -> Sequence[Tensor] | None:
        """The fields after a `move` of a `_chunk`. None if the compiled code cannot tell."""
        count = len(given) - len(self._by_row)

        def function(*tensors: Tensor) -> Sequence[Tensor]:
            solver, fields = self._on_chunk(tensors[count + 1 :]), tensors[:count]
            rows = limited(solver, move(solver, [*map(self._as_usual, fields)]), tensors[count])
            return [self._as_stored(getattr(rows, field)) for field in vars(self._like)]

        if self.note:
            return None
        if name not in self._runs:
            setting, rows = (name, self.plain.setting()), self._size * self._rows_last
            self._runs[name] = compiled(function, given, setting, self._users, rows)
        found = self._runs[name](given)
        self._misses = 0 if found else self._misses + 1
        if self._misses >= _MOST_MISSES:
            self.note = "A branch or a mask in it changes with the rows. Use torch.where."
        return found

    def _on_chunk(self, data: Sequence[Tensor]) -> Solver[Any]:
        """The plain solver, for rows whose data have been picked already."""
        solver, pairs = copy.copy(self.plain), zip(self._by_row[1:], data, strict=True)
        solver.problem = self.problem.picked({id(all_): self._as_usual(own) for all_, own in pairs})
        return solver

    def _chunk(self, fields: Sequence[Tensor], index: Tensor) -> list[Tensor]:
        """These fields and then the rows' data, as the compiled code takes them."""
        if len(index) < self._size:
            places = torch.arange(self._size, device=index.device).clamp_(max=len(index) - 1)
            index, *fields = (own.index_select(0, places) for own in (index, *fields))
        data = [own.index_select(0, index) for own in self._by_row]
        return [*map(self._as_stored, (*fields, *data))]

    def _named(self, fields: Sequence[Tensor]) -> Rows:
        return self._like.but(**dict(zip(vars(self._like), fields, strict=True)))

    def _rows(self, stored: Sequence[Tensor], count: int) -> Rows:
        return self._named([own.movedim(-self._rows_last, 0)[:count] for own in stored])

    def _as_stored(self, tensor: Tensor) -> Tensor:
        return tensor.movedim(0, -self._rows_last).contiguous()

    def _as_usual(self, tensor: Tensor) -> Tensor:
        return tensor.movedim(-self._rows_last, 0).contiguous()


def _chunk_size(wanted: float, most: int) -> int:
    power = int(min(max(wanted, _VECTOR), most - _VECTOR))
    return (1 << power.bit_length() - 1) + _VECTOR if power >= _VECTOR else most
