"""The curvature of a loss as a dense matrix on the host, and its directions in unit-free form."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.evaluation.rounding import MARGIN
from ..core.run import Run
from ..core.vectors.capacity import room, too_large
from .jacobian import Jacobian
from .residuals import Residuals
from .systems import triangular_factor
from .workspace import Workspace

_MATRICES = 8
"""About so many square matrices exist at a time."""

_AGREEMENT = 0.01
"""Double backward is wrong if differences disagree with it by more than this share."""

_TRIES = 6
"""The most spacings to try for one column of differences."""


@dataclass
class Spectrum:
    """The eigenvalues of a curvature whose diagonal is scaled to 1, on some of the entries.

    Attributes:
        lengths: The roots of that diagonal; 0 for an entry that is left out.
        vectors: A row for each of the `values`.
        least: A smaller eigenvalue cannot be told from 0.
    """

    lengths: Tensor
    values: Tensor
    vectors: Tensor
    least: float

    @classmethod
    def of(
        cls, matrix: Tensor, accuracy: float, kept: Tensor, lengths: Tensor | None = None
    ) -> Spectrum:
        """Of a symmetric matrix with that relative `accuracy`. `lengths` may add to its own."""
        own = matrix.diagonal().abs().sqrt() * kept
        own = own if lengths is None else own.maximum(lengths)
        units = own.where(own > 0, 1)[kept]
        values, vectors = torch.linalg.eigh(matrix[kept][:, kept] / units / units[:, None])
        return cls(own, values, _spread(vectors.T, kept), MARGIN * accuracy * _largest(values))

    @classmethod
    def of_root(cls, root: Tensor, kept: Tensor, accuracy: float) -> Spectrum:
        """Of rootᵀ·root, which keeps twice the digits."""
        lengths = root.norm(dim=0) * kept
        scaled = root / lengths.where(lengths > 0, 1)
        _, values, vectors = torch.linalg.svd(scaled[:, kept], full_matrices=False)
        least = MARGIN * accuracy * _largest(values)
        return cls(lengths, values.square(), _spread(vectors, kept), least**2)

    @property
    def rank(self) -> int:
        """How many directions are determined."""
        return int((self.values > self.least).sum())

    @property
    def is_indefinite(self) -> bool:
        """Whether some direction clearly bends down. Near a level one, any may seem to."""
        return bool((self.values < -math.sqrt(self.least * _largest(self.values))).any())

    def inverse(self) -> Tensor:
        """On the directions that are determined."""
        seen = self.values > self.least
        half = self.vectors[seen] / self.values[seen, None].sqrt()
        half /= self.lengths.where(self.lengths > 0, 1)
        return half.T @ half

    def fall(self, gradient: Tensor) -> float:
        """What Newton's step would gain. It is infinite on a straight slope."""
        straight = (self.lengths == 0) & (gradient != 0)
        return math.inf if straight.any() else (gradient @ self.inverse() @ gradient).item() / 2

    def undetermined(self) -> Tensor:
        """The entries that the other directions move, by more than rounding could make it seem."""
        seen = self.values > self.least
        gap = min(self.values[seen].tolist(), default=math.inf)
        noise = min(self.least / gap, 1 / MARGIN**2 / len(self.lengths))
        return self.vectors[~seen].square().sum(0) > noise


def least_squares(run: Run, residuals: Residuals) -> tuple[float, int, Tensor]:
    """The weighted sum of squares, the number of residuals, and an R with RᵀR = 2JᵀJ."""
    space = run.space
    _check_room(run)
    workspace = Workspace.near(space.device, room(space.device), space.ranks)
    jacobian = Jacobian(residuals, run.oracle.flat, workspace)
    jacobian.form()
    squares = workspace.mean(jacobian.residuals.square().sum()).item()
    return squares, sum(workspace.counts(jacobian.rows)), triangular_factor(jacobian) * 2**0.5


def hessian(run: Run, unit: float) -> tuple[Tensor, float]:
    """The Hessian and its relative accuracy: by double backward, where differences confirm that.

    `unit` is a change of the loss that matters.
    """
    _check_room(run)
    best, eps = run.best, run.rounding.eps
    axes = torch.eye(len(best.x), dtype=best.x.dtype, device="cpu").to(best.x.device)
    exact: list[Tensor] = []
    while len(exact) < len(axes):
        if (product := run.oracle.hessian_product(best.x, axes[len(exact)])) is None:
            break
        exact.append(product.cpu().double())
    matrix = torch.stack(exact).nan_to_num_(0.0, 0.0, 0.0) if len(exact) == len(axes) else None
    if matrix is None or not _is_confirmed(run, matrix, unit):
        matrix, eps = torch.stack([_difference(run, axis, unit) for axis in axes]), eps ** (2 / 3)
    lopsided = (matrix - matrix.T) * _units(matrix) * _units(matrix)[:, None]
    return (matrix + matrix.T) / 2, max(eps, lopsided.abs().max().item() / MARGIN)


def _is_confirmed(run: Run, matrix: Tensor, unit: float) -> bool:
    """Double backward skips, without an error, an operation that has only one derivative.

    So this looks along a random direction, and along each axis that seems to have no curvature.
    """
    x, units = run.best.x, _units(matrix)
    axes = torch.eye(len(x), dtype=torch.float64, device="cpu")[units == 0]
    random = run.gaussian(0).cpu().double() * units
    for direction, weights in [(random, units), *zip(axes, axes, strict=True)]:
        moved = direction.to(x.dtype).to(x.device)
        moved = run.bounds.with_room(x, moved, math.sqrt(run.rounding.eps * unit))
        if moved.any():
            measured = _difference(run, moved, unit) * weights
            error = matrix @ moved.cpu().double() * weights - measured
            if error.norm() > _AGREEMENT * measured.norm():
                return False
    return True


def _difference(run: Run, direction: Tensor, unit: float) -> Tensor:
    """H·direction by central differences of the gradient.

    The spacing aims at a small rise of the loss, so it does not depend on the parameters' units.
    """
    best, oracle, share = run.best, run.oracle, run.rounding.eps ** (1 / 3)
    length = run.space.norm(direction)
    size = (best.x * direction).abs().sum().item() / length / length
    h, least = share * (size or 1 / length), share**2 * size
    product = torch.zeros(len(best.x), dtype=torch.float64, device="cpu")
    for _ in range(_TRIES):
        centre = run.bounds.interior(best.x, direction, h)
        behind, ahead = (oracle.evaluate(centre + direction * t) for t in (-h, h))
        if not (behind.ok and ahead.ok):
            h /= MARGIN**2
            continue
        step = oracle.secant(behind, ahead)
        if not step.length:  # The bounds leave no room.
            break
        product = (ahead.g - behind.g).cpu().double() * (length / step.length)
        wanted = (
            share * math.sqrt(max(abs(best.f), unit) / abs(step.bend)) if step.bend else math.inf
        )
        change = max(min(wanted, MARGIN**3), least / h)
        if 1 / MARGIN < change < MARGIN:
            break
        h *= change
    return product


def _units(matrix: Tensor) -> Tensor:
    return matrix.diagonal().abs().rsqrt().nan_to_num_(0.0, 0.0, 0.0)


def _check_room(run: Run) -> None:
    host, d = torch.device("cpu"), run.space.dimension
    if (needed := _MATRICES * 8 * d * d) > room(host):
        raise too_large(f"The covariance of {d:,} entries", needed, host, "Pass fewer parameters.")


def _spread(vectors: Tensor, kept: Tensor) -> Tensor:
    whole = vectors.new_zeros(len(vectors), len(kept))
    whole[:, kept] = vectors
    return whole


def _largest(values: Tensor) -> float:
    return max(values.abs().tolist(), default=0.0)
