"""What the methods share whose steps come from the Hessian."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from torch import Tensor

from ..core.run import Method, Run
from ..core.vectors.point import Secant
from ..search.backtracking import Backtracking


@dataclass(eq=False)
class HessianMethod(Method):
    """It takes no gradient steps, so its `step_size` is the inverse of the curvature last met."""

    plain_step: float = field(default=0.0, kw_only=True)

    @property
    def step_size(self) -> float:
        return self.plain_step

    def _note_curvature(self, run: Run, step: Secant | None) -> None:
        if step is not None and step.rise < 0 and 0 < step.gradient_lipschitz < math.inf:
            self.plain_step = 1 / step.gradient_lipschitz
        self.plain_step = self.plain_step or run.first_step(None)


@dataclass(eq=False, kw_only=True)
class NewtonSteps(HessianMethod):
    """It backtracks along a `direction`. `t` is the share of the last one that it took."""

    direction: Tensor | None = None
    search: Backtracking | None = None
    t: float = 1.0

    @property
    def shown_lr(self) -> float:
        return self.t

    def _backtrack(self, run: Run) -> None:
        assert self.search is not None
        step, _ = self.search.step(run, run.best, self.direction)
        self.t, self.direction, self.search = self.search.t, None, None
        self._note_curvature(run, step)
        run.descend(step)
