"""Non-linear conjugate gradients (2017, E.1: NCG)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..core.optim.optimizer import FullBatchOptimizer
from ..core.run import Method, Run
from ..core.vectors.space import along
from ..search.backtracking import Backtracking


class NonlinearCG(FullBatchOptimizer):
    """δ = −g + max(gᵀ(g − g⁻)/‖g⁻‖², 0)·δ⁻, or −g if that does not point downhill.

    The step η starts at twice the last and is halved until f falls by η|gᵀδ|/2. The first trial is
    `lr`, which is 1 in the paper, or an estimate.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = NonlinearCG([x], tol=1e-3)
        >>> minimize(optimizer, lambda: (x - 1).cosh().sum()).status.name
        'CONVERGED'
    """

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        return PolakRibiere(Backtracking(run.first_step(options["lr"])), run.best.g.neg())


@dataclass(eq=False)
class PolakRibiere(Method):
    search: Backtracking
    delta: Tensor

    def iterate(self, run: Run) -> None:
        step, _ = self.search.step(run, run.best, self.delta)
        run.descend(step)
        before, g = step.start, step.end.g
        beta = max(run.space.dot(g, g - before.g) / before.grad_norm / before.grad_norm, 0.0)
        delta = along(g.neg(), self.delta, beta)
        self.delta = delta if run.space.dot(delta, g) < 0 else g.neg()
        self.search.t *= 2

    def resumed(self, run: Run) -> Method:
        return PolakRibiere(self.search.fresh(), run.best.g.neg())

    @property
    def step_size(self) -> float:
        return self.search.t
