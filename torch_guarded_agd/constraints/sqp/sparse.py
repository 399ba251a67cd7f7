"""`Matrices` for one sparse problem, on the host.

SuperLU with no pivoting gives LDLᵀ, whose signs show whether the matrix is positive definite. A
long row of J would fill JᵀJ, so it gets a row and a column of its own, with one negative pivot.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import block_array, csr_array, diags_array, eye_array
from torch import Tensor

from ...gauss_newton.sparse.factoring import ordered_factors, ordering
from ...gauss_newton.sparse.probing import LONG
from .matrices import Factor, Solve, guarded_diagonal


class PivotOrder(NamedTuple):
    """The `order` of the entries and then the long rows, for one pattern."""

    order: np.ndarray
    is_long: np.ndarray

    @classmethod
    def of(cls, J: csr_array, H: csr_array, work: float, size: float) -> PivotOrder | None:
        """None if a factor needs more `work` or bytes."""
        is_long, count = np.diff(J.indptr) > LONG, J.shape[1]
        short = J[~is_long]
        graph = (H + H.T + short.T @ short + eye_array(count, dtype=bool)).astype(bool).tocsr()
        if 8 * is_long.sum() * count > size or not (
            found := ordering(graph, np.ones(count), work, size)
        ):
            return None
        return cls(np.r_[found[0], count + np.arange(is_long.sum())], is_long)


class SparseMatrices(NamedTuple):
    """Its vectors have one row."""

    J: csr_array
    H: csr_array
    pivots: PivotOrder

    def times(self, v: Tensor) -> Tensor:
        return _times(self.J, v)

    def transposed_times(self, y: Tensor) -> Tensor:
        return _times(self.J.T, y)

    def bend(self, v: Tensor) -> Tensor:
        return _times(self.H, v)

    def power(self, exponent: int) -> SparseMatrices:
        return self._replace(J=abs(self.J) ** exponent, H=abs(self.H) ** exponent)

    def scaled(self, rows: Tensor, columns: Tensor) -> SparseMatrices:
        R, C = rows[0].numpy(), columns[0].numpy()
        return self._replace(J=_scaled(self.J, R, C), H=_scaled(self.H, C, C))

    def system(self, weights: Tensor, free: Tensor) -> Factor:
        (order, is_long), is_free = self.pivots, free[0].numpy()
        J = _scaled(self.J, weights[0].sqrt().numpy(), is_free)
        short, border, count = J[~is_long], J[is_long], int(is_long.sum())
        K = _scaled(self.H, is_free, is_free) + short.T @ short
        own = torch.from_numpy(K.diagonal())
        if count:
            K = block_array([[K, border.T], [border, -eye_array(count)]], format="csr")
        K, guard = K[order][:, order], guarded_diagonal(own) - own

        def factor(diagonal: Tensor) -> tuple[Solve, Tensor]:
            added = np.r_[(guard + diagonal[0]).where(free[0], 1.0).numpy(), np.zeros(count)]
            try:
                factors = ordered_factors(K + diags_array(added[order]))
            except RuntimeError:  # A pivot is exactly 0, or NaN.
                return lambda right: right * torch.nan, free.new_zeros(1)

            def solve(right: Tensor) -> Tensor:
                vector = np.r_[right.where(free, 0.0)[0].numpy(), np.zeros(count)]
                vector[order] = factors.solve(vector[order])
                return torch.from_numpy(vector[: len(is_free)])[None]

            is_convex = (factors.U.diagonal() > 0).sum() == len(is_free)
            return solve, free.new_full((1,), bool(is_convex))

        return factor


def _times(matrix: csr_array, vector: Tensor) -> Tensor:
    return torch.from_numpy(matrix @ vector[0].numpy())[None]


def _scaled(matrix: csr_array, rows: np.ndarray, columns: np.ndarray) -> csr_array:
    data = matrix.data * rows.repeat(np.diff(matrix.indptr)) * columns[matrix.indices]
    return csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
