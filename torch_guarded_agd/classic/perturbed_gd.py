"""Hybrid noisy gradient descent (Ma)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ..core.evaluation.oracle import Stuck
from ..core.optim.groups import Params
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import POSITIVE, SEED, Rules
from ..core.run import Method, Run
from ..search.backtracking import Backtracking
from .excursion import CONDITION, Excursion


class PerturbedGD(FullBatchOptimizer):
    """x⁺ = x − ∇f(x)/L₁ while ‖∇f‖ > `tol`; then the same with Gaussian noise added at each step.

    The noise is Ma's √(2ε/L₁) = tol/L₁, floored above rounding. After (L₁/ε_H)·log noisy steps
    without escaping, the run ends.

    Args:
        L1: The smoothness. It is estimated if None, and doubled if a step shows it too small.
        curvature_tol: ε_H, the weakest negative curvature to wait for. L₁/100 by default.
        seed: Picks the noise.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)  # The gradient is 0 here.
        >>> optimizer = PerturbedGD([x], tol=1e-3)
        >>> round(minimize(optimizer, lambda: x.cos().sum()).loss, 3)
        -2.0
    """

    _RULES: ClassVar[Rules] = {
        "L1": POSITIVE.or_none(),
        "curvature_tol": POSITIVE.or_none(),
        "seed": SEED,
    }

    def __init__(
        self,
        params: Params,
        *,
        L1: float | None = None,
        curvature_tol: float | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(params, L1=L1, curvature_tol=curvature_tol, seed=seed, **options)

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        search = Backtracking.starting(run, options["L1"], options["lr"])
        return NoisyDescent(search, options["seed"], run.best, epsilon=options["curvature_tol"])


@dataclass(eq=False)
class NoisyDescent(Excursion):
    epsilon: float | None = None

    def _move(self, run: Run) -> None:
        step, _ = self.search.step(run, self.x)
        if step.length == 0 and not self.kicked:
            raise Stuck
        self.x = step.end

    def _noise(self, run: Run) -> Tensor:
        return run.gaussian(self.seed)

    def _duration(self, run: Run) -> float:
        rate = self.epsilon * self.search.t if self.epsilon else 1 / CONDITION
        return self._growth_time(run, min(rate, 1.0))

    def _perturbs_every_step(self) -> bool:
        return True
