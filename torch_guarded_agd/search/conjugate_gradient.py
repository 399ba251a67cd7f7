"""Conjugate gradients for a Newton step, watching for negative curvature."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point
from ..core.vectors.space import along
from .hessian import Hessian


@dataclass(eq=False)
class ConjugateGradient(Record):
    """Solves (H + 2εI)s = −g, unless it meets a direction of curvature −ε or below.

    It stops at a residual of max(ε‖s‖/2, forcing·‖g‖); the first term is the test of Ma's slides.

    Attributes:
        s, r, d: The solution so far, its residual, and the search direction.
        residual: ‖r‖.
    """

    hessian: Hessian
    epsilon: float
    forcing: float
    s: Tensor
    r: Tensor
    d: Tensor
    residual: float
    steps: int = 0

    @classmethod
    def start(cls, point: Point, epsilon: float, forcing: float) -> ConjugateGradient:
        """From s = 0."""
        r = point.g.neg()
        return cls(Hessian(point), epsilon, forcing, torch.zeros_like(r), r, r, point.grad_norm)

    def solve(self, run: Run) -> tuple[Tensor, float | None]:
        """The solution and None, or a unit direction and its curvature."""
        space, wanted = run.space, self.forcing * self.hessian.point.grad_norm
        while self.steps < 2 * space.dimension + 2:  # n would do in exact arithmetic.
            length = space.norm(self.d)
            unit = self.d / length
            image = self.hessian.times(run, unit)
            curvature = space.dot(unit, image)
            if curvature <= -self.epsilon:
                return unit, curvature
            t = self.residual / length * self.residual / (curvature + 2 * self.epsilon)
            self.s = along(self.s, unit, t)
            self.r = along(self.r, along(image, unit, 2 * self.epsilon), -t)
            ratio = space.norm(self.r) / self.residual
            self.d = along(self.r, self.d, ratio * ratio)
            self.residual, self.steps = ratio * self.residual, self.steps + 1
            if not self.residual > max(self.epsilon / 2 * space.norm(self.s), wanted):
                break
        return self.s, None


def forcing_term(run: Run, point: Point) -> float:
    """A relative residual small enough for superlinear convergence, and free of units."""
    progress = point.grad_norm / max(run.rounding.start_grad, point.grad_norm)
    return max(min(0.1, progress**0.5), Hessian.accuracy(run))
