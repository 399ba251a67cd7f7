"""Accelerated gradient descent with adaptive restart (2017, E.1: RAGD)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..core.optim.optimizer import FullBatchOptimizer
from ..core.run import Method, Run
from ..core.vectors.point import Point
from ..search.backtracking import Backtracking
from .extrapolation import Extrapolation


class RestartedAGD(FullBatchOptimizer):
    """AGD with ω_t = t/(t + 3), restarted from y_t when f(y_t) > f(y_{t−1}) or L changes.

    L starts at 1/`lr`, which is 1 in the paper, or at an estimate. As in the paper's figures, only
    the first kind of restart is reported.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = RestartedAGD([x], tol=1e-3)
        >>> minimize(optimizer, lambda: (x - 1).cosh().sum()).status.name
        'CONVERGED'
    """

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        return RestartedSteps(Backtracking.semi_adaptive(run, options["lr"]), run.best, run.best.x)


@dataclass(eq=False)
class RestartedSteps(Extrapolation):
    def _momentum(self) -> float:
        return self.t / (self.t + 3)

    def _restarts(self, run: Run, y: Point, raised_L: bool) -> bool:
        if raised_L:
            return True
        rose = run.oracle.secant(self.y, y).rise > 0
        if rose:
            run.note("restart")
        return rose
