"""Some entries of (JᵀJ)⁻¹, by solving with a sparse factor of JᵀJ + t.

The columns of J are scaled to 1, and t is as small as the arithmetic allows. If x solves for a
quantity's slopes, t‖x‖² is about the part of its variance that comes from eigenvalues below t. So
that tells which quantities a gauge freedom leaves open.
"""

from __future__ import annotations

import math
from copy import copy

import torch
from torch import Tensor

from ..core.formulas import MARGIN
from ..core.run import Run
from ..core.vectors.capacity import room
from ..gauss_newton.residuals import Residuals
from ..gauss_newton.sparse.pattern import SparseJacobian
from ..gauss_newton.sparse.plan import SparsePlan
from ..gauss_newton.sparse.search import Sparsity
from ..gauss_newton.sparse.system import SparseSystem
from ..gauss_newton.workspace import Workspace
from ..search.hessian import Hessian
from .data import Data, Linearised, unweighted

_FEWEST = 500
"""Up to this many unknowns the dense way is quick, and keeps twice the digits."""

_MOST = 5000
"""The most entries of a block."""

_LEAST = 1e-13
"""The least t. Rounding errors in the factor are about a hundredth of that."""

_LEVEL = 0.02
"""A quantity is undetermined if t would change its variance by this share."""

_LEAK = 1e5
"""Rounding in J may give a quantity a share of this many eps in the level directions."""

_PROBES = 16
"""Fewer level directions than this are counted by probes, and more by another factor."""

_KRYLOV = 6
"""The Hessian products of the search for a direction that bends down."""

_SIDES = 128
"""Right sides are solved for in batches of this many."""


class SparseInverse:
    """The inverse of 2JᵀJ on the entries that are `kept`. It stands in for a `Spectrum`.

    Attributes:
        lengths: The roots of that matrix's diagonal.
    """

    def __init__(
        self, jacobian: SparseJacobian, plan: SparsePlan, kept: Tensor, eps: float
    ) -> None:
        self._eps = eps
        self.lengths, self._kept = (2 * jacobian.column_squares()).sqrt_(), kept
        self._scale = (kept / self.lengths).nan_to_num_(0.0, 0.0)
        self._system = SparseSystem(jacobian, plan, may_wait=False)
        self._t = max(_LEAST, (MARGIN * eps) ** 2)
        self._system.rescale(self._scale * 2**0.5)
        while not self._system.damp(self._t):
            self._t *= MARGIN

    @property
    def rank(self) -> Tensor:
        """How many directions are determined. t(JᵀJ + t)⁻¹ projects onto the others."""
        moves = (self._scale != 0)[:, None]
        basis = torch.linalg.qr(self._solve(_random(len(moves), _PROBES) * moves)).Q * moves
        count = (torch.linalg.eigvalsh(self._t * basis.T @ self._solve(basis)) > 0.5).sum()
        return moves.sum() - (count if count < _PROBES else self._system.below() - (~moves).sum())

    def fall(self, gradient: Tensor) -> Tensor:
        """About what Newton's step would gain. An entry that would leave its bound moves alone."""
        x = self._solve((scaled := gradient * self._scale)[:, None])[:, 0]
        alone = (gradient / self.lengths).where((self._scale == 0) & (gradient != 0), 0)
        return (scaled @ x - self._t * (x @ x) + alone @ alone) / 2

    def bends_down(self, run: Run, moves: Tensor, slope: float) -> bool:
        """Whether the Hessian has a negative curvature, on the entries in the mask `moves`.

        A few products search the directions in which it is least like JᵀJ.
        """
        hessian, like, basis, images = Hessian(run.best), run.best.x, list[Tensor](), []
        vector, moves = _random(len(moves)), moves & (self._scale != 0)
        for _ in range(_KRYLOV):
            vector = vector * moves
            for earlier in basis * 2:
                vector = vector - (earlier @ vector) * earlier
            if not (size := (step := vector * self._scale).norm()) > 0:
                break
            product = hessian.times(run, (step / size).to(like.dtype).to(like.device))
            basis.append(vector / vector.norm())
            images.append(product.cpu().double() * self._scale * size / vector.norm() / slope)
            vector = self._solve(images[-1][:, None])[:, 0]
            vector -= self._t * self._solve(vector[:, None])[:, 0]  # Not the level directions.
        if not basis:
            return False
        small = torch.stack(basis) @ torch.stack(images).T
        least = torch.linalg.eigvalsh((small + small.T).nan_to_num_(0.0, 0.0, 0.0) / 2)[0]
        return bool(least < -MARGIN * Hessian.accuracy(run) ** 0.5)

    def covariance(self, unit: Tensor, columns: Tensor) -> Tensor:
        """As `Spectrum.covariance`, for these entries."""
        blocks, variances = [], []
        for some in columns.split(_SIDES):
            slopes = (torch.arange(len(self._scale), device="cpu")[:, None] == some).double()
            x, own = self._solved(slopes, unit)
            blocks.append(x[columns] * self._scale[columns, None])
            variances.append(own)
        matrix, diagonal = torch.cat(blocks, 1).mul_(unit / 2), torch.cat(variances)
        matrix, unknown = matrix + matrix.T, ~diagonal.isfinite()
        matrix.masked_fill_(unknown[:, None] | unknown, math.nan).diagonal().copy_(diagonal)
        return matrix

    def variances(self, slopes: Tensor, unit: Tensor) -> Tensor:
        """As `Spectrum.variances`."""
        return torch.cat([self._solved(some.T, unit)[1] for some in slopes.split(_SIDES)])

    def _solved(self, slopes: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """For quantities with a column of `slopes` each: the solutions, and the variances."""
        scaled, depends = slopes * self._scale[:, None], slopes != 0
        x = self._solve(scaled.nan_to_num())
        variances = (scaled * x).sum(0)
        is_open = (self._t * x.square().sum(0) > _LEVEL * variances) | (variances < 0)
        # A share in a level direction may be too small for that, and yet be most of the solution.
        level = self._t * self._solve(x).norm(dim=0)
        is_open |= (2 * level > x.norm(dim=0)) & (
            self._t * level > _LEAK * self._eps * variances.sqrt()
        )
        is_open |= depends[self._kept & (self.lengths == 0)].any(0)
        is_held = depends.any(0) & ~depends[self._kept].any(0)
        return x, (variances * unit).masked_fill_(is_open, math.inf).masked_fill_(is_held, math.nan)

    def _solve(self, right: Tensor) -> Tensor:
        return self._system.inverse(right, enough=_LEAST**0.5)


class SparseFit(Linearised):
    """A fit with a sparse Jacobian, which is factored on the host."""

    def __init__(self, run: Run, jacobian: SparseJacobian, plan: SparsePlan, data: Data) -> None:
        self._run, self._jacobian, self._plan, self.data = run, jacobian, plan, data

    @classmethod
    def at_best(cls, run: Run, count: int) -> SparseFit | None:
        """For a block of `count` entries. None unless J is sparse and has a factor that fits."""
        space, host = run.space, torch.device("cpu")
        sparsity = Sparsity(is_dense=space.dimension <= _FEWEST or space.ranks.size > 1)
        sparsity.look(run, workspace := Workspace(host, room(host), space.ranks))
        if sparsity.pattern and count > _MOST:
            raise ValueError(
                f"The covariance of {count:,} entries is too large: a sparse fit's may have "
                f"{_MOST:,}. Name those that you need with of=, such as of=poses[17]."
            )
        found, residuals = sparsity.jacobian(run, workspace), run.oracle.traced(run.best)
        if not (found and isinstance(residuals, Residuals)):
            return None
        layout, values = found.layout, found.unweighted
        if not (plan := SparsePlan(layout, space.shapes, workspace, math.inf)).solver.is_exact:
            return None
        jacobian = SparseJacobian(layout, values, unweighted(residuals), workspace)
        has_slope = layout.times(values.abs(), values.new_ones(space.dimension)) > 0
        return cls(run, jacobian, plan, Data.of(jacobian, residuals, has_slope))

    def root(self, weights: Tensor) -> Tensor:
        signs = _random(len(weights), _SIDES).sign_() * weights[:, None] * (2 / _SIDES) ** 0.5
        return self._jacobian.transposed_times(signs).T

    def inverses(
        self, weights: Tensor, held: Tensor, free: Tensor
    ) -> tuple[SparseInverse, SparseInverse]:
        jacobian = copy(self._jacobian)
        jacobian.values = jacobian.values * jacobian.layout.at_rows(weights)
        return (own := SparseInverse(jacobian, self._plan, held, self._run.rounding.eps)), own

    def bends_down(self, held: SparseInverse, lengths: Tensor, unit: float, slope: float) -> bool:
        return held.bends_down(self._run, lengths == held.lengths, slope)


def _random(*shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
