"""The step that Nesterov's method and restarted AGD share."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from ..core.evaluation.oracle import Stuck
from ..core.run import Method, Run
from ..core.vectors.point import Point
from ..core.vectors.space import along
from ..search.backtracking import Backtracking


@dataclass(eq=False)
class Extrapolation(Method):
    """y⁺ = x − ∇f(x)/L, then x⁺ = y⁺ + ω(y⁺ − y), with the semi-adaptive L of E.1.

    Both points are evaluated: two calls a step. If x⁺ fails, the momentum is dropped.

    Attributes:
        x: The extrapolated point, or None until it has been evaluated.
        t, longest: Steps since the momentum was last dropped, and the most there have been.
    """

    search: Backtracking
    y: Point
    y_before: Tensor
    x: Point | None = None
    t: int = 0
    longest: int = 0

    def iterate(self, run: Run) -> None:
        if self.x is None:
            omega = self._momentum()
            x = along(self.y.x, self.y.x - self.y_before, omega)
            self.x = run.oracle.evaluate(x) if omega else self.y
            if not self.x.ok:
                self.x, self.t = self.y, 0
        step, raised_L = self.search.step(run, self.x)
        if step.length == 0 and self.t == 0:
            raise Stuck
        run.offer(step)
        self.t = 0 if self._restarts(run, step.end, raised_L) else self.t + 1
        self.longest = max(self.longest, self.t)
        self.y, self.y_before, self.x = step.end, self.y.x, None

    def resumed(self, run: Run) -> Method:
        return replace(
            self, search=self.search.fresh(), y=run.best, y_before=run.best.x, x=None, t=0
        )

    @property
    def step_size(self) -> float:
        return self.search.t

    @property
    def patience(self) -> float:
        return 2 * self.longest  # Momentum built over t steps can swing for longer than that.

    def _momentum(self) -> float:
        """ω after `t` steps: zero at t = 0."""
        raise NotImplementedError

    def _restarts(self, run: Run, y: Point, raised_L: bool) -> bool:
        return False
