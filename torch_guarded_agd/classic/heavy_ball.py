"""Polyak's heavy ball (Waldspurger 1.2.2, Algorithm 3)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch import Tensor

from ..core.optim.groups import Params
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import FRACTION, POSITIVE, Rule, Rules, check_at_most
from ..core.run import Method, Run
from ..core.vectors.point import Point
from ..core.vectors.space import along
from ..paper.trajectory import momentum


class HeavyBall(FullBatchOptimizer):
    """m⁺ = γm + (1 − γ)∇f(x), x⁺ = x − αm⁺, from m = ∇f(x₀).

    Give either `lr` and `momentum`, or `L` and `mu`. A failed evaluation halves α and restarts
    from the best point.

    Args:
        momentum: γ, with α = `lr`.
        L, mu: Smoothness and strong convexity, for the constants of Theorem 1.2.1:
            α = 1/√(μL) and γ = ((√L − √μ)/(√L + √μ))².

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = HeavyBall([x], L=2, mu=1, tol=1e-3)
        >>> minimize(optimizer, lambda: (x - 1).cosh().sum()).status.name
        'CONVERGED'
    """

    _RULES: ClassVar[Rules] = {
        "momentum": Rule("a number in [0, 1)", lambda v: v == 0 or FRACTION.holds(v)).or_none(),
        "L": POSITIVE.or_none(),
        "mu": POSITIVE.or_none(),
    }

    def __init__(
        self,
        params: Params,
        *,
        momentum: float | None = None,
        L: float | None = None,
        mu: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(params, momentum=momentum, L=L, mu=mu, **options)
        given = {key for key, value in self._options().items() if value is not None}
        if given & {"momentum", "L", "mu"} != {"L", "mu"} and (
            given & {"lr", "momentum", "L", "mu"} != {"lr", "momentum"}
        ):
            raise ValueError(
                "HeavyBall needs either lr and momentum, or L and mu, but got "
                f"lr={options.get('lr')}, {momentum=}, {L=}, {mu=}. Nesterov estimates its own."
            )
        check_at_most("mu", mu, "L", L)

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        L, mu = options["L"], options["mu"]
        if L is None:
            return Ball(run.best, run.best.g, options["lr"], options["momentum"])
        return Ball(run.best, run.best.g, 1 / math.sqrt(mu * L), momentum(L / mu) ** 2)


@dataclass(eq=False)
class Ball(Method):
    x: Point
    m: Tensor
    alpha: float
    gamma: float

    def iterate(self, run: Run) -> None:
        m = along(self.gamma * self.m, self.x.g, 1 - self.gamma)
        x = run.oracle.evaluate(along(self.x.x, m, -self.alpha))
        if x.ok:
            self.x, self.m = x, m
            run.offer(x)
        else:
            self.x, self.m, self.alpha = run.best, run.best.g, self.alpha / 2
            run.note("restart")

    def resumed(self, run: Run) -> Method:
        return replace(self, x=run.best, m=run.best.g)

    @property
    def step_size(self) -> float:
        return self.alpha

    @property
    def patience(self) -> float:
        return 20 / (1 - self.gamma)  # The theorem's t²γᵗ rises before it falls.

    @property
    def caveat(self) -> str:
        return "Or the constants do not suit this loss: the heavy ball can cycle or diverge."
