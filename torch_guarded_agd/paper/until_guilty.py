"""Algorithm 1: AGD-UNTIL-GUILTY, with CERTIFY-PROGRESS and FIND-WITNESS-PAIR."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TypeVar

from torch import Tensor

from ..core.options import at_least
from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point, Secant
from ..core.vectors.space import along
from .best_iterate import BestIterate
from .proximal import Proximal
from .trajectory import Trajectory, momentum
from .witness import evidence, is_suspect

CERTIFY_EVERY = at_least(1)

_Self = TypeVar("_Self", bound="UntilGuilty")


@dataclass(eq=False)
class Pair(Record):
    """A witness by index, so that it takes no memory: v = x_j, and u = w_t if `to_w`, else y_j.

    Attributes:
        curvature: That of f from v to u, which is −α_{v,u} in supplement E.1.
        evidence: See `witness.evidence`.
    """

    j: int
    to_w: bool
    curvature: float
    evidence: float


@dataclass(eq=False)
class UntilGuilty(Record):
    """AGD on f̂, presumed σ-strongly convex, one step at a time.

    Attributes:
        epsilon: The tolerance ε on ‖∇f̂‖.
        verdict: Empty while AGD runs; then "converged" (line 9), "guilty" (line 6), or one of three
            endings that the paper does not have: "rough", if the gradient step from `last` fell
            short, "outside", if x_t could not be evaluated, and "bound", if a step met a bound.
        last: The point that the verdict is about: y_t, w_t, or that step's start.
        pairs: The witnesses so far. Each (y_j, x_j) is scored when it is made, so only the pairs
            with w_t need the trajectory again.
        searched: How many of those have been scored.
        certify_every: τ of remark 1. Line 9, and lines 4 to 6 of CERTIFY-PROGRESS, wait for every
            τ-th step.
    """

    path: Trajectory
    sigma: float
    epsilon: float
    best: BestIterate
    last: Point
    t: int = 0
    verdict: str = ""
    pairs: list[Pair] = field(default_factory=list)
    searched: int = 0
    certify_every: int = 1

    @classmethod
    def start(
        cls: type[_Self],
        f_hat: Proximal,
        epsilon: float,
        L: float,
        sigma: float,
        memory: str,
        certify_every: int = 1,
    ) -> _Self:
        """Line 1."""
        y0, stored = f_hat.centre, memory == "store"
        path = Trajectory(f_hat, L, momentum(L / sigma), [] if stored else None, y0, y0.x)
        return cls(path, sigma, epsilon, BestIterate(y0), y0, certify_every=certify_every)

    def step(self, run: Run) -> None:
        """Lines 3 to 9, in three calls, or two in a step that is not certified."""
        path, f_hat = self.path, self.path.f_hat
        y = path.next_y()
        descent, from_y0 = run.oracle.survey(y, path.x, f_hat.centre)
        if not f_hat.descends(run, descent, path.L):
            self.t, self.verdict, self.last = self.t + 1, "rough", path.x
            return
        self.best.consider(run, from_y0)
        extrapolation = run.oracle.probe(path.next_x(y), descent.end)
        verdict, last = self._certify_progress(run, from_y0, extrapolation)

        self.t, self.verdict = self.t + 1, verdict
        if verdict:
            self.last = last
        if extrapolation.end.ok and not (descent.clipped or extrapolation.clipped):
            path.advance(extrapolation.end, y)
            self._extrapolated(run, extrapolation)
        else:
            self.verdict = verdict or ("bound" if extrapolation.end.ok else "outside")

    def _certify_progress(self, run: Run, from_y0: Secant, _: Secant) -> tuple[str, Point]:
        """CERTIFY-PROGRESS and line 9: the verdict after this step, and its point."""
        f_hat, L, y, t = self.path.f_hat, self.path.L, from_y0.end, self.t + 1
        space = run.space
        if f_hat.height(space, from_y0) > 0:
            return "guilty", f_hat.centre
        if t % self.certify_every:
            return "", y
        uphill = f_hat.uphill(y)
        descent, to_z = run.oracle.survey(along(y.x, uphill, -1 / L), y, f_hat.centre)
        if not f_hat.descends(run, descent, L):
            return "rough", y
        if descent.clipped:
            self.best.consider(run, to_z)
            return "bound", y
        psi = f_hat.square(space, to_z, self.sigma / 2) - f_hat.height(space, to_z)
        norm, raw_norm = f_hat.norms(space, uphill)
        if norm * norm > 2 * L * psi * math.exp(-t / math.sqrt(L / self.sigma)):
            self.best.consider(run, to_z)
            return "guilty", to_z.end
        return "converged" if raw_norm <= self.epsilon else "", y

    def _extrapolated(self, run: Run, y_to_x: Secant) -> None:
        if not self.verdict:  # Corollary 1 ranges over j < t.
            self._score(run, y_to_x.reversed(), self.path.j, to_w=False)

    def find_witness_pair(self, run: Run) -> None:
        """FIND-WITNESS-PAIR: complete `pairs` after a guilty verdict. It may end up empty."""
        path = self.path
        while self.searched < self._search_length() and path.seek(run.oracle, self.searched):
            self._score(run, run.oracle.secant(path.x, self.last), path.j, to_w=True)
            self.searched += 1

    def locate(self, run: Run, pair: Pair) -> tuple[Tensor, Tensor] | None:
        """The points u and v of `pair`, leaving `path` at its step; None if the replay fails."""
        if not self.path.seek(run.oracle, pair.j):
            return None
        return self.last.x if pair.to_w else self.path.y, self.path.x.x

    def _score(self, run: Run, v_to_u: Secant, j: int, to_w: bool) -> None:
        bound = self._bound() * self.path.f_hat.stretch(run.space, v_to_u.end.x, v_to_u.start.x)
        if is_suspect(run.rounding, v_to_u, bound):
            weight = evidence(run.rounding, v_to_u, bound)
            self.pairs = self._select([*self.pairs, Pair(j, to_w, v_to_u.curvature, weight)])

    def _bound(self) -> float:
        """The curvature of f below which f̂ satisfies inequality (8)."""
        return self.sigma - 2 * self.path.f_hat.alpha

    def _select(self, pairs: list[Pair]) -> list[Pair]:
        """The first pair in the order of the paper's loops."""
        return [min(pairs, key=lambda pair: (pair.j, pair.to_w))]

    def _search_length(self) -> int:
        return self.pairs[0].j if self.pairs else self.t
