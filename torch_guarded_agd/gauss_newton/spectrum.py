"""From a curvature to standard errors. Any leading axes are those of a batch's rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.formulas import MARGIN
from ..core.vectors.kernels import anywhere

_LEAST_SHARE = 0.01
"""An entry with more than this much of an even share of a level direction is undetermined."""


@dataclass
class Spectrum:
    """The eigenvalues of a curvature whose diagonal is scaled to 1, on the entries that are `kept`.

    Any other entry stands alone, with an eigenvalue of 1.

    Attributes:
        lengths: The roots of that diagonal; 0 for an entry that is left out.
        vectors: A column for each of the `values`.
        least: A smaller eigenvalue cannot be told from 0.
    """

    kept: Tensor
    lengths: Tensor
    values: Tensor
    vectors: Tensor
    least: Tensor

    @classmethod
    def of(
        cls, matrix: Tensor, accuracy: float, kept: Tensor, lengths: Tensor | None = None
    ) -> Spectrum:
        """Of a symmetric matrix with that relative `accuracy`. `lengths` may add to its own."""
        own = matrix.diagonal(0, -2, -1).abs().sqrt() * kept
        own = own if lengths is None else own.maximum(lengths)
        scale = _scale(own, kept)
        scaled = (matrix * scale[..., None] * scale[..., None, :]).nan_to_num_(0.0, 0.0, 0.0)
        values, vectors = anywhere(torch.linalg.eigh, scaled + torch.diag_embed(~kept))
        return cls(kept, own, values, vectors, MARGIN * accuracy * _largest(values))

    @classmethod
    def of_root(cls, root: Tensor, accuracy: float, kept: Tensor) -> Spectrum:
        """Of rootᵀ·root, which keeps twice the digits."""
        alone = torch.cat([root * kept[..., None, :], (~kept).diag_embed()], -2)
        lengths, values, vectors = scaled_svd(alone)
        least = MARGIN * accuracy * _largest(values)
        return cls(kept, lengths * kept, values.square(), vectors.mT, least.square())

    @property
    def rank(self) -> Tensor:
        """How many directions are determined."""
        return (self.values > self.least).sum(-1) - (~self.kept).sum(-1)

    @property
    def is_indefinite(self) -> Tensor:
        """Whether some direction clearly bends down. Near a level one, any may seem to."""
        return (self.values < -(self.least * _largest(self.values)).sqrt()).any(-1)

    def scatter(self, squares: Tensor | float, residuals: int) -> Tensor:
        """s², from the sum of so many residuals' squares. It is NaN if the fit uses them all up."""
        spare = (residuals - self.rank).to(self.values)
        return squares / spare.where(spare > 0, math.nan)

    def fall(self, gradient: Tensor) -> Tensor:
        """What Newton's step would gain. It is infinite on a straight slope."""
        gain = (gradient[..., None] * self._inverse_root()).sum(-2).square().sum(-1) / 2
        return gain.masked_fill(((self.lengths == 0) & (gradient != 0)).any(-1), math.inf)

    def covariance(self, unit: Tensor) -> Tensor:
        """`unit` times the inverse. An entry that is left out, or undetermined, has NaN.

        On the diagonal the latter has infinity. It is one that the level directions move by more
        than rounding could make it seem.
        """
        half, level = self._inverse_root(), ~(self.values > self.least)
        gap = self.values.masked_fill(level, math.inf).amin(-1, keepdim=True)
        noise = (self.least / gap).clamp(max=_LEAST_SHARE / level.shape[-1])
        undetermined = (self.vectors.square() * level[..., None, :]).sum(-1) > noise
        unknown, matrix = undetermined | ~self.kept, half @ half.mT * unit[..., None, None]
        matrix.masked_fill_(unknown[..., None] | unknown[..., None, :], math.nan)
        matrix.diagonal(0, -2, -1).masked_fill_(undetermined & self.kept, math.inf)
        return matrix

    def _inverse_root(self) -> Tensor:
        """On the directions that are determined."""
        weights = self.values.rsqrt().where(self.values > self.least, 0)
        return self.vectors * weights[..., None, :] * _scale(self.lengths, self.kept)[..., None]


def scaled_svd(root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The lengths of its columns, and Σ and Vᵀ once those are scaled to 1."""
    lengths = root.norm(dim=-2)
    scaled = root / lengths.where(lengths > 0, 1)[..., None, :]
    return lengths, *anywhere(torch.linalg.svd, scaled, full_matrices=False)[1:]


def _scale(lengths: Tensor, kept: Tensor) -> Tensor:
    return kept / lengths.where(lengths > 0, 1)


def _largest(values: Tensor) -> Tensor:
    return values.abs().amax(-1, keepdim=True)
