"""Self-scaling: how much to enlarge H before an update, and which update of Broyden's class."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..core.record import Record

_MEMORY = 0.1
"""The weight of the latest step in `shortness`."""

_GAIN = 1.5
"""How strongly `shortness` is steered to its target."""

_TARGET = -0.1
"""The `shortness` to aim at. It is below zero, since a step that is too long is cut to size for
free, and one that is too short is not."""

_BOLD_TARGET = -0.5
"""The `shortness` that networks aim at. It is lower, since their curvature keeps falling."""


@dataclass(eq=False)
class SelfScaling(Record):
    """Chooses τ, for an update of H/τ.

    BFGS soon shrinks an H that is too large, and is slow to grow one that is too small. Al-Baali's
    τ = min(1, 1/b), with b = sᵀH⁻¹s/sᵀy, grows it on any step that falls short. But b also
    scatters about 1 when H is right, and then that rule only blurs what H has learned. So here it
    acts as far as b has been high on average.

    Attributes:
        shortness: A running mean of log b.
        bold: Whether to aim at `_BOLD_TARGET`.
        growth: What `carried` has added up.
    """

    shortness: float = 0.0
    bold: bool = False
    growth: float = 1.0

    def carried(self, tau: float) -> float:
        """The growth before this τ, for an H whose scale is set afresh with each step.

        It is given back while the steps are too long.
        """
        excess = min(self.shortness - _BOLD_TARGET, 0.0)
        before = max(self.growth * math.exp(_MEMORY * excess), 1.0)
        self.growth = before / tau
        return before

    def bfgs(self, b: float) -> float:
        """τ for a BFGS update."""
        b = min(max(b, 1e-3), 1e100)  # One step far too long says little about the rest.
        self.shortness += _MEMORY * (math.log(b) - self.shortness)
        target = _BOLD_TARGET if self.bold else _TARGET
        return min(1.0, max(1 / b, math.exp(_GAIN * (target - self.shortness))))

    def broyden(self, b: float, h: float, n: int) -> tuple[float, float]:
        """τ and φ of Al-Baali's self-scaled Broyden update in n dimensions, where h = yᵀHy/sᵀy."""
        tau, a = self.bfgs(b), b * h - 1
        if not 1e-6 < a < 1e12 or n == 1:  # Then φ has no effect, or rounding decides it.
            return tau, 1.0
        rho = min(1.0, h / (1 + a + math.sqrt(a * (1 + a))))  # h(1 − √(a/(1 + a)))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma = max(1 + a * theta, rho)
        q = sigma ** (1 / (1 - n))
        return tau * (min(q, 1 / theta) if theta > 0 else q), max((1 - theta) / sigma, 0.0)
