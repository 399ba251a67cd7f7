"""`differentiable=True`: joining each row's answer to what it depends on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..compiling.eager import eagerly
from ..core.evaluation.precision import exact_convolutions
from ..core.optim.bounds import NO_BOUND
from ..core.options import FLAG
from ..core.report import warn
from ..core.vectors.ranks import Ranks
from ..gauss_newton.workspace import Workspace
from ..implicit.call import Call
from ..implicit.doubts import Doubt
from ..implicit.function import attached
from ..implicit.minimum import examined, second_derivatives
from ..implicit.options import bounds_with_graphs, requires_grad, with_grad
from ..implicit.ways import Whole
from .problem import Loss, RowProblem
from .report import BatchReport, listed_rows

Attach = Callable[[BatchReport, RowProblem, Loss, int], BatchReport]
"""Gives `report.x` its gradients, for chunks of the given number of rows."""


def attacher(differentiable: bool, **given: Any) -> Attach:
    """The last thing that a batch does to its report. `given` are options that may have a graph."""
    is_wanted = FLAG.check("differentiable", differentiable) and torch.is_grad_enabled()
    lost = [name for name, value in given.items() if requires_grad(value)]
    if lost and torch.is_grad_enabled() and not differentiable:
        warn(
            f"A tensor in {' and in '.join(lost)} requires grad, but report.x is detached. Pass "
            "differentiable=True to get gradients through the solve, or detach that tensor."
        )

    def attach(report: BatchReport, problem: RowProblem, loss: Loss, chunk: int) -> BatchReport:
        if not is_wanted:
            return report
        bounds = {key: given[key] for key in NO_BOUND}
        with eagerly(), exact_convolutions(), torch.enable_grad():
            rows = _Rows(problem.with_graphs(), loss, bounds, [*with_grad(given)], chunk)
            return rows.attached(report)

    return attach


@dataclass
class _Rows:
    problem: RowProblem
    loss: Loss
    bounds: dict[str, Any]
    inputs: list[Tensor]
    chunk_size: int

    def attached(self, report: BatchReport) -> BatchReport:
        x, shape = report.x, (len(report.x), *self.problem.shape)
        self._workspace = Workspace.near(x.device, 0, Ranks(False))
        self._sides = bounds_with_graphs(
            {"params": [x.view(shape)], **self.bounds}, 0, x.view(shape)
        )
        self._doubts = torch.full((len(x),), Doubt.NOT_FINITE.value, device="cpu")
        self._doubts[report.evaluations.cpu() == 0] = Doubt.FAR
        rows = report.loss.isfinite().cpu().nonzero()[:, 0]
        found = [own for some in rows.split(self.chunk_size) for own in self._attached(x, some)]
        if found:
            index, values = (torch.cat(parts) for parts in zip(*found, strict=True))
            x = x.index_copy(0, index, values)
        if self._doubts.any():
            self._warn()
            # Even if no row has a gradient, a backward pass must work, and give zeros.
            zeros = [own.flatten()[:0].real.sum().to(x) for own in self.inputs]
            x = sum(zeros, x if x.requires_grad else x.clone().requires_grad_())
        return replace(report, x=x, has_gradient=(self._doubts == 0).to(x.device))

    def _attached(self, x: Tensor, rows: Tensor) -> list[tuple[Tensor, Tensor]]:
        """A bad row must be out of the graph, or its NaN would reach the tensors that all share."""
        while len(rows):
            call = self._call(index := rows.to(x.device), x[index])
            lower, upper = (call.flat([own[index]], call.leaves) for own in self._sides)
            with torch.no_grad(), second_derivatives():
                minimum = examined(
                    Whole(call), lower.detach(), upper.detach(), partial(self._slopes, index)
                )
            self._doubts[rows] = doubts = minimum.verdict.doubts.cpu()
            if not doubts.any():
                return [(index, attached(call, minimum, lower, upper).to(x.dtype).to(x.device))]
            rows = rows[doubts == 0]
        return []

    def _slopes(self, index: Tensor, x: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        start = self.problem.start
        return self._call(index, x.to(start.dtype).to(start.device)).slopes(multipliers)

    def _call(self, index: Tensor, x: Tensor) -> Call:
        with torch.enable_grad():
            leaf, values = self.problem.loss_and_constraints(index, x, self.loss)
            names = self.problem.names
            marks = names.equalities(x.device) if names else torch.zeros_like(index[:0]).bool()
            return Call([leaf], values, marks, self._workspace)

    def _warn(self) -> None:
        lines = [f"{int(self._doubts.count_nonzero()):,} of the rows get a gradient of 0."]
        for doubt in self._doubts.unique().tolist():
            rows = (self._doubts == doubt).nonzero()[:, 0].tolist()
            lines += [f"Rows {listed_rows(rows)}: {Doubt(doubt).message()}"] if doubt else []
        warn("\n".join(lines), RuntimeWarning)
