"""What the methods share whose steps come from the Hessian."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ..core.run import Method, Run
from ..core.vectors.point import Secant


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
