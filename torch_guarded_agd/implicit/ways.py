"""How the matrices are got: whole for a small problem, and else sparse or not at all."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from torch import Tensor

from ..constraints.sqp.matrices import DenseMatrices, Matrices
from ..constraints.sqp.sparse import PivotOrder, SparseMatrices
from ..core.vectors.capacity import room, too_large
from ..core.vectors.flat import FlatView
from ..gauss_newton.residuals import Residuals
from ..gauss_newton.robust import Robust
from ..gauss_newton.sparse.pattern import Pattern
from ..gauss_newton.sparse.probing import LONG
from ..gauss_newton.sparse.slopes import Slopes
from .call import Call
from .iterative import IterativeEquations
from .system import DenseEquations, Equations, Sets

SMALL, _MOST_DENSE = 300, 4000
"""Up to the first number of unknowns H is formed at once, and up to the second as a last resort."""

_FEW, _MANY = 200, 5000
"""The iterations of conjugate gradients. Finding H's pattern costs about as much as the first."""

_MOST_WORK = 1e12
"""The most operations for a sparse factor. They take about a minute."""

_PROBES = (2, 2, 2, 2, 2, 12)
"""The random products in each sweep that estimates the diagonal of H."""


class Whole:
    """Dense matrices, for any number of rows. They stay on the call's device."""

    def __init__(self, call: Call) -> None:
        self.call, self.device = call, call.workspace.device
        self._J = call.constraint_jacobian().to(self.device)

    @property
    def jacobian(self) -> Matrices:
        """The constraints' J, with H = 0."""
        return self._with_diagonal(torch.zeros_like(self.call.x))

    def plain(self, diagonal: Tensor, sets: Sets) -> Equations:
        """The equations with this `diagonal` in the place of H."""
        return DenseEquations(self._with_diagonal(diagonal), sets)

    def systems(self, gradient: Tensor, sets: Sets) -> Iterator[Equations]:
        """The equations to try, in order. The next is tried if one raises `Unsettled`."""
        yield _dense(self._J, self.call.matrix(gradient), sets)

    def _with_diagonal(self, diagonal: Tensor) -> DenseMatrices:
        return DenseMatrices(self._J, diagonal.diag_embed())


class Large:
    """The methods of `Whole`, for one problem. Its vectors and matrices are on the host.

    `residuals` are those whose squares make the loss, if there are any.
    """

    device = torch.device("cpu")

    def __init__(self, call: Call, residuals: Residuals | None) -> None:
        self.call, self._residuals, self._count = call, residuals, call.x.shape[1]
        self._slopes = Slopes(FlatView(call.leaves), call.workspace, None, call.batch)
        self._J = csr_array((0, self._count))
        if constraints := call.values.shape[1] - 1:
            with torch.enable_grad():
                J = self._sparse(Residuals.of(call.values[0, 1:], Robust()))
            if J is None and (needed := 64 * constraints * self._count) > room(self.device):
                what = f"The dense Jacobian of {constraints:,} constraints"
                raise too_large(what, needed, self.device, "Use a penalty in their place.")
            self._J = csr_array(call.constraint_jacobian()[0].cpu().numpy()) if J is None else J

    @property
    def jacobian(self) -> Matrices:
        """The constraints' J, with H = 0."""
        return SparseMatrices(self._J, csr_array((self._count, self._count)), _UNORDERED)

    def plain(self, diagonal: Tensor, sets: Sets) -> Equations:
        """The equations with this `diagonal` in the place of H."""
        return self._system(_matrix(diagonal), sets, lambda v: diagonal * v, _MANY)

    def systems(self, gradient: Tensor, sets: Sets) -> Iterator[Equations]:
        """The equations to try, from the cheapest to the surest."""

        def bend(v: Tensor) -> Tensor:
            return self.call.pull(gradient, v).cpu()

        if self._residuals and (J := self._sparse(self._residuals)) is not None:
            is_long = np.diff(J.indptr) > LONG  # Such a row would fill JᵀJ.
            short, rest = (J[~is_long], J[is_long]) if is_long.any() else (J, J[:0])
            gram = short.T.tocsr() @ short + diags_array((rest * rest).sum(0))
            yield self._system(2 * gram, sets, bend, _FEW)
        diagonal = _matrix(_diagonal(bend, sets.free))
        yield self._system(diagonal, sets, bend, _FEW)
        with torch.enable_grad():
            H = self._sparse(Residuals.of(gradient[0], Robust()), may_read=False)
        if H is not None:
            yield self._system((H + H.T) / 2, sets, bend, _FEW)
        if self._count <= _MOST_DENSE and 8 * self._J.shape[0] * self._count < room(self.device):
            J = torch.from_numpy(self._J.toarray())[None]
            yield _dense(J, self.call.matrix(gradient).cpu(), sets)
        yield self._system(diagonal, sets, bend, _MANY)

    def _system(
        self, H: csr_array, sets: Sets, bend: Callable[[Tensor], Tensor], iterations: int
    ) -> Equations:
        J, H, pivots = (diags_array(sets.active[0].double().numpy()) @ self._J), H.tocsr(), None
        J.eliminate_zeros()
        if J.nnz or H.nnz > self._count:
            pivots = PivotOrder.of(J != 0, H != 0, _MOST_WORK, self.call.workspace.budget)
        model, accuracy = SparseMatrices(J, H, pivots or _UNORDERED), self.call.eps ** (2 / 3)
        return IterativeEquations(model, sets, bend, pivots is not None, iterations, accuracy)

    def _sparse(self, outputs: Residuals, may_read: bool = True) -> csr_array | None:
        """Their Jacobian, if that is sparse."""
        with suppress(RuntimeError):
            pattern = Pattern.find(self._slopes, outputs, may_read)
            if found := pattern and pattern.jacobian(self._slopes, outputs):
                return found.layout.on_host(found.values)
        return None


_UNORDERED = PivotOrder(np.zeros(0), np.zeros(0))
"""For matrices that are never factored."""


def _dense(J: Tensor, H: Tensor, sets: Sets) -> Equations:
    return DenseEquations(DenseMatrices(J, (H + H.mT) / 2), sets)


def _diagonal(bend: Callable[[Tensor], Tensor], free: Tensor) -> Tensor:
    """Ruiz's scaling once more, with the lengths of H's rows taken from random products."""
    random, scales = torch.Generator().manual_seed(0), free.double()
    for count in _PROBES:
        draws = (torch.randn(free.shape, generator=random, device="cpu") for _ in range(count))
        squares = sum((bend(draw * scales) * scales).square() for draw in draws) / count
        scales = scales * torch.where(squares > 0, squares, 1.0) ** -0.25  # type: ignore[arg-type]
    return (scales**-2).where(free, 0.0)


def _matrix(diagonal: Tensor) -> csr_array:
    return diags_array(diagonal[0].numpy()).tocsr()
