"""The ledger: are the cheap steps paying at the rate of Theorem 1? See docs/theory.md."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point, Secant
from ..paper.round import Round

_MIN_WINDOW = 20
"""Calls in the shortest window: enough for a line search to have a bad turn unpunished."""

_WINDOW = 4
"""Calls in a window per √(L/α). With 1, healthy steps on a hard quadratic get audited."""

_RATE = 0.002
"""The share of G²/α by which a window must lower the loss. Any share keeps the theorem's rate.
With 0.1, audits took a third of a long PINN run that was converging well."""

_FIRST_ALPHA = 1e-2
"""The least α/L at the start; it falls as √G. This keeps rounds short where M is 0, as on a
quadratic, or L is unbounded, as at a kink."""

_FORGETTING = 0.99
"""The decay per step of what the steps have shown. Local constants make a stricter ledger."""


@dataclass(eq=False)
class Ledger(Record):
    """Running estimates of the theorem's constants, and the accounts of the current window.

    Attributes:
        L, M: Estimates of the Lipschitz constants of the gradient and the Hessian.
        least_M: A floor under M that only rises, whenever an audit proves M too small.
        G: The smallest gradient norm at a best point or an audit's end, as the window opened.
        smallest: The same, up to now.
        calls: The cheap steps' calls in the window. A `step`'s opening call is none of theirs.
        unpaid_windows: Windows in a row that have gone unpaid.
        alpha, length: The window's α and its length in calls. Both are 0 until it has lasted the
            shortest length, and then hold for it and for the audit that may follow.
    """

    L: float
    M: float
    least_M: float
    G: float
    smallest: float
    calls: int = 0
    unpaid_windows: int = 0
    alpha: float = 0.0
    length: float = 0.0

    @classmethod
    def start(cls, run: Run, L: float = 0.0, M: float = 0.0) -> Ledger:
        """Open the first window."""
        run.gain = 0.0
        return cls(L, M, 0.0, run.best.grad_norm, run.best.grad_norm)

    def observe(self, step: Secant) -> None:
        """Learn from a cheap step."""
        self.L = max(_FORGETTING * self.L, step.gradient_lipschitz)
        self.M = max(_FORGETTING * self.M, step.hessian_lipschitz)

    def window_is_unpaid(self, run: Run, step_size: float) -> bool:
        """Whether a window has just run out unpaid. A paid one is followed by the next."""
        self.smallest = min(self.smallest, run.best.grad_norm)
        if self.calls < _MIN_WINDOW:
            return False
        self._fix_terms(run, step_size)
        if self.calls < self.length:
            return False
        if not self._paid(run, _RATE):
            self.unpaid_windows += 1
            return True
        self.unpaid_windows = 0
        self._open_window(run)
        return False

    def order_audit(self, run: Run, step_size: float, memory: str) -> Round:
        """One round of Algorithm 3 from the best point, with ε = G/2 and η = α/M."""
        self._fix_terms(run, step_size)
        self.L = self.L or 1 / step_size
        self.alpha = max(self.alpha, self._least_alpha(run, self.L))  # An audit may have raised L.
        return Round.start(
            run.best, self.L, self.G / 2, self.alpha, 4 * self.G / self.alpha, memory
        )

    def close_audit(self, run: Run, result: Point) -> None:
        """Learn from a finished audit. Lemma 2 promised G²/20α, if M was large enough."""
        self.smallest = min(self.smallest, result.grad_norm, run.best.grad_norm)
        if not self._paid(run, 1 / 20):
            self.least_M = max(self.least_M, self.alpha / self.G * self.alpha)  # Four times its M.
        self._open_window(run)

    def _fix_terms(self, run: Run, step_size: float) -> None:
        """Equation (13) with ε = G. Past α = L, a single gradient step would pay already."""
        if self.alpha:
            return
        L, M = self.L or 1 / step_size, max(self.M, self.least_M)
        alpha = min(2 * math.sqrt(M) * math.sqrt(self.G), L)
        self.alpha = max(alpha, self._least_alpha(run, L)) or L
        self.length = _WINDOW * math.sqrt(L / self.alpha)

    def _least_alpha(self, run: Run, L: float) -> float:
        return _FIRST_ALPHA * L * math.sqrt(self.G / max(run.rounding.start_grad, self.G))

    def _paid(self, run: Run, rate: float) -> bool:
        return self.smallest <= self.G / 2 or run.gain * self.alpha > rate * self.G * self.G

    def _open_window(self, run: Run) -> None:
        self.G, self.calls, run.gain = self.smallest or self.G, 0, 0.0
        self.alpha = self.length = 0.0
