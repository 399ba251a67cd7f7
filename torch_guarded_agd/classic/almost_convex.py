"""Almost-convex AGD (2016, section 3.1)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ..core.evaluation.oracle import Stuck
from ..core.optim.groups import Params
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import POSITIVE, Rules
from ..core.record import Record
from ..core.run import Method, Run
from ..core.vectors.point import Point
from ..core.vectors.space import along
from ..paper.proximal import Proximal, descends
from ..paper.trajectory import momentum


class AlmostConvexAGD(FullBatchOptimizer):
    """For a loss with ∇²f ⪰ −γI: minimise f + γ‖· − z‖² by AGD, move z there, and repeat.

    Each pass lowers f by at least γ‖Δz‖². Its tolerance, ε√(γ/(50(L + 2γ))), is derived from the
    paper's lemmas rather than copied from it. ε is `tol` or, without one, a tenth of ‖∇f(z)‖. An
    iteration is one AGD step, of two calls.

    Args:
        gamma: γ. It is doubled if a pass ends above its start, which convexity rules out.
        L: The smoothness of f. It is doubled if a step shows it too small.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = AlmostConvexAGD([x], gamma=0.1, L=2, tol=1e-3)
        >>> minimize(optimizer, lambda: (x - 1).cosh().sum()).status.name
        'CONVERGED'
    """

    _RULES: ClassVar[Rules] = {"gamma": POSITIVE, "L": POSITIVE}

    def __init__(self, params: Params, *, gamma: float, L: float, **options: Any) -> None:
        super().__init__(params, gamma=gamma, L=L, **options)

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        return Passes(options["gamma"], options["L"])


@dataclass(eq=False)
class Hinge(Record):
    """The penalty weight·max(‖x − centre‖ − radius, 0)², of the accelerated non-convex method."""

    centre: Tensor
    radius: float
    weight: float

    def at(self, run: Run, x: Tensor) -> tuple[float, Tensor]:
        """Its value and gradient."""
        offset = x - self.centre
        distance = run.space.norm(offset)
        excess = max(distance - self.radius, 0.0)
        pull = excess and 2 * self.weight * excess / distance
        return self.weight * excess * excess, offset * pull


@dataclass(eq=False)
class Pass(Record):
    """AGD on h + γ‖· − z‖², where h is f plus the hinge, if there is one.

    Attributes:
        L: The smoothness of f. With the hinge, that of h is taken as 5L, as in the paper.
        grad_norm: ‖∇h(y)‖.
    """

    z: Point
    gamma: float
    L: float
    epsilon: float
    hinge: Hinge | None
    x: Point
    y: Point
    grad_norm: float = math.inf
    steps: int = 0

    def step(self, run: Run) -> str:
        """One step. Returns "solved", "rough" (L is too small), "nonconvex" (γ is), or ""."""
        z, gamma = self.z, self.gamma
        if not (self.epsilon and gamma):  # Underflow.
            raise Stuck
        smoothness = (5 if self.hinge else 1) * self.L + 2 * gamma
        gradient = along(self._h(run, self.x)[1], self.x.x - z.x, 2 * gamma)
        descent, from_z = run.oracle.survey(along(self.x.x, gradient, -1 / smoothness), self.x, z)
        if not descends(run.rounding, descent, self.L):
            return "rough"
        y = descent.end
        if descent.length == 0 and self.steps == 0:
            raise Stuck
        run.offer(from_z)
        penalty, gradient = self._h(run, y)
        if Proximal(z, gamma).height(run.space, from_z) + penalty - self._h(run, z)[0] > 0:
            return "nonconvex"
        residual = run.space.norm(along(gradient, y.x - z.x, 2 * gamma))
        kappa = smoothness / gamma
        tolerance = self.epsilon / math.sqrt(50 * kappa)
        # Lemma 2.5 bounds the steps. Only rounding can keep the tolerance from being met by then.
        bound = 2 * math.sqrt(kappa) * math.log(2 * kappa * (1 + z.grad_norm / tolerance))
        solved = residual <= tolerance or descent.length == 0 or self.steps >= bound
        x = y
        if not solved:
            x = run.oracle.evaluate(along(y.x, y.x - self.y.x, momentum(kappa)))
        self.x, self.y, self.grad_norm = x if x.ok else y, y, run.space.norm(gradient)
        self.steps += 1
        return "solved" if solved else ""

    @property
    def patience(self) -> float:
        """Steps in which AGD's bound shrinks e¹⁰-fold."""
        return 10 * math.sqrt(5 * self.L / self.gamma + 2)

    def _h(self, run: Run, point: Point) -> tuple[float, Tensor]:
        """The hinge's value, and ∇h."""
        if self.hinge is None:
            return 0.0, point.g
        value, gradient = self.hinge.at(run, point.x)
        return value, point.g + gradient


@dataclass(eq=False)
class Passes(Method):
    gamma: float
    L: float
    current: Pass | None = None

    def iterate(self, run: Run) -> None:
        self.current = self.current or self._pass_from(run, run.best)
        outcome = self.current.step(run)
        if outcome:
            self.L *= 2 if outcome == "rough" else 1
            self.gamma *= 2 if outcome == "nonconvex" else 1
            self.current = self._pass_from(run, self.current.y if outcome == "solved" else run.best)
            run.note("restart")

    def resumed(self, run: Run) -> Method:
        return Passes(self.gamma, self.L)

    @property
    def step_size(self) -> float:
        return 1 / (self.L + 2 * self.gamma)

    @property
    def patience(self) -> float:
        return self.current.patience if self.current else 0.0

    @property
    def caveat(self) -> str:
        return "Or L or gamma is far too large for this loss."

    def _pass_from(self, run: Run, z: Point) -> Pass:
        return Pass(z, self.gamma, self.L, run.tol or z.grad_norm / 10, None, z, z)
