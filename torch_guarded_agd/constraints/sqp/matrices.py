"""The constraints' Jacobian J and the Lagrangian's Hessian H, and the factors made of both."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...core.formulas import MARGIN
from ...core.vectors.kernels import anywhere

EPS = torch.finfo(torch.float64).eps

Solve = Callable[[Tensor], Tensor]
Factor = Callable[[Tensor], tuple[Solve, Tensor]]
"""From a further diagonal to the inverse, and to whether each matrix is positive definite."""


class Matrices(Protocol):
    """Every vector has a leading axis, with a row for each problem."""

    def times(self, v: Tensor) -> Tensor:
        """Jv."""

    def transposed_times(self, y: Tensor) -> Tensor:
        """Jᵀy."""

    def bend(self, v: Tensor) -> Tensor:
        """Hv."""

    def power(self, exponent: int) -> Matrices:
        """With the size of each entry raised to it."""

    def scaled(self, rows: Tensor, columns: Tensor) -> Matrices:
        """R·J·C and C·H·C, for these diagonals."""

    def system(self, weights: Tensor, free: Tensor) -> Factor:
        """For H + Jᵀ·weights·J on the `free` entries. Solutions are 0 on the others."""


class DenseMatrices(NamedTuple):
    """Whole matrices."""

    J: Tensor
    H: Tensor

    def times(self, v: Tensor) -> Tensor:
        return _times(self.J, v)

    def transposed_times(self, y: Tensor) -> Tensor:
        return _times(self.J.mT, y)

    def bend(self, v: Tensor) -> Tensor:
        return _times(self.H, v)

    def power(self, exponent: int) -> DenseMatrices:
        return DenseMatrices(*(own.abs().pow_(exponent) for own in self))

    def scaled(self, rows: Tensor, columns: Tensor) -> DenseMatrices:
        J, H = self.J * rows[:, :, None], self.H * columns[:, :, None]
        return DenseMatrices(J.mul_(columns[:, None]), H.mul_(columns[:, None]))

    def system(self, weights: Tensor, free: Tensor) -> Factor:
        K = torch.baddbmm(self.H, self.J.mT * weights[:, None], self.J)
        K.mul_(free[:, :, None] & free[:, None])
        own = guarded_diagonal(K.diagonal(0, 1, 2))

        def factor(diagonal: Tensor) -> tuple[Solve, Tensor]:
            K.diagonal(0, 1, 2).copy_((own + diagonal).where(free, 1.0))
            L, info = anywhere(torch.linalg.cholesky_ex, K)

            def solve(right: Tensor) -> Tensor:
                right = right.where(free, 0.0)[..., None]
                half = anywhere(torch.linalg.solve_triangular, L, right, upper=False)
                return anywhere(torch.linalg.solve_triangular, L.mT, half, upper=True)[..., 0]

            return solve, info == 0

        return factor


def guarded_diagonal(diagonal: Tensor) -> Tensor:
    """A little more than rounding could take away, so that a singular matrix has a factor.

    The entries of H are at most 1 here.
    """
    return diagonal + MARGIN * EPS * (diagonal.abs() + MARGIN)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.bmm(matrices, vectors[..., None])[..., 0]
