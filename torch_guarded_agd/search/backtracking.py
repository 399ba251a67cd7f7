"""Backtracking to a sufficient decrease."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..core.evaluation.oracle import Stuck
from ..core.evaluation.rounding import DESCENT_SLACK
from ..core.ray import at_edge
from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point, Secant
from ..core.vectors.space import along

_SHORTEST = 1e-40
"""The share of its first trial at which a search gives up. Only from x = 0 can it get so far."""


@dataclass(eq=False)
class Backtracking(Record):
    """Shrinks t until f(x + td) ≤ f(x) + c·t·gᵀd, and remembers it.

    With d = −g and the defaults, this is the semi-adaptive estimate L = 1/t of supplement E.1.

    Attributes:
        calibrating: Double t until the test first fails, for a guess that may be far too short.
        shrunk: What the search in progress has multiplied t by.
    """

    t: float
    calibrating: bool = False
    c: float = 0.5
    shrink: float = 0.5
    shrunk: float = 1.0

    @classmethod
    def starting(cls, run: Run, L: float | None, lr: float | None) -> Backtracking:
        """From t = 1/L if L is known, else from a guess that the first step calibrates."""
        return cls(1 / L) if L else cls(run.first_step(lr), calibrating=True)

    @classmethod
    def semi_adaptive(cls, run: Run, lr: float | None) -> Backtracking:
        """From t = `lr` exactly, as in supplement E.1, if it is given."""
        return cls(lr) if lr else cls.starting(run, None, None)

    @classmethod
    def newton(cls) -> Backtracking:
        """From t = 1, with a test that a full Newton step passes near a minimum."""
        return cls(1.0, c=1e-4)

    @property
    def unsettled(self) -> bool:
        """Whether t is still being calibrated, or is in the middle of a search."""
        return self.calibrating or self.shrunk < 1

    def fresh(self) -> Backtracking:
        """A copy with no search in progress."""
        return Backtracking(self.t, self.calibrating, self.c, self.shrink)

    def step(self, run: Run, base: Point, direction: Tensor | None = None) -> tuple[Secant, bool]:
        """The step along `direction` (−g by default), and whether t had to shrink for it."""
        direction = base.g.neg() if direction is None else direction
        while self.shrunk > _SHORTEST:
            step = run.oracle.probe(along(base.x, direction, self.t), base)
            passes = step.rise <= self.c * (1 - DESCENT_SLACK) * step.start_slope <= 0
            # Near a maximum even a leap passes, so t stops growing once the slope has changed.
            self.calibrating &= abs(step.bend) <= 2 * abs(step.start_slope)
            if passes and self.calibrating and step.length and not at_edge(run, step.end):
                self.t *= 2
            elif passes:
                shortened, self.shrunk = self.shrunk < 1, 1.0
                return step, shortened
            else:
                self.t, self.shrunk = self.t * self.shrink, self.shrunk * self.shrink
                self.calibrating = False
        self.t, self.shrunk = self.t / self.shrunk, 1.0
        raise Stuck
