"""What the perturbed methods share: leaving a stationary point by noise alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ..core.evaluation.oracle import Stuck
from ..core.run import Method, Run
from ..core.vectors.point import Point
from ..paper.witness import evidence
from ..search.backtracking import Backtracking

CONDITION = 100.0
"""L₁/ε_H when ε_H is not given. Curvature weaker than that takes noise too long to find."""


@dataclass(eq=False)
class Excursion(Method):
    """Gradient-like moves. At a stationary point, a bounded number of them after a perturbation.

    The excursion has escaped if it gets lower than any convex loss could, and the run ends if it
    does not. Its points are not accepted until then.

    Attributes:
        search: Holds 1/L₁.
        x: The current iterate.
        steps: Moves made in the excursion under way.
        kick: A perturbation that is drawn but not yet made.
    """

    search: Backtracking
    seed: int
    x: Point
    steps: int = 0
    kick: Tensor | None = None
    kicked: bool = False

    def iterate(self, run: Run) -> None:
        self._move(run)
        run.offer(self.x)

    def escape(self, run: Run) -> bool | None:
        if not self.kicked:
            self._perturb(run, self.x if self.steps else run.best)
        self._move(run)
        self.steps += 1
        self.kicked = not self._perturbs_every_step()
        away = run.oracle.secant(run.best, self.x)
        escaped = away.rise < min(2 * away.start_slope, 0) and evidence(run.rounding, away, 0.0) > 0
        over = self.steps >= self._duration(run)
        if escaped and (over or not run.meets_tol(self.x)):
            run.note("curvature_step")
            return run.offer(away)
        return False if over else None

    def resumed(self, run: Run) -> Excursion:
        return replace(
            self, search=self.search.fresh(), x=run.best, steps=0, kick=None, kicked=False
        )

    @property
    def escapes(self) -> bool:
        return True

    @property
    def step_size(self) -> float:
        return self.search.t

    def _perturb(self, run: Run, origin: Point) -> None:
        # The theory's radius, about ε/L₁, is often below rounding.
        floor = math.sqrt(run.rounding.eps) * (1 + origin.norm) / math.sqrt(run.space.dimension)
        if self.kick is None:
            known = 0.0 if self.search.calibrating else self.search.t
            self.kick = self._noise(run) * max((run.tol or 0.0) * known, floor)
        x = run.oracle.evaluate(origin.x + self.kick)
        if not x.ok:
            raise Stuck
        self.x, self.kick, self.kicked = x, None, True

    def _growth_time(self, run: Run, rate: float) -> float:
        """Steps for one coordinate of the noise, growing at `rate`, to be ten times the rest."""
        return math.log(10 * math.sqrt(CONDITION * run.space.dimension)) / rate

    def _move(self, run: Run) -> None:
        raise NotImplementedError

    def _noise(self, run: Run) -> Tensor:
        """A perturbation whose coordinates are of order 1."""
        raise NotImplementedError

    def _duration(self, run: Run) -> float:
        raise NotImplementedError

    def _perturbs_every_step(self) -> bool:
        return False
