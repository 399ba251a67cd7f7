"""Algorithm 3's outer loop, and its constants in Theorems 1 and 2."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from ..core.evaluation.oracle import Stuck
from ..core.run import Method, Run
from ..core.vectors.point import Point
from .proximal import Proximal
from .round import Round


@dataclass(eq=False)
class Rounds(Method):
    """Rounds without end, each from the last one's result p. An iteration is one AGD step."""

    p: Point
    L1: float
    memory: str
    certify_every: int
    round: Round | None = field(default=None, kw_only=True)

    def iterate(self, run: Run) -> None:
        if self.p.grad_norm == 0:
            raise Stuck
        self.round = self.round or self._next_round(run)
        p = self.round.advance(run)
        if p is None:
            return
        unchanged = p.x is self.p.x and self.round.L1 == self.L1
        self.p, self.L1, self.round = p, self.round.L1, None
        if unchanged:
            raise Stuck

    def resumed(self, run: Run) -> Rounds:
        return replace(self, p=run.best, round=None)

    @property
    def step_size(self) -> float:
        return 1 / self.L1

    @property
    def patience(self) -> float:
        return self.round.patience if self.round else 0.0

    def _next_round(self, run: Run) -> Round:
        raise NotImplementedError


@dataclass(eq=False)
class Theory(Rounds):
    """The rounds of Theorem 1 (given L₂) or 2 (given L₃). Given both, the better bound's."""

    L2: float | None
    L3: float | None

    @property
    def caveat(self) -> str:
        return "Or the constants are far too large for this loss: GuardedAGD(params) needs none."

    @property
    def patience(self) -> float:
        return math.inf  # p_k may trail a lucky iterate for many rounds, and still meets the bound.

    def constants(self, epsilon: float) -> tuple[float, float, bool]:
        """α, η, and whether they are those of third-order smoothness."""
        choices = []
        if self.L2 is not None:
            alpha = 2 * math.sqrt(self.L2 * epsilon)  # Equation (13).
            choices.append((alpha, alpha / self.L2, False))
        if self.L3 is not None:
            alpha = 2 * self.L3 ** (1 / 3) * epsilon ** (2 / 3)  # Equation (18).
            choices.append((alpha, math.sqrt(2 * alpha / self.L3), True))
        return min(choices)  # Both bounds grow as √α.

    def _next_round(self, run: Run) -> Round:
        assert run.tol, "the option's rule keeps tol above 0"
        alpha, eta, third_order = self.constants(run.tol)
        f_hat = Proximal(self.p, alpha)
        result = Round.start(f_hat, self.L1, run.tol, eta, self.memory, self.certify_every)
        result.third_order = third_order
        return result
