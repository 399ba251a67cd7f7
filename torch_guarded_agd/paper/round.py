"""Algorithm 3: one round (lines 2 to 9) of GUARDED-NON-CONVEX-AGD."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point
from ..core.vectors.space import along
from .best_iterate import line_points
from .exploit import exploit_nc_pair, exploit_nc_pair_3
from .proximal import Proximal
from .until_guilty import Pair, UntilGuilty
from .witness import is_proof


@dataclass(eq=False)
class Round(Record):
    """AGD on the proximal function, then a curvature step if that proves f guilty.

    Attributes:
        L1: The smoothness of f. It is raised if a gradient step shows it to be too small.
        eta: The length of the curvature step.
        third_order: Use Algorithms 4 and 5 in place of Algorithm 2 and FIND-BEST-ITERATE.
        used: Witness pairs whose candidates have all been tried.
        b1_rise: f(b⁽¹⁾) − f(y₀), once that is known.
    """

    agd: UntilGuilty
    L1: float
    eta: float
    third_order: bool = False
    used: int = 0
    b1_rise: float | None = None

    @classmethod
    def start(
        cls, f_hat: Proximal, L1: float, epsilon: float, eta: float, memory: str, certify_every: int
    ) -> Round:
        """Line 3."""
        L, sigma = L1 + 2 * f_hat.alpha, f_hat.alpha
        return cls(UntilGuilty.start(f_hat, epsilon / 10, L, sigma, memory, certify_every), L1, eta)

    def again(self) -> Round:
        """This round from its start, with the present L₁."""
        agd = self.agd
        memory = "regenerate" if agd.path.stored is None else "store"
        epsilon = 10 * agd.epsilon
        return Round.start(agd.path.f_hat, self.L1, epsilon, self.eta, memory, agd.certify_every)

    @property
    def patience(self) -> float:
        """Steps in which AGD's bound (6) shrinks e¹⁰-fold. Its iterates may oscillate meanwhile."""
        return 10 * math.sqrt(self.agd.path.L / self.agd.sigma)

    def advance(self, run: Run) -> Point | None:
        """Take one AGD step. If it is the last, finish the round and return p_k."""
        agd = self.agd
        self._step(run)
        if not agd.verdict:
            return None
        if agd.verdict == "guilty":
            self._use_witnesses(run)
        elif agd.verdict == "rough":
            self._raise_smoothness(run)
        run.note("restart")
        return self._result(run)

    def _step(self, run: Run) -> None:
        if not self.agd.verdict:
            self.agd.step(run)

    def _result(self, run: Run) -> Point:
        """Lines 5 and 9 to 11. Line 11 returns p_k, even if an earlier iterate was lower."""
        p = self.agd.last if self.agd.verdict == "converged" else self.agd.best.point
        run.accept_if_within_tol(p)
        return p

    def _use_witnesses(self, run: Run) -> None:
        """Lines 7 and 8. With no witness, which takes rounding or a wrong L, b⁽¹⁾ stands."""
        agd, y0 = self.agd, self.agd.path.f_hat.centre
        agd.find_witness_pair(run)
        for pair in sorted(self._worth_using(), key=lambda pair: pair.j)[self.used :]:
            if located := agd.locate(run, pair):
                if self.b1_rise is None:
                    agd.best.try_all(run, y0, line_points(agd.path) if self.third_order else ())
                    self.b1_rise = agd.best.rise
                agd.best.try_all(run, y0, self._curvature_steps(run, *located))
            self.used += 1

        if is_proof(run, max((pair.evidence for pair in agd.pairs), default=0.0)):
            run.count("witnesses_found")
            run.note("witness")
            if self.b1_rise is not None and agd.best.rise < self.b1_rise:
                run.count("witnesses_exploited")
                run.note("curvature_step")

    def _worth_using(self) -> list[Pair]:
        return self.agd.pairs

    def _curvature_steps(self, run: Run, u: Tensor, v: Tensor) -> Iterable[Tensor]:
        exploit = exploit_nc_pair_3 if self.third_order else exploit_nc_pair
        eta = self.eta / math.sqrt(self.agd.path.f_hat.stretch(run.space, u, v))
        return exploit(run.space, u, v, eta)

    def _raise_smoothness(self, run: Run) -> None:
        """Supplement E.1, item 1: double L until the step that fell short succeeds."""
        agd, f_hat = self.agd, self.agd.path.f_hat
        uphill = f_hat.uphill(agd.last)
        while True:
            L = 2 * agd.path.L
            descent, from_y0 = run.oracle.survey(
                along(agd.last.x, uphill, -1 / L), agd.last, f_hat.centre
            )
            agd.path.L, self.L1 = L, 2 * self.L1
            if f_hat.descends(run, descent, L) or math.inf == L:
                return agd.best.consider(run, from_y0)
