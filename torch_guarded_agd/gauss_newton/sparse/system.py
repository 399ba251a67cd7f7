"""The damped step for a sparse Jacobian: by a factor, by conjugate gradients, or by both.

A factor of JᵀJ has half the digits of J, so it needs some damping. For less than that it only
preconditions conjugate gradients, which multiply by J itself.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..systems import System
from .pattern import SparseJacobian
from .plan import SparsePlan
from .solver import Jacobi, Solve

_ITERATIONS = 1000
"""The most conjugate gradients for one solution."""

_ENOUGH = 1e-3
"""They end once the last one, times their number, has added only this share to the model's fall.
That is Nash and Sofer's rule."""

_FREE = 1e-10
"""Woodbury's identity needs this damping, where the sparse rows alone leave a direction free."""

_TRIAL, _FEWEST, _SOLVED = 0.2, 40, 1e-12
"""Before a costly factor, conjugate gradients get a fifth of its work, if that allows 40 of them.
They must leave only 10⁻¹² of the squared residual. A 3-D grid then often needs no factor."""


class SparseSystem(System):
    """`LEAST` is the least damping of a factor. A step may have less."""

    jacobian: SparseJacobian

    LEAST = 1e-14

    def __init__(self, jacobian: SparseJacobian, plan: SparsePlan, may_wait: bool = True) -> None:
        super().__init__(jacobian)
        self.plan, trial = plan, int(_TRIAL * plan.work / plan.iteration)
        self._trial = trial if may_wait and plan.solver.is_exact and trial >= _FEWEST else 0
        self._solve: Solve | None = None

    def rescale(self, scale: Tensor) -> None:
        self.scale = scale
        self._values = self.jacobian.layout.at_columns(scale).mul_(self.jacobian.values)

    def damp(self, t: float) -> bool:
        self._t, self._solve = t, None  # The old factor goes before the new one is made.
        return bool(self._trial) or self._make_factor()

    def solve(self, r: Tensor, at: Tensor, push: Tensor) -> Tensor:
        jacobian = self.jacobian
        downhill = jacobian.transposed_times(jacobian.times(at) - r) - push
        return self.scale * self.inverse((self.scale * downhill)[:, None])[:, 0]

    def inverse(self, right: Tensor, enough: float = _ENOUGH) -> Tensor:
        """The scaled, damped JᵀJ's inverse, times a matrix. NaN if the damping is too small."""
        if self._solve is None:
            diagonal = Jacobi(self.jacobian.layout, 0.0).factor(self._values, self._t)
            solution, left = self._iterate(right, diagonal, self._trial, 0.0)
            if (left <= _SOLVED).all():
                return solution
            self._make_factor()
        if self._solve is None:
            return right * math.nan
        if self._is_exact:
            return self._solve(right)
        return self._iterate(right, self._solve, _ITERATIONS, enough)[0]

    def below(self) -> int:
        """How many eigenvalues of the scaled JᵀJ are below the damping."""
        return self.plan.below(self._values, self._t)

    def _make_factor(self) -> bool:
        largest = torch.linalg.vector_norm(self._values, math.inf).item()
        least = (_FREE if self.plan.has_dense else self.LEAST / 2) * largest * largest
        self._is_exact = self.plan.solver.is_exact and not self.plan.has_dense and self._t >= least
        self._solve = self.plan.factor(self._values, max(self._t, least))
        return self._solve is not None

    def _iterate(
        self, right: Tensor, solve: Solve, most: int, enough: float
    ) -> tuple[Tensor, Tensor]:
        """Conjugate gradients: the solution, and the share of the squared residual that is left."""
        layout, solution, residual = self.jacobian.layout, torch.zeros_like(right), right.clone()
        direction = solve(residual)
        first = size = (residual * direction).sum(0)
        fall = torch.zeros_like(size)
        for count in range(1, most + 1):
            change = layout.times(self._values, direction)
            image = layout.transposed_times(self._values, change).add_(direction, alpha=self._t)
            bend = change.square().sum(0) + self._t * direction.square().sum(0)
            length = (size / bend).nan_to_num_(0.0, 0.0, 0.0)
            solution.addcmul_(direction, length)
            residual.addcmul_(image, length, value=-1)
            fall += (gain := length * size)
            last, size = size, (residual * (solved := solve(residual))).sum(0)
            if (count * gain <= enough * fall if enough else size <= _SOLVED * first).all():
                break
            direction = solved.addcmul_(direction, (size / last).nan_to_num_(0.0, 0.0, 0.0))
        return solution, (size / first).nan_to_num_(0.0)
