"""The ledger: does the loss fall at the rate of Theorem 1? See docs/theory.md."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point, Secant

_SHORTEST_WINDOW = 20
"""Calls in the shortest window: enough for a line search to have one bad turn."""

_WINDOW = 4
"""Calls in a window per √(L/α). With 1, healthy steps on a hard quadratic get audited."""

_RATE = 1 / 20
"""The share of G²/α by which the loss must fall. Lemma 2 promises this much of a round."""

_STRICTER = 4
"""α is divided by this after a window that a fall has paid."""

_LAXER = _STRICTER**2
"""α is multiplied by this after a failed audit. So there are two falls to pay for each failure."""


@dataclass(eq=False)
class Ledger(Record):
    """The accounts of the current window. α stands in for the unknown 2√(L₂G) of equation (13).

    Attributes:
        G: The smallest gradient norm at a best point or an audit's end, as the window opened.
        smallest: The same, up to now.
        L: An estimate of the gradient's Lipschitz constant; 0 before the first step.
        alpha: 0 until the first window has ended.
        calls, fall: The cheap steps' calls in the window, and the fall of the loss by any means.
    """

    G: float
    smallest: float
    L: float = 0.0
    alpha: float = 0.0
    calls: int = 0
    fall: float = 0.0

    @classmethod
    def start(cls, run: Run, L: float = 0.0) -> Ledger:
        """Open the first window."""
        run.gain = 0.0
        return cls(run.best.grad_norm, run.best.grad_norm, L)

    def enter_fall(self, run: Run) -> float:
        """Book what the run has gained since the last entry, and return it."""
        fall, run.gain = run.gain, 0.0
        self.fall += fall
        self.smallest = min(self.smallest, run.best.grad_norm)
        return fall

    def enter_step(self, calls: int, step: Secant | None) -> None:
        """Book a cheap step."""
        self.calls += calls
        if step is not None and step.gradient_lipschitz < math.inf:
            self.L = max(self.L, step.gradient_lipschitz)

    def set_first_terms(self, step_size: float) -> None:
        """Choose the α of the shortest window, unless there is one already."""
        if not self.alpha:
            self.L = self.L or 1 / step_size
            self.alpha = self.L * (_WINDOW / _SHORTEST_WINDOW) ** 2

    @property
    def is_due(self) -> bool:
        """Whether the window has lasted its length."""
        length = _WINDOW * math.sqrt(self.L / self.alpha) if self.alpha else 0.0
        return self.calls >= max(length, _SHORTEST_WINDOW)

    @property
    def is_paid(self) -> bool:
        """Whether G has halved, or the loss has fallen by enough."""
        return self._has_halved or self.fall * self.alpha > _RATE * self.G * self.G

    def close_audit(self, run: Run, result: Point, verdict: str) -> None:
        """A round that ends unpaid shows, by Lemma 2, that α < 2√(L₂G).

        Unless it converged: then it has paid in its own units. One that met a bound shows nothing.
        """
        self.smallest = min(self.smallest, result.grad_norm)
        if verdict == "converged" or self.is_paid:
            self.close_paid(run)
        else:
            self._open_window(self.alpha * (1 if verdict == "bound" else _LAXER))

    def close_paid(self, run: Run) -> None:
        """Open the next window, which is longer and asks for more unless G has halved."""
        stricter = max(self.alpha / _STRICTER, run.rounding.eps**2 * self.L)
        self._open_window(self.alpha if self._has_halved else min(stricter, self.alpha))

    @property
    def _has_halved(self) -> bool:
        return self.smallest <= self.G / 2

    def _open_window(self, alpha: float) -> None:
        """L is halved, so that it follows the local curvature, but never to below α."""
        self.G, self.calls, self.fall = self.smallest or self.G, 0, 0.0
        self.L, self.alpha = max(self.L / 2, alpha), alpha
