"""When a run looks for a pattern, and what a step with one would cost."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from ...core.record import Record
from ...core.run import Run
from ...core.vectors.point import Point
from ..passes import GraphPasses
from ..residuals import Residuals
from ..workspace import Workspace
from .pattern import Pattern, SparseJacobian
from .plan import SparsePlan
from .slopes import Slopes
from .system import SparseSystem

_JITTER = 1e-3
"""The first look is this far from the best point, as a share of each entry's size. A start is often
special: with a = 0, a·b does not depend on b."""

_OWN = 20
"""A quasi-Newton step spends the work of this many entries of a node on each unknown."""

_FORMING = 4
"""An entry of J is formed and checked with the work of this many entries of a node."""


@dataclass(eq=False)
class Sparsity(Record):
    """What a run knows of its Jacobian's pattern.

    Attributes:
        is_dense: Whether there is nothing to look for.
        call, batch: The operations of a closure call, and `GraphPasses.batch`. 0 before any look.
        forming: What a Jacobian costs, in calls.
    """

    is_dense: bool = True
    pattern: Pattern | None = None
    call: float = 0.0
    batch: int = 0
    forming: float = 0.0

    def quote(self, run: Run, workspace: Workspace, most: float) -> SparseQuote | None:
        """None if J is not sparse at the best point. J is not formed if it costs over `most`."""
        self.look(run, workspace)
        if self.pattern and self.forming > most:
            return SparseQuote(self.forming)
        if not (jacobian := self.jacobian(run, workspace)):
            return None
        if not hasattr(self, "_plan") or self._plan.layout is not jacobian.layout:
            self._plan: SparsePlan = SparsePlan(jacobian.layout, run.space.shapes, workspace)
        return SparseQuote(self.forming + self._plan.work / self.call, (jacobian, self._plan))

    def look(self, run: Run, workspace: Workspace) -> None:
        """Look for a pattern near the best point, unless that has been done."""
        if self.is_dense or self.call:
            return
        flat = run.oracle.flat
        if isinstance(residuals := run.oracle.traced(point_nearby(run)), Residuals):
            passes = GraphPasses.of(residuals, flat, workspace)
            self.call = passes.work + passes.overhead + workspace.prices.own
            self.call += _OWN * workspace.prices.entry * flat.dimension
            self.batch = passes.batch
            self._find(Slopes(flat, workspace, residuals.strong_zeros, self.batch), residuals, True)
            self.is_dense = self.pattern is None

    def jacobian(self, run: Run, workspace: Workspace) -> SparseJacobian | None:
        """A pattern that fails its check is found again: first by reading, and then by probing."""
        if self.is_dense or not isinstance(residuals := run.oracle.traced(run.best), Residuals):
            return None
        slopes = Slopes(run.oracle.flat, workspace, residuals.strong_zeros, self.batch)
        ways = [True, False]
        while self.pattern and not (jacobian := self.pattern.jacobian(slopes, residuals)):
            self.pattern = None
            if ways:
                self._find(slopes, residuals, may_read=ways.pop(0))
        self.is_dense = self.pattern is None
        return None if self.is_dense else jacobian

    def _find(self, slopes: Slopes, residuals: Residuals, may_read: bool) -> None:
        if pattern := Pattern.find(slopes, residuals, may_read):
            entries = sum(piece.count(slopes) for piece in pattern.pieces)
            work = _FORMING * slopes.workspace.prices.entry * entries
            self.pattern, self.forming = pattern, float(pattern.passes / 2 + work / self.call)


def point_nearby(run: Run) -> Point:
    """Where to look for a pattern. It is the best point itself if the closure fails beside that."""
    x = run.best.x
    sizes = [own.abs().clamp_(min=own.abs().mean().item() or 1.0) for own in run.space.split(x)]
    move = run.space.gaussian(0, 0, run.reached) * torch.cat(sizes) * _JITTER
    point = run.oracle.evaluate(run.bounds.moved(x, move))
    return point if point.ok else run.best


class SparseQuote:
    """As a `Quote`. A Jacobian that costs too much for now has not been `formed`."""

    way = "sparse passes"

    def __init__(
        self, price: float, formed: tuple[SparseJacobian, SparsePlan] | None = None
    ) -> None:
        self.price, self._formed = float(math.ceil(price)), formed
        self.excuse = (
            f"A sparse step would take as long as {self.price:,.0f} closure calls, so the run "
            "takes that many quasi-Newton steps first."
        )

    @property
    def note(self) -> str:
        """For the report."""
        assert self._formed
        jacobian, plan = self._formed
        return f"J has {len(jacobian.layout):,} entries. The steps use {plan.solver.name}."

    def system(self) -> SparseSystem:
        """Nothing is factored yet."""
        assert self._formed
        return SparseSystem(*self._formed)
