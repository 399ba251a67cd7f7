"""The inverse Hessian estimate as BFGS updates of γP by the latest pairs (L-BFGS).

With the steps as the rows of S, the gradient changes as those of Y, and W the inverse of the upper
triangle of SYᵀ, the compact form of Byrd, Nocedal and Schnabel is

    H = Vᵀ·γP·V + (WS)ᵀ·D·(WS),    V = I − YᵀWS.

P appears only in the middle, so it may change at any step. H is a sum of squares, so rounding in W
cannot make it indefinite.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..core.geometry import FACTORS
from ..core.record import Record
from ..core.run import Run
from ..core.vectors.box import Step
from ..core.vectors.kernels import anywhere, product
from ..core.vectors.point import Point, Secant, pair_between
from .restriction import MOST_PAIRS, Restriction

_ASYMMETRY = 0.1
"""sᵀȳ and s̄ᵀy of two pairs are equal on a quadratic. They may differ by this much, at sᵀy = 1."""

_LEAST_LEFT = 0.01
"""A pair stays as it is if making it conjugate would leave less than this share of its sᵀy."""


@dataclass(eq=False)
class Pairs(Record):
    """The pairs are scaled to sᵀy = 1. A new one overwrites the oldest.

    Attributes:
        rows: S, then Y, then any spare rows for `Dense`.
        D: The weight of each pair, which self-scaling raises from 1.
        count: Pairs added since the last `clear`.
        seen: S times the gradient at the best point, if `knows_gradient`.
        restriction: With bounds, what the step on the free entries needs.
    """

    rows: Tensor
    W: Tensor
    D: Tensor
    seen: Tensor
    gamma: float
    count: int = 0
    knows_gradient: bool = False
    restriction: Restriction | None = None

    @classmethod
    def empty(cls, run: Run, rows: int, capacity: int, gamma: float) -> Pairs:
        """H = γP, with room for `capacity` pairs."""
        zeros = run.space.zeros
        D, seen = zeros(1, capacity)[0], zeros(1, capacity)[0]
        is_diagonal = run.geometry.kind != FACTORS  # A network keeps its factors for ever.
        restriction = Restriction.empty(run, capacity) if run.bounds.count and is_diagonal else None
        return cls(zeros(rows), zeros(capacity, capacity), D, seen, gamma, restriction=restriction)

    def rows_in_use(self) -> dict[str, list[tuple[int, int]]]:
        m, k = len(self.D), self.count
        return {"rows": [(0, k), (m, m + k)], "W": [(0, k)]} if k < m else {}

    def clear(self, gamma: float) -> None:
        """H = γP again."""
        self.W.zero_()
        if self.restriction:
            self.restriction.count = -1
        self.gamma, self.count, self.knows_gradient = gamma, 0, False

    def look(self, run: Run, point: Point) -> None:
        """Take up the gradient at `point`, unless `update` has just done so."""
        if not self.knows_gradient and not run.bounds.count:
            S = self._parts()[0]
            self.seen[: S.shape[0]] = run.space.project(S, point.g)
            self.knows_gradient = True

    def direction(self, run: Run, point: Point) -> tuple[Tensor, float]:
        """−Hg, and its slope gᵀd. Where bounds hold entries, H is restricted to the others.

        Factors cannot be restricted, so with those H is only masked, as it is if rounding spoils K.
        """
        steps: list[Step] = [partial(self._masked, run)]
        m, restriction = self.D.shape[0], self.restriction
        k = min(self.count, m)
        if restriction and point.active and 0 < k <= MOST_PAIRS and run.geometry.kind != FACTORS:
            Z = self.rows[: 2 * m].view(2, m, -1)[:, :k]
            steps.insert(0, partial(restriction.times, run, Z, self.D[:k], self.count))
        for step in steps:
            direction = run.bounds.direction(point, self.gamma, step, run.geometry.diagonal)
            if -math.inf < (slope := run.space.dot(direction, point.g)) < 0:
                break
        return direction, slope

    def _masked(self, run: Run, g: Tensor, scale: float, free: Tensor | None) -> Tensor:
        """−Hg, where `scale` is −γ."""
        space, (S, Y, W, D) = run.space, self._parts()
        seen = self.seen[: S.shape[0]] if self.knows_gradient else space.project(S, g)
        a = space.combine(W.t(), seen)
        r = space.combine(Y, a)
        r = run.geometry.apply(space, torch.sub(g, r, out=r), scale)
        b = space.project(Y, r).addcmul_(D, a)
        return r.sub_(space.combine(S, space.combine(W, b)))

    def latest(self) -> tuple[Tensor, Tensor] | None:
        """The newest pair, if the next one will not take its place."""
        return self._pair(self.count - 1)[1:] if self.count and self.D.shape[0] > 1 else None

    def update(self, run: Run, step: Secant, correction: float, tau: float) -> None:
        """The BFGS update of H/τ for `step`, with its gradient change times `correction`.

        If the step was probed with the `latest` pair, and both fit one quadratic, then it is made
        conjugate to that pair (Vlček and Lukšan). H then stays true to both, as it would after an
        exact line search.
        """
        if tau != 1:
            self.D.div_(tau)
            self.gamma /= tau
        s, y = pair_between(step.start, step.end, self._pair(self.count)[1:])
        bend, taken = step.bend, 0.0
        if step.crossed and step.is_parabola:
            (a, b), (_, s_before, y_before) = step.crossed, self._pair(self.count - 1)
            left = bend - a * b
            if left > _LEAST_LEFT * bend and abs(a - b) < _ASYMMETRY * math.sqrt(left):
                s, y, bend, taken = s.sub_(s_before, alpha=a), y.sub_(y_before, alpha=b), left, b
        self.add(run, s, y, bend, correction, step.end.g if self.knows_gradient else None, taken)

    def add(
        self,
        run: Run,
        s: Tensor,
        y: Tensor,
        bend: float,
        correction: float = 1.0,
        g: Tensor | None = None,
        taken: float = 0.0,
    ) -> None:
        """Take in a pair with sᵀy = `bend`.

        `g` is the new gradient, if `seen` has the old one. `y` is their difference, less `taken`
        times the y of the latest pair.
        """
        (slot, s_row, y_row), scale = self._pair(self.count), 1 / math.sqrt(correction * bend)
        self.count += 1
        S, _, W, D = self._parts()
        torch.mul(s, scale, out=s_row)
        if g is None:
            overlaps, taken = run.space.project(S, y).neg_(), 0.0
        else:  # Sy comes from the two gradients' products with S, which saves a pass over S.
            old, new = self.seen[: S.shape[0]], run.space.project(S, g)
            overlaps = old - new
            old.copy_(new)
        torch.mul(y, correction * scale, out=y_row)  # Only now: `y` may be this very row.
        column = W.select(1, slot)
        if self.count > D.shape[0]:  # Otherwise both are still 0.
            W[slot].zero_()
            column.zero_()
        shares = run.space.combine(W.t(), overlaps)
        if taken:  # W times S times that y is a unit vector.
            shares[slot - 1].add_(taken)
        torch.mul(shares, correction * scale, out=column)
        column[slot].fill_(1)
        D[slot].fill_(1)

    def root(self, run: Run) -> Tensor:
        """A square R with RᵀR = H."""
        S, Y, W, D = self._parts()
        R, WS = run.geometry.root(run.space).mul_(math.sqrt(self.gamma)), product(W, S)
        R.addmm_(product(R, Y.T), WS, alpha=-1)
        return anywhere(torch.linalg.qr, torch.cat([R, WS.mul_(D.sqrt()[:, None])]), mode="r").R

    def _pair(self, index: int) -> tuple[int, Tensor, Tensor]:
        """The place of the pair with this index since the last `clear`, and its rows of S and Y."""
        m = self.D.shape[0]
        return index % m, self.rows[index % m], self.rows[m + index % m]

    def _parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The parts of S, Y, W and D that are in use."""
        m, k = self.D.shape[0], self.count
        if k >= m:
            return self.rows[:m], self.rows[m : 2 * m], self.W, self.D
        return self.rows[:k], self.rows[m : m + k], self.W[:k, :k], self.D[:k]
