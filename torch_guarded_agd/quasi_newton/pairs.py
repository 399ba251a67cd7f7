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

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.kernels import anywhere
from ..core.vectors.point import Point, Secant, pair_between


@dataclass(eq=False)
class Pairs(Record):
    """The pairs are scaled to sᵀy = 1. A new one overwrites the oldest.

    Attributes:
        rows: S, then Y, then any spare rows for `Dense`.
        D: The weight of each pair, which self-scaling raises from 1.
        count: Pairs added since the last `clear`.
        seen: S times the gradient at the best point, if `knows_gradient`.
    """

    rows: Tensor
    W: Tensor
    D: Tensor
    seen: Tensor
    gamma: float
    count: int = 0
    knows_gradient: bool = False

    @classmethod
    def empty(cls, run: Run, rows: int, capacity: int, gamma: float) -> Pairs:
        """H = γP, with room for `capacity` pairs."""
        zeros = run.space.zeros
        D, seen = zeros(1, capacity)[0], zeros(1, capacity)[0]
        return cls(zeros(rows), zeros(capacity, capacity), D, seen, gamma)

    def rows_in_use(self) -> dict[str, list[tuple[int, int]]]:
        m, k = len(self.D), self.count
        return {"rows": [(0, k), (m, m + k)], "W": [(0, k)]} if k < m else {}

    def clear(self, gamma: float) -> None:
        """H = γP again."""
        self.W.zero_()
        self.gamma, self.count, self.knows_gradient = gamma, 0, False

    def look(self, run: Run, point: Point) -> None:
        """Take up the gradient at `point`, unless `update` has just done so."""
        if not self.knows_gradient and not run.bounds.count:
            S = self._parts()[0]
            self.seen[: S.shape[0]] = run.space.project(S, point.g)
            self.knows_gradient = True

    def direction(self, run: Run, point: Point) -> tuple[Tensor, float]:
        """−Hg, and its slope gᵀd."""
        step, diagonal = partial(self._step, run), run.geometry.diagonal
        direction = run.bounds.direction(point, self.gamma, step, diagonal)
        return direction, run.space.dot(direction, point.g)

    def _step(self, run: Run, g: Tensor, scale: float) -> Tensor:
        """−Hg, where `scale` is −γ."""
        space, (S, Y, W, D) = run.space, self._parts()
        a = space.combine(W.T, self.seen[: len(S)] if self.knows_gradient else space.project(S, g))
        r = space.combine(Y, a)
        r = run.geometry.apply(space, torch.sub(g, r, out=r), scale)
        b = space.project(Y, r).addcmul_(D, a)
        return r.sub_(space.combine(S, space.combine(W, b)))

    def update(self, run: Run, step: Secant, correction: float, tau: float) -> None:
        """The BFGS update of H/τ for `step`, with its gradient change times `correction`."""
        self.D.div_(tau)
        self.gamma /= tau
        s, y = pair_between(step.start, step.end, self._next_pair()[1:])
        self.add(run, s, y, step.bend, correction, step.end.g if self.knows_gradient else None)

    def add(
        self, run: Run, s: Tensor, y: Tensor, bend: float, correction: float, g: Tensor | None
    ) -> None:
        """Take in a pair with sᵀy = `bend`. `g` is the new gradient, if `seen` has the old one."""
        (slot, s_row, y_row), scale = self._next_pair(), 1 / math.sqrt(correction * bend)
        self.count += 1
        S, _, W, D = self._parts()
        torch.mul(s, scale, out=s_row)
        if g is None:
            overlaps = run.space.project(S, y).neg_()
        else:  # Sy comes from the two gradients' products with S, which saves a pass over S.
            seen = run.space.project(S, g)
            overlaps, self.seen[: S.shape[0]] = self.seen[: S.shape[0]] - seen, seen
        torch.mul(y, correction * scale, out=y_row)  # Only now: `y` may be this very row.
        W[slot], W[:, slot] = 0, 0
        W[:, slot] = run.space.combine(W.T, overlaps).mul_(correction * scale)
        W[slot, slot].fill_(1)
        D[slot].fill_(1)

    def root(self, run: Run) -> Tensor:
        """A square R with RᵀR = H."""
        S, Y, W, D = self._parts()
        R, WS = run.geometry.root(run.space).mul_(math.sqrt(self.gamma)), _mm(W, S)
        R.addmm_(_mm(R, Y.T), WS, alpha=-1)
        return anywhere(torch.linalg.qr, torch.cat([R, WS.mul_(D.sqrt()[:, None])]), mode="r").R

    def _next_pair(self) -> tuple[int, Tensor, Tensor]:
        """The place of the next pair, and its rows of S and Y."""
        slot = self.count % len(self.D)
        return slot, self.rows[slot], self.rows[len(self.D) + slot]

    def _parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The parts of S, Y, W and D that are in use."""
        m = self.D.shape[0]
        k = min(self.count, m)
        return self.rows[:k], self.rows[m : m + k], self.W[:k, :k], self.D[:k]


def _mm(left: Tensor, right: Tensor) -> Tensor:
    return torch.mm(left, right, out=left.new_empty(len(left), right.shape[1]))
