"""The constraints' Jacobian and the Lagrangian's Hessian, from one call's graph.

The Lagrangian's gradient ∇f − Jᵀλ is taken with a graph. Its derivative by the parameters is H, and
that by λ is −Jᵀ, so one batch of passes gives both.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from scipy.sparse import diags_array
from torch import Tensor

from ..core.evaluation.oracle import Stuck
from ..core.evaluation.outsiders import nodes_behind
from ..core.internals import entries_of
from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point
from ..gauss_newton.graph import is_custom
from ..gauss_newton.prices import CPU
from ..gauss_newton.residuals import Residuals
from ..gauss_newton.robust import Robust
from ..gauss_newton.sparse.pattern import Pattern
from ..gauss_newton.sparse.search import point_nearby
from ..gauss_newton.sparse.slopes import Slopes, Value
from ..gauss_newton.workspace import BUDGET, Workspace
from .merit import Latest, Merit
from .sqp.matrices import DenseMatrices, Matrices
from .sqp.sparse import PivotOrder, SparseMatrices

DENSE, SPARSE, LEARNED = "dense", "sparse", "learned"
"""How to get J and H. The last forms J alone, for a closure that cannot be differentiated twice."""

_SMALL = 300
"""With more unknowns than this, it pays to look for a pattern."""

_MOST_PRICE = {DENSE: 400.0, SPARSE: 2000.0, LEARNED: 60.0}
"""A step may cost this many closure calls. A learned Hessian needs many more steps."""

_FACTORS = 15
"""A step factors about so many matrices."""


class Graphs:
    """The passes through the call at a point. It raises `Stuck` if that has no graph."""

    def __init__(self, run: Run, merit: Merit, point: Point, batch: int = 1) -> None:
        if (traced := run.oracle.traced(point)) is None or merit.latest is None:
            raise Stuck
        self.latest: Latest = merit.latest
        workspace = Workspace.near(run.space.device, BUDGET, run.space.ranks)
        self.slopes = Slopes(run.oracle.flat, workspace, traced.strong_zeros, batch)
        self.nodes = nodes_behind(traced.loss)

    def pull(self, multipliers: Tensor) -> Tensor:
        """Jᵀλ, on the host."""
        slopes, c = self.slopes, self.latest.c
        if not c.requires_grad:
            return multipliers.new_zeros(slopes.flat.dimension)
        return slopes.pull([Value.of(c)], slopes.workspace.take(multipliers), slopes.params).cpu()

    def jacobian(self) -> Tensor:
        """J, at a pass for each constraint."""
        if not (c := self.latest.c).requires_grad:
            return self.slopes.zeros(len(c) * self.slopes.flat.dimension).view(len(c), -1).cpu()
        return self._rows(c, self.slopes.params)

    def both(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """J and H, at a pass for each unknown."""
        gradient, seeds = self.gradient(multipliers)
        rows = self._rows(gradient, [*self.slopes.params, Value.of(seeds)])
        return rows[:, len(rows) + 1 :].T, rows[:, : len(rows)]

    def gradient(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """The Lagrangian's gradient with its graph, and the seeds 1 and −λ of its pass."""
        slopes, (loss, c, _) = self.slopes, self.latest
        assert loss is not None
        seeds = slopes.workspace.take(torch.cat([multipliers.new_ones(1), -multipliers]))
        with torch.enable_grad():
            whole = Value.of(torch.cat([loss.to(c.device)[None], c]))
            return slopes.pull([whole], seeds.requires_grad_(), slopes.params), seeds

    def stacked(self, multipliers: Tensor) -> Residuals:
        """The constraints and the Lagrangian's gradient, whose Jacobian is J above H."""
        return Residuals.of([self.latest.c, self.gradient(multipliers)[0]], Robust())

    def _rows(self, output: Tensor, inputs: list[Value]) -> Tensor:
        numbers = torch.arange(len(output), device="cpu")
        rows = torch.cat([*self.slopes.rows(Value.of(output), numbers, inputs)])
        return rows.view(len(output), -1).cpu()


@dataclass(eq=False)
class Derivatives(Record):
    """How a run gets its matrices. It raises `Stuck` where no way earns its cost.

    Attributes:
        ways: Those that are affordable and have not failed. The first is in use.
        batch: How many passes run together.
        call: The operations of a closure call.
    """

    ways: list[str]
    batch: int
    call: float
    pattern: Pattern | None = None

    @classmethod
    def start(cls, run: Run, merit: Merit) -> Derivatives:
        """Chooses the ways by counts of operations, and not by a clock, so that runs repeat."""
        graphs = Graphs(run, merit, run.best)
        (loss, c, _), n, prices = graphs.latest, run.space.dimension, graphs.slopes.workspace.prices
        entries, m = min(sum(map(entries_of, graphs.nodes)), 1e18), len(c)
        growing, fixed = prices.entry * entries, prices.node * len(graphs.nodes)
        batch = max(int(prices.batch_bytes / 8 / (entries + n)), 1)
        call = growing + fixed + prices.own
        algebra = _FACTORS * (m + n / 3) * n * n * prices.own / CPU.own  # The host does this.

        def is_affordable(way: str, passes: int) -> bool:
            work = passes * (growing + fixed / batch) / 2 + algebra
            return work <= _MOST_PRICE[way] * call and 8 * (m + n) * n <= BUDGET / 8

        # A custom function may be left out of a second derivative without an error.
        is_twice = loss is not None and not any(map(is_custom, graphs.nodes))
        ways = [SPARSE] * (is_twice and n > _SMALL)
        ways += [DENSE] * (is_twice and is_affordable(DENSE, 2 * n))
        return cls(ways + [LEARNED] * is_affordable(LEARNED, m), batch, call)

    @property
    def way(self) -> str:
        """The one in use."""
        if not self.ways:
            raise Stuck
        return self.ways[0]

    def look(self, run: Run, merit: Merit) -> None:
        """Find a pattern if one is wanted, near the best point. A start is often special."""
        if self.way == SPARSE and self.pattern is None:
            self._find(Graphs(run, merit, point_nearby(run), self.batch))
            self.ways = self.ways[self.pattern is None :]

    def matrices(self, run: Run, graphs: Graphs, multipliers: Tensor) -> tuple[Matrices, bool]:
        """J and H, and whether J had entries that are not finite. A learned H is the caller's."""
        decay = torch.zeros_like(run.best.x)
        decay = sum((own.times(decay + 1) for own in run.oracle.penalties), decay).cpu().double()
        while True:
            try:
                if self.way == SPARSE:
                    if matrices := self._sparse(graphs, multipliers):
                        return matrices._replace(H=matrices.H + diags_array(decay.numpy())), False
                else:
                    is_exact = self.way == DENSE
                    J, H = graphs.both(multipliers) if is_exact else (graphs.jacobian(), None)
                    H = decay.diag() + (
                        0 if H is None else (H + H.T).nan_to_num_(0.0, 0.0, 0.0) / 2
                    )
                    dense = DenseMatrices(J.nan_to_num(0.0, 0.0, 0.0)[None], H[None])
                    return dense, not J.isfinite().all()
            except RuntimeError:  # Some operation has no second derivative, or no second pass.
                pass
            self.ways = self.ways[1:]

    def _find(self, graphs: Graphs) -> None:
        """With random multipliers, since one that is 0 hides its constraint's curvature."""
        random = torch.Generator().manual_seed(0)
        weights = torch.rand(len(graphs.latest.c), generator=random, device="cpu").double() + 1
        vars(self).pop("_pivots", None)
        try:
            self.pattern = Pattern.find(graphs.slopes, graphs.stacked(weights), may_read=False)
        except RuntimeError:
            self.pattern = None

    def _sparse(self, graphs: Graphs, multipliers: Tensor) -> SparseMatrices | None:
        """A pattern that fails its check is found again, once."""
        stacked, count = graphs.stacked(multipliers), len(multipliers)
        if not (found := self.pattern and self.pattern.jacobian(graphs.slopes, stacked)):
            self._find(graphs)
            if not (found := self.pattern and self.pattern.jacobian(graphs.slopes, stacked)):
                return None
        if "_pivots" not in vars(self):
            marks, work = found.layout.on_host(), _MOST_PRICE[SPARSE] * self.call / _FACTORS
            self._pivots = PivotOrder.of(marks[:count], marks[count:], work, BUDGET / 4)
        if self._pivots is None:
            return None
        whole = found.layout.on_host(found.values)
        H = whole[count:]
        return SparseMatrices(whole[:count], ((H + H.T) / 2).tocsr(), self._pivots)
