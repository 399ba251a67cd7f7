"""The trust-region method (Waldspurger 2.4)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..core.run import Run
from .model_steps import ModelOptimizer, ModelSteps


class TrustRegion(ModelOptimizer):
    """x⁺ = x + argmin of gᵀh + hᵀ∇²f·h/2 over ‖h‖ ≤ R, from Hessian products alone.

    Args:
        L2: The Hessian's Lipschitz constant. With `tol` it fixes R = √(tol/L₂), which is Theorem
            2.4.2's √ε/L₂ for ε = L₂·tol. Otherwise R follows how well the model predicts.
        seed: Picks the random starts of the eigenvector searches.
    """

    def _steps(self, run: Run, options: Mapping[str, Any]) -> ModelSteps:
        L2, tol = options["L2"] if options["tol"] else None, options["tol"]
        radius = math.sqrt(tol / L2) if L2 else max(run.best.norm, 1.0) / 2
        return TrustSteps(L2, options["seed"], None, None, 0.0, radius)


@dataclass(eq=False)
class TrustSteps(ModelSteps):
    radius: float

    @property
    def step_size(self) -> float:
        return self.radius

    def _radius(self, multiplier: float) -> float:
        return self.radius

    def _widen(self, length: float) -> None:
        self.radius = max(self.radius, 2 * length)

    def _narrow(self, length: float) -> None:
        self.radius = length / 4
