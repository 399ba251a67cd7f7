"""Newton's method with cubic regularisation (Ma, (5) and (6))."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..core.run import Run
from .model_steps import ModelOptimizer, ModelSteps


class CubicNewton(ModelOptimizer):
    """x⁺ = x + argmin of gᵀs + sᵀ∇²f·s/2 + (L₂/6)‖s‖³, from Hessian products alone.

    Args:
        L2: The Hessian's Lipschitz constant. Without it, the weight follows how well the model
            predicts.
        seed: Picks the random starts of the eigenvector searches.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)  # The gradient is 0 here.
        >>> optimizer = CubicNewton([x], tol=1e-3)
        >>> round(minimize(optimizer, lambda: x.cos().sum()).loss, 3)
        -2.0
    """

    def _steps(self, run: Run, options: Mapping[str, Any]) -> ModelSteps:
        return CubicSteps(options["L2"], options["seed"], options["L2"] or 0.0)


@dataclass(eq=False)
class CubicSteps(ModelSteps):
    """`M` stands in for L₂; it is 0 until there is a gradient to take its units from."""

    M: float

    def iterate(self, run: Run) -> None:
        scale = max(run.best.norm, 1.0)
        self.M = self.M or run.best.grad_norm / scale / scale
        super().iterate(run)

    @property
    def shown_lr(self) -> float:
        return 1 / (self.M or 1.0)

    def _radius(self, multiplier: float) -> float:
        return 2 * multiplier / self.M

    def _penalty(self, length: float) -> float:
        return self.M * length * length * length / 6

    def _widen(self, length: float) -> None:
        self.M /= 4

    def _narrow(self, length: float) -> None:
        self.M *= 8
