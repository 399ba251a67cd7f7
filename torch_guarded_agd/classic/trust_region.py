"""The trust-region method (Waldspurger 2.4)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from ..core.optim.groups import Params
from ..core.options import POSITIVE, Rules
from ..core.run import Method, Run
from ..core.vectors.point import Secant
from ..search.second_order import SecondOrder
from .model_steps import ModelOptimizer, ModelSteps


class TrustRegion(ModelOptimizer):
    """x⁺ = x + h, where h minimises gᵀh + hᵀ∇²f·h/2 over ‖h‖ ≤ R, from Hessian products alone.

    Args:
        L2: The Hessian's Lipschitz constant. With `tol` it fixes R = √(tol/L₂), which is Theorem
            2.4.2's √ε/L₂ for ε = L₂·tol. Otherwise R follows how well the model predicts.
        epsilon: That theorem's ε, which needs `L2`. Then R = √ε/L₂, and with no `tol` the run ends
            by the theorem's rule: at x⁺, once ‖g + ∇²f·h‖ ≤ √ε·‖h‖. This promises a gradient norm
            of at most 1.5·ε/L₂. If that is not so, `L2` was too small, and the run goes on.
        seed: Picks the random starts of the eigenvector searches.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)  # The gradient is 0 here.
        >>> optimizer = TrustRegion([x], tol=1e-3)
        >>> round(minimize(optimizer, lambda: x.cos().sum()).loss, 3)
        -2.0
    """

    _RULES: ClassVar[Rules] = {**ModelOptimizer._RULES, "epsilon": POSITIVE.or_none()}

    def __init__(
        self,
        params: Params,
        *,
        L2: float | None = None,
        epsilon: float | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(params, L2=L2, epsilon=epsilon, seed=seed, **options)
        if epsilon is not None and L2 is None:
            raise ValueError(
                f"TrustRegion got epsilon={epsilon!r} but no L2, and its radius is √epsilon/L2. "
                "Give L2 too, or use tol."
            )

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        L2, epsilon, seed = options["L2"], options["epsilon"], options["seed"]
        if not (L2 and epsilon):
            return super()._start(run, options)
        steps = TrustSteps(L2, seed, math.sqrt(epsilon) / L2, epsilon)
        # The rule leaves λ_min ≥ −2√ε, and the search steps only along half of its tolerance.
        return SecondOrder(steps, 4 * math.sqrt(epsilon), L2, seed)

    def _steps(self, run: Run, options: Mapping[str, Any]) -> ModelSteps:
        L2, tol = options["L2"] if options["tol"] else None, options["tol"]
        radius = math.sqrt(tol / L2) if L2 else max(run.best.norm, 1.0) / 2
        return TrustSteps(L2, options["seed"], radius)


@dataclass(eq=False)
class TrustSteps(ModelSteps):
    """`meets_rule` says whether the last step met the stopping rule for `epsilon`."""

    radius: float
    epsilon: float | None = None
    meets_rule: bool = False

    def resumed(self, run: Run) -> Method:
        return replace(self, model=None, trial=None, meets_rule=False)

    def conclusion(self, run: Run) -> str:
        if run.tol is not None or not self.meets_rule:
            return ""
        return (
            f"The stopping rule for epsilon={self.epsilon:g} is met, and the gradient norm is "
            f"{run.best.grad_norm:.3g}."
        )

    @property
    def shown_lr(self) -> float:
        return self.radius

    def _radius(self, multiplier: float) -> float:
        return self.radius

    def _accepted(self, run: Run, step: Secant) -> None:
        if self.epsilon and self.L2 and self.model:  # g + ∇²f·h = −λh.
            as_promised = step.end.grad_norm <= 1.5 * self.epsilon / self.L2
            self.meets_rule = self.model.multiplier <= math.sqrt(self.epsilon) and as_promised

    def _widen(self, length: float) -> None:
        self.radius = max(self.radius, 2 * length)

    def _narrow(self, length: float) -> None:
        self.radius = length / 4
