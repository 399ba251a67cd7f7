"""From a curvature to standard errors. Any leading axes are those of a batch's rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.formulas import MARGIN
from ..core.vectors.kernels import anywhere
from ..gauss_newton.systems import scaled_svd

_FELT = 0.1
"""The level directions count for a quantity if they would add this share to its variance."""

_CLEAR_GAP = 1e3
"""Level directions are truly redundant if all others are this many times above `least`. Otherwise
the eigenvalues just go on falling, and those that rounding hides may be of any size."""


@dataclass
class Spectrum:
    """The eigenvalues of a curvature whose diagonal is scaled to 1, on the entries that are `kept`.

    Any other entry stands alone, with an eigenvalue of 1.

    Attributes:
        lengths: The roots of that diagonal; 0 for an entry that is left out.
        vectors: A column for each of the `values`.
        least: A smaller eigenvalue cannot be told from 0.
        floor: A smaller one is not even computed right. The data may have fewer digits than that.
    """

    kept: Tensor
    lengths: Tensor
    values: Tensor
    vectors: Tensor
    least: Tensor
    floor: Tensor

    @classmethod
    def of(
        cls, matrix: Tensor, accuracy: Tensor | float, kept: Tensor, lengths: Tensor | None = None
    ) -> Spectrum:
        """Of a symmetric matrix with that relative `accuracy`. `lengths` may add to its own."""
        own = matrix.diagonal(0, -2, -1).abs().sqrt() * kept
        own = own if lengths is None else own.maximum(lengths)
        scale = _scale(own, kept)
        scaled = (matrix * scale[..., None] * scale[..., None, :]).nan_to_num_(0.0, 0.0, 0.0)
        values, vectors = anywhere(torch.linalg.eigh, scaled + torch.diag_embed(~kept))
        least = MARGIN * accuracy * _largest(values)
        return cls(kept, own, values, vectors, least, least)

    @classmethod
    def of_root(cls, root: Tensor, accuracy: float, kept: Tensor) -> Spectrum:
        """Of rootᵀ·root, which keeps twice the digits."""
        alone = torch.cat([root * kept[..., None, :], (~kept).diag_embed()], -2)
        lengths, _, values, vectors = scaled_svd(alone)
        own = torch.finfo(root.dtype).eps * root.shape[-1] ** 0.5  # That of the SVD.
        errors = (max(accuracy, own), own)
        least, floor = ((MARGIN * error * _largest(values)).square() for error in errors)
        return cls(kept, lengths * kept, values.square(), vectors.mT, least, floor)

    @property
    def rank(self) -> Tensor:
        """How many directions are determined."""
        return (self.values > self.least).sum(-1) - (~self.kept).sum(-1)

    @property
    def is_indefinite(self) -> Tensor:
        """Whether some direction clearly bends down. Near a level one, any may seem to."""
        return (self.values < -(self.least * _largest(self.values)).sqrt()).any(-1)

    def fall(self, gradient: Tensor) -> Tensor:
        """What Newton's step would gain. It is infinite on a straight slope."""
        gain = (gradient[..., None] * self._inverse_root()).sum(-2).square().sum(-1) / 2
        return gain.masked_fill(((self.lengths == 0) & (gradient != 0)).any(-1), math.inf)

    def covariance(self, unit: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """That block of `unit` times the inverse. An entry that is left out has NaN.

        An entry that is undetermined has infinity on the diagonal, and NaN elsewhere.
        """
        half, variances = self._inverse_root(), self._variances(self._directions().square(), unit)
        unknown, matrix = variances.isinf() | ~self.kept, half @ half.mT * unit[..., None, None]
        matrix.masked_fill_(unknown[..., None] | unknown[..., None, :], math.nan)
        matrix.diagonal(0, -2, -1).copy_(variances.where(self.kept, math.nan))
        return matrix[..., columns, :][..., columns]

    def variances(self, slopes: Tensor, unit: Tensor) -> Tensor:
        """Of quantities that have a row of `slopes` each. It is NaN for one that is only held."""
        variances = self._variances((slopes @ self._directions()).square(), unit)
        depends = slopes != 0
        return variances.masked_fill(depends.any(-1) & ~(depends & self.kept).any(-1), math.nan)

    def _variances(self, shares: Tensor, unit: Tensor) -> Tensor:
        """Rounding alone gives a quantity a share in the level directions, but too little to feel.

        Whatever they add by their computed eigenvalues is kept, so that no error is too small.
        """

        def total(weights: Tensor) -> Tensor:
            return (shares * weights[..., None, :]).sum(-1)

        level = ~(self.values > self.least)
        gap = self.values.masked_fill(level, math.inf).amin(-1, keepdim=True)
        lowest = self.least.where(gap > _CLEAR_GAP * self.least, self.least * self.least.sqrt())
        known = total(self.values.reciprocal().masked_fill(level, 0))
        hidden = total(
            level / self.values.maximum(self.floor).clamp(min=torch.finfo(gap.dtype).tiny)
        )
        variances = (known + hidden.where(hidden > _FELT * known, 0)) * unit[..., None]
        return variances.masked_fill(total(level) > _FELT * known * lowest, math.inf)

    def _directions(self) -> Tensor:
        """`vectors`, in the parameters' own units."""
        return self.vectors * _scale(self.lengths, self.kept)[..., None]

    def _inverse_root(self) -> Tensor:
        """A matrix A for which AAᵀ is the inverse, on the directions that are determined."""
        weights = self.values.rsqrt().where(self.values > self.least, 0)
        return self._directions() * weights[..., None, :]


def symmetrised(H: Tensor, x: Tensor, g: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
    """A Hessian at x, and its relative error, which is at least `accuracy`.

    Its asymmetry shows that. So does the gradient g, since a curved valley of equal minima is level
    only at its very bottom.
    """
    lengths = H.diagonal(0, -2, -1).abs().sqrt()
    units = lengths.reciprocal().nan_to_num_(0.0, 0.0, 0.0)
    lopsided = ((H - H.mT) * units[..., None] * units[..., None, :]).abs().amax((-2, -1)) / MARGIN
    off = ((g * units).norm(dim=-1) / (x * lengths).norm(dim=-1)).clamp(max=accuracy**0.5)
    return (H + H.mT) / 2, lopsided.fmax(off).nan_to_num(0.0).clamp(min=accuracy)[..., None]


def _scale(lengths: Tensor, kept: Tensor) -> Tensor:
    return kept / lengths.where(lengths > 0, 1)


def _largest(values: Tensor) -> Tensor:
    return values.abs().amax(-1, keepdim=True)
