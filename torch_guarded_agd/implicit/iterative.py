"""Large `Equations`: conjugate gradients with the true H, on the host, for one problem.

They solve with H + ρJᵀJ, and sweeps of an augmented Lagrangian then meet the constraints. A sparse
factor of the model may speed them up. It has no part in the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..constraints.sqp.matrices import EPS
from ..constraints.sqp.sparse import SparseMatrices
from ..core.formulas import MARGIN
from .system import Equations, Errors, Sets, Softness

_STIFFNESS, _SWEEPS = 1e9, 30
"""ρ, and the most sweeps. They settle unless J has a singular value below about 10⁻⁴."""

_ROUGH = 0.01
"""A random right side is solved for until less than this share of one of its entries is left."""

_PATIENCE = 5
"""Once the checks have passed, a solve may take this many times their iterations."""


class Unsettled(torch.linalg.LinAlgError):  # type: ignore[name-defined,misc]
    """Conjugate gradients have used all their iterations."""


class _Level(Exception):
    def __init__(self, direction: Tensor, bends_down: bool) -> None:
        self.direction, self.bends_down = direction, bends_down


class IterativeEquations(Equations):
    """Without `is_factored`, the scaling is the only preconditioner."""

    def __init__(
        self,
        model: SparseMatrices,
        sets: Sets,
        bend: Callable[[Tensor], Tensor],
        is_factored: bool,
        iterations: int,
        accuracy: float,
    ) -> None:
        super().__init__(model, sets, bend)
        self._scaled, self._iterations = model.scaled(self.rows, self.columns), iterations
        self._accuracy, self._is_constrained = accuracy, bool(sets.active.any())
        self._least = torch.zeros_like(self.columns)
        self._precondition = self._factor() if is_factored else lambda vector: vector

    def scaled_solve(self, v: Tensor, r: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        accuracy = max(accuracy, self._accuracy)
        try:
            u, mu, _ = self._swept(v, r, accuracy, _PATIENCE * self._iterations)
        except _Level:
            raise Unsettled("The Hessian has lost its curvature in rounding.") from None
        return u, mu

    def softness(self, errors: Errors) -> Softness:
        """A random right side has a part in every direction, so its solution shows the softest."""
        random, none = torch.Generator().manual_seed(0), self.rows * 0
        v, r = (torch.randn(own.shape, generator=random, device="cpu") * own for own in self.sets)
        self._least, accuracy = errors.diagonal, _ROUGH / math.sqrt(v.numel())
        try:
            u, mu, is_met = self._swept(v.double(), r.double(), accuracy, self._iterations)
        except _Level as level:
            entries = level.direction.abs() / level.direction.abs().max() * (not level.bends_down)
            return Softness(entries, none, self.sets.free.new_full((1,), level.bends_down))
        finally:
            self._least = 0 * self._least
        constraints = mu.abs() * (errors.squares if is_met else 1 / mu.abs().max())
        return Softness(errors.diagonal * u.abs(), constraints, self.sets.free.new_zeros(1))

    def _swept(
        self, v: Tensor, r: Tensor, accuracy: float, iterations: int
    ) -> tuple[Tensor, Tensor, bool]:
        """u and μ, and whether the sweeps have met the constraints."""
        if not self._is_constrained:
            return self._conjugate_gradients(v, accuracy, iterations), 0 * r, True
        J, u, mu, left, gap = self._scaled, 0 * v, 0 * r, v, r
        for _ in range(_SWEEPS):
            right = left + _STIFFNESS * J.transposed_times(gap)
            change = self._conjugate_gradients(right, accuracy**0.5, iterations)
            u, mu = u + change, mu + _STIFFNESS * (J.times(change) - gap)
            left, gap = v - self._bend(u) - J.transposed_times(mu), r - J.times(u)
            allowed = accuracy * (v.norm() + r.norm()) + MARGIN * EPS * (u.norm() + mu.norm())
            if left.norm() + gap.norm() <= allowed:
                return u, mu, True
        return u, mu, bool(gap.norm() <= _ROUGH * r.norm() / math.sqrt(r.numel()) or not r.any())

    def _conjugate_gradients(self, right: Tensor, accuracy: float, iterations: int) -> Tensor:
        u, left, direction = 0 * right, right, self._precondition(right)
        size = first = (left * direction).sum().item()
        for _ in range(iterations):
            if not abs(size) > accuracy**2 * first:
                return u if math.isfinite(size) else u + math.nan
            image = self._bend(direction)
            if self._is_constrained:
                image += _STIFFNESS * self._scaled.transposed_times(self._scaled.times(direction))
            curvature, least = (direction * image).sum(), (self._least * direction.square()).sum()
            if curvature <= least:
                raise _Level(direction, bool(curvature < -least))
            u, left = u + size / curvature * direction, left - size / curvature * image
            last, size = size, (left * (eased := self._precondition(left))).sum().item()
            direction = eased + size / last * direction
        raise Unsettled(
            f"Conjugate gradients have not solved with the Hessian in {iterations:,} iterations. "
            "It is singular, or badly conditioned. Add a regulariser."
        )

    def _bend(self, vector: Tensor) -> Tensor:
        return self.bend(vector * self.columns) * self.columns

    def _factor(self) -> Callable[[Tensor], Tensor]:
        """A preconditioner must be positive definite, even where the model is not."""
        system = self._scaled.system(_STIFFNESS * self.sets.active.double(), self.sets.free)
        for damping in (0.0, 1e-9, 1e-6, 1e-3, 1.0, 1e3):
            solve, is_convex = system(torch.full_like(self.columns, damping))
            if is_convex:
                return solve
        return lambda vector: vector
