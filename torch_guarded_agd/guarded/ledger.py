"""The ledger: are the cheap steps paying at the rate of Theorem 1? See docs/theory.md."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..core.point import Point, Secant
from ..core.record import Record
from ..core.run import Run
from .round import Round

_MIN_WINDOW = 20
"""Calls in the shortest window: enough for a line search to have a bad turn unpunished."""

_WINDOW = 6
"""Calls in a window per √(L/α): about what the round that would replace it costs."""

_RATE = 0.1
"""The share of G²/α by which a window must lower the loss."""

_FIRST_ALPHA = 1e-2
"""α/L at the start if no step shows a changing Hessian, as on a quadratic."""

_FORGETTING = 0.99
"""L's decay per step. The bound needs no more than L ≤ 2L₁, and a local value audits faster."""


@dataclass(eq=False)
class Ledger(Record):
    """Running estimates of the theorem's constants, and the accounts of the current window.

    Attributes:
        L, M: Estimates of the Lipschitz constants of the gradient and Hessian. M never falls.
        G: The smallest gradient norm at a best point or an audit's end, as the window opened.
        smallest: The same, up to now.
        opened: The closure call at which the window opened.
    """

    L: float
    M: float
    G: float
    smallest: float
    opened: int

    @classmethod
    def start(cls, run: Run, L: float = 0.0, M: float = 0.0) -> Ledger:
        """Open the first window."""
        run.gain = 0.0
        return cls(L, M, run.best.grad_norm, run.best.grad_norm, run.tally.calls)

    @property
    def alpha(self) -> float:
        """Equation (13) with ε = G. Past L, a single gradient step would pay already."""
        return min(2 * math.sqrt(self.M) * math.sqrt(self.G), self.L)

    def observe(self, step: Secant) -> None:
        """Learn from a cheap step."""
        self.L = max(_FORGETTING * self.L, step.gradient_lipschitz)
        self._floor_estimates()
        self.M = max(self.M, step.hessian_lipschitz)

    def in_default(self, run: Run) -> bool:
        """Whether a window has just run out unpaid. A paid one is followed by the next."""
        self.smallest = min(self.smallest, run.best.grad_norm)
        calls, alpha = run.tally.calls - self.opened, self.alpha
        if calls < _MIN_WINDOW or (alpha and calls < _WINDOW * math.sqrt(self.L / alpha)):
            return False
        if not self._paid(run, _RATE):
            return True
        self._open_window(run)
        return False

    def order_audit(self, run: Run, step_size: float, memory: str) -> Round:
        """One round of Algorithm 3 from the best point, with ε = G/2."""
        self._open_window(run)
        self.L = self.L or 1 / step_size
        self._floor_estimates()
        alpha = self.alpha
        return Round.start(run.best, self.L, self.G / 2, alpha, alpha / self.M, memory)

    def close_audit(self, run: Run, audit: Round, result: Point) -> None:
        """Learn from a finished audit. Lemma 2 promised G²/20α if M was large enough."""
        self.smallest = min(self.smallest, result.grad_norm, run.best.grad_norm)
        complete = audit.agd.verdict in ("converged", "guilty")
        if complete and self.alpha < self.L and not self._paid(run, 1 / 20):
            self.M *= 4
        self.L = audit.L1
        self._open_window(run)

    def _paid(self, run: Run, rate: float) -> bool:
        return self.smallest <= self.G / 2 or run.gain * self.alpha > rate * self.G * self.G

    def _open_window(self, run: Run) -> None:
        self.smallest = min(self.smallest, run.best.grad_norm) or self.smallest
        self.G, self.opened, run.gain = self.smallest, run.tally.calls, 0.0

    def _floor_estimates(self) -> None:
        if not self.M:
            half_alpha = _FIRST_ALPHA * self.L / 2
            self.M = half_alpha / self.G * half_alpha
