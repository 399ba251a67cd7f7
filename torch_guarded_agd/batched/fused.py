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
from .pilot import sample_rows
from .pool import Limits, Rows, Solver, concatenated, limited
from .problem import pull_back
from .report import BatchReport

Tensors = Sequence[Tensor]

_VECTOR = 16
"""A chunk has a power of 2 rows plus this many. So other batches find its code, and its arrays do
not compete for the same places in a CPU's cache."""

_SHARE = 1 / 4
"""On a CPU a chunk has at most about this share of the pool. The last few rows pay for a whole
chunk, and a small one stays in the cache from one step to the next."""

_MOST_MISSES = 8
"""If a branch in `fun` turns the other way in so many steps in a row, the rest run eagerly."""


class Fused(Solver[Any]):
    """A solver whose `begin` and `step` are compiled. All else is that of the `plain` one.

    The pool's rows are cut into chunks, which run one after another. A chunk that is not full is
    filled with copies of its last row. Rows that stop stay in it, and stand still, until half of
    them have. Then all go back to the pool.

    Attributes:
        limits: With a pool that holds a whole number of chunks.
        note: Why the steps have become eager; empty if they have not.
    """

    def __init__(self, plain: Solver[Any], limits: Limits, last: Tensor) -> None:
        super().__init__(plain.problem, plain.tol)
        start, most = plain.problem.start, limits.chunk_size
        wanted = _SHARE * min(len(start), most) if start.is_cpu else 2 * len(start)
        self._size = _chunk_size(wanted, most)
        self.plain, self.limits = plain, replace(limits, chunk_size=most - most % self._size)
        self.note, self._misses, self._runs = "", 0, dict[str, Run]()
        self._rows_last, self._by_row = start.shape[1] <= SMALL, [last, *plain.by_row()]
        self._shared = {  # Such as bounds that are the same for all rows.
            i: self._as_stored(own[:1].expand(self._size, *own.shape[1:]))
            for i, own in enumerate(self._by_row)
            if not own.stride(0)
        }
        self._users, self._typical = self._trace_fun()

    def begin(self, index: Tensor, x: Tensor, calls: Tensor) -> Rows:
        if not self._runs:  # One row in plain code shows the fields.
            self._like = self.plain.begin(index[:1], x[:1], calls[:1])
        chunks = zip(*(own.split(self._size) for own in (index, x, calls)), strict=True)
        return concatenated([self._begin_chunk(*own) for own in chunks])

    def step(self, rows: Rows) -> Rows:
        """Rows beyond the last full chunk wait, and come first the next time."""
        if self.note:
            return self.plain.step(rows)
        chunks = rows.chunks(self._size)
        rest = [chunks.pop()] if len(chunks[-1]) < min(self._size, len(rows)) else []
        return concatenated([*rest, *map(self._step_chunk, chunks)])

    def check(self, rows: Rows, last: Tensor, deadline: float) -> Rows:
        return self.plain.check(rows, last, deadline)

    def look_inward(self, rows: Rows, last: Tensor) -> Rows | None:
        return self.plain.look_inward(rows, last)

    def write(self, rows: Rows, report: BatchReport) -> None:
        self.plain.write(rows, report)

    def confirm(self, report: BatchReport) -> None:
        """Raise `Untraceable` unless a plain call gives each row the loss that it has now."""
        for index in report.evaluations.nonzero()[:, 0].split(self.limits.chunk_size):
            f, (_, output) = report.loss[index], self.problem.call(index, report.x[index])
            plain = self.plain.loss(output.detach())
            is_close = (plain - f).abs() <= self.eps**0.5 * (f.abs() + self._typical)
            if not is_close.where(f.isfinite(), ~plain.isfinite()).all():
                raise Untraceable("Plain calls have given other losses than the compiled ones.")

    def _begin_chunk(self, index: Tensor, x: Tensor, calls: Tensor) -> Rows:
        """A full chunk takes its first steps at once, while its data are at hand."""
        fields, data = self._filled([index, x, calls]), self._data(index)
        found = self._run("begin", lambda solver, own: solver.begin(*own), fields, data)
        if found is None:
            return self.plain.begin(index, x, calls)
        if len(index) == self._size:
            found = self._steps(found, data, len(index))
        return self._rows(found, len(index))

    def _step_chunk(self, rows: Rows) -> Rows:
        fields = self._filled([getattr(rows, name) for name in vars(self._like)])
        data = self._data(rows.index)
        if (found := self._step(fields, data)) is None:
            return self.plain.step(rows)
        return self._rows(self._steps(found, data, len(rows)), len(rows))

    def _steps(self, fields: Tensors, data: Tensors, count: int) -> Tensors:
        """Until half of the first `count` rows have stopped, or the compiled code cannot tell."""
        reason = [*vars(self._like)].index("reason")
        while 2 * int(fields[reason][:count].count_nonzero()) < count:
            if time.monotonic() > self.limits.deadline or not (found := self._step(fields, data)):
                break
            fields = found
        return fields

    def _step(self, fields: Tensors, data: Tensors) -> Tensors | None:
        return self._run("step", lambda solver, own: solver.step(self._named(own)), fields, data)

    def _trace_fun(self) -> tuple[Trace, Tensor]:
        """The trace of `fun`, which must be the same at two sets of points, and a typical loss."""
        (index, near), traces, outputs = sample_rows(self.problem, min(self._size, _VECTOR)), [], []
        data = [self._as_stored(own[index]) for own in self._by_row[1:]]

        def call(x: Tensor) -> Tensors:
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
        self, name: str, move: Callable[..., Rows], fields: Tensors, data: Tensors
    ) -> Tensors | None:
        """The fields after a `move` of a chunk. None if the compiled code cannot tell."""
        given, count = [*fields, *data], len(fields)

        def function(*tensors: Tensor) -> Tensors:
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

    def _on_chunk(self, data: Tensors) -> Solver[Any]:
        """The plain solver, for rows whose data have been picked already."""
        solver, pairs = copy.copy(self.plain), zip(self._by_row[1:], data, strict=True)
        solver.problem = self.problem.picked({id(all_): self._as_usual(own) for all_, own in pairs})
        return solver

    def _data(self, index: Tensor) -> Tensors:
        """The data of these rows, in the layout that the compiled code takes."""
        index = self._filled([index])[0]
        return [
            self._shared[i] if i in self._shared else self._as_stored(own.index_select(0, index))
            for i, own in enumerate(self._by_row)
        ]

    def _filled(self, fields: Tensors) -> Tensors:
        """The fields in that layout too. Copies of the last row fill a chunk that is short."""
        if (count := len(fields[0])) < self._size:
            places = torch.arange(self._size, device=fields[0].device).clamp_(max=count - 1)
            fields = [own.index_select(0, places) for own in fields]
        return [*map(self._as_stored, fields)]

    def _named(self, fields: Tensors) -> Rows:
        return self._like.but(**dict(zip(vars(self._like), fields, strict=True)))

    def _rows(self, stored: Tensors, count: int) -> Rows:
        return self._named([own.movedim(-self._rows_last, 0)[:count] for own in stored])

    def _as_stored(self, tensor: Tensor) -> Tensor:
        return tensor.movedim(0, -self._rows_last).contiguous()

    def _as_usual(self, tensor: Tensor) -> Tensor:
        return tensor.movedim(-self._rows_last, 0).contiguous()


def _chunk_size(wanted: float, most: int) -> int:
    power = int(min(max(wanted, _VECTOR), most - _VECTOR))
    return (1 << power.bit_length() - 1) + _VECTOR if power >= _VECTOR else most
