"""Levenberg-Marquardt steps that keep all the digits of J, at a few times the cost."""

from __future__ import annotations

import torch
from torch import Tensor

from ..constraints.sqp.rows import chosen, dot
from ..core.formulas import MARGIN
from ..core.vectors.kernels import anywhere
from ..error_bars.scatter import informative, scatter
from ..error_bars.spectrum import Spectrum
from ..gauss_newton.systems import scaled_svd
from . import algebra
from .algebra import masked, reciprocal
from .marquardt import Fits, Fitting, RowMarquardt
from .problem import RowProblem
from .report import BatchReport

_FASTEST = 1e-3
"""The damping has twice as many powers of ten to cross as with JᵀJ, so it may fall faster."""

_BENDS = 6
"""A failed step is bent at most this often before it is shortened. With 3, NIST's fits take a
quarter more calls."""


class OrthogonalMarquardt(RowMarquardt):
    """With J = UΣVᵀ·diag(lengths), `matrix` is UᵀJ and `pull` is Uᵀr."""

    def __init__(self, problem: RowProblem, tol: float | None, fitting: Fitting) -> None:
        super().__init__(problem, tol, fitting)
        unknowns = problem.start.shape[1]
        self._noise = max(self.eps, MARGIN * unknowns * torch.finfo(fitting.dtype).eps)
        self.least = self._noise**2

    def model(self, J: Tensor, r: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        d, half = J.shape[1], dot(J.where(r[:, None] != 0, 0), r[:, None])
        both = torch.cat([J, r[:, None]], 1).nan_to_num_(0.0, 0.0, 0.0)
        both = torch.nn.functional.pad(both, (0, max(d - r.shape[1], 0)))
        R = anywhere(torch.linalg.qr, both.mT, mode="r").R.nan_to_num(0.0, 0.0, 0.0)
        lengths, U, values, vectors = scaled_svd(R[:, :d, :d])
        lengths = lengths.nan_to_num(0.0, 0.0)
        pull = algebra.times(U, R[:, :d, d]) * (values > self._noise * values[:, :1])
        return half, values[:, :, None] * vectors * lengths[:, None], pull, lengths

    def measure_errors(self, index: Tensor, report: BatchReport) -> None:
        """Measure the errors at the report's points. A robust fit needs J without its weights."""
        x, fitting, problem = report.x[index], self.fitting, self.problem
        r, J = (part.to(fitting.dtype) for part in self.linearise(index, x))
        squares, is_datum = problem.spread(problem.squares(r)), (r != 0) | (J != 0).any(1)
        root = self.model(J * informative(r, squares, is_datum, fitting.robust)[:, None], r)[1]
        spectrum = Spectrum.of_root(root, self.eps, problem.inside(index, x, report.loss[index]))
        found = scatter(r, squares, is_datum, spectrum.rank, fitting.robust, fitting.absolute_sigma)
        self.enter(report, index, spectrum.covariance(found.variance))
        fitting.has_errors[index] = True

    def _damping_change(self, quality: Tensor) -> Tensor:
        """This lowers the damping faster than Nielsen's rule, since a failed step can be bent."""
        return (1 - quality).clamp_(min=_FASTEST)

    def _bent(self, rows: Fits, old: Fits, trial: Fits, failed: Tensor) -> Fits:
        """A step that has left a curved valley is followed by one from there, back into it."""
        D, s = trial.lengths.maximum(old.D), trial.x - old.x
        back, fall = self._solution(trial, masked(reciprocal(D), self._free(trial)), old.mu)
        bends = failed & (rows.reason == 0) & (old.bends < _BENDS) & (old.f < trial.f - old.noise)
        bends &= (trial.f - 2 * fall < old.f) & (algebra.norm(D * back) < algebra.norm(D * s))
        kept = {"v": s + back.to(s), "mu": old.mu, "growth": old.growth, "bends": old.bends + 1}
        return rows.but(**{k: chosen(bends, value, getattr(rows, k)) for k, value in kept.items()})

    def _covariance(self, rows: Fits, kept: Tensor) -> tuple[Tensor, Tensor]:
        spectrum = Spectrum.of_root(rows.matrix, self.eps, kept)
        return spectrum.covariance(self._variance(rows, spectrum.rank)), torch.ones_like(rows.lost)

    def _gram(self, matrix: Tensor) -> Tensor:
        return matrix.mT @ matrix

    def _curvature(self, rows: Fits, s: Tensor) -> Tensor:
        return algebra.times(rows.matrix.mT, s).square().sum(1)

    def _solution(self, rows: Fits, scale: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        d, damping = scale.shape[1], torch.diag_embed(mu.sqrt()[:, None].expand_as(scale))
        top = torch.cat([rows.matrix * scale[:, None], rows.pull[:, :, None]], 2)
        both = torch.cat([top, torch.nn.functional.pad(damping, (0, 1))], 1)
        R = anywhere(torch.linalg.qr, both, mode="r").R
        z = algebra.triangular(R[:, :d, :d], R[:, :d, d:], upper=True)
        return (z[:, :, 0] * -scale).nan_to_num_(0.0, 0.0, 0.0), R[:, :d, d].square().sum(1)
