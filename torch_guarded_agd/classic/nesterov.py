"""Nesterov's method (Waldspurger 1.2.3, Algorithms 4 and 5)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from ..core.optim.groups import Params
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import POSITIVE, Rules, check_at_most
from ..core.run import Method, Run
from ..paper.trajectory import momentum
from ..search.backtracking import Backtracking
from .extrapolation import Extrapolation


class Nesterov(FullBatchOptimizer):
    """x⁺ = z − ∇f(z)/L, where z = x + β(x − x⁻).

    Args:
        L: The smoothness. It is estimated if None, and doubled if a step shows it too small.
        mu: The strong convexity, for the constant β = (√L − √μ)/(√L + √μ). If None, β changes:
            β_t = (λ_{t−1} − 1)/λ_t, with λ_t = (1 + √(1 + 4λ_{t−1}²))/2.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = Nesterov([x], tol=1e-3)
        >>> minimize(optimizer, lambda: (x - 1).cosh().sum()).status.name
        'CONVERGED'
    """

    _RULES: ClassVar[Rules] = {"L": POSITIVE.or_none(), "mu": POSITIVE.or_none()}

    def __init__(
        self, params: Params, *, L: float | None = None, mu: float | None = None, **options: Any
    ) -> None:
        super().__init__(params, L=L, mu=mu, **options)
        check_at_most("mu", mu, "L", L)

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        search = Backtracking.starting(run, options["L"], options["lr"])
        return NesterovSteps(search, run.best, run.best.x, mu=options["mu"])


@dataclass(eq=False)
class NesterovSteps(Extrapolation):
    """`weight` is λ_{t−1}."""

    mu: float | None = None
    weight: float = 1.0

    def iterate(self, run: Run) -> None:
        super().iterate(run)
        self.weight = _next_weight(self.weight) if self.t > 1 else 1.0

    def _momentum(self) -> float:
        if self.t == 0:
            return 0.0
        if self.mu is not None:
            return momentum(max(1 / (self.search.t * self.mu), 1.0))
        return (self.weight - 1) / _next_weight(self.weight)


def _next_weight(weight: float) -> float:
    return (1 + math.sqrt(1 + 4 * weight * weight)) / 2
