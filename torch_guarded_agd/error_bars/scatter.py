"""From the residuals to the factor of (JᵀJ)⁻¹ in a covariance. Leading axes are a batch's rows.

For a robust loss this is Huber's formula. With ψ the slope of a residual's cost, n data and p
fitted entries, the factor is K²·(Σψ²/(n − p))/mean(ψ′)², where K = 1 + (p/n)·var(ψ′)/mean(ψ′)².
Gross outliers are left out of JᵀJ, which is then scaled up to n rows again.

Reference:
    Huber, "Robust regression: asymptotics, conjectures and Monte Carlo", 1973.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..gauss_newton.robust import Robust

_WINDOW, _WIDER = 1.15, 0.6
"""ψ′ is averaged over a window: the first of these times n^(−1/3) typical residuals to each side,
plus the second share of that or of the scale, whichever is less. A narrow ψ has its whole slope
near 0, where the fit itself has put residuals, so its own ψ′ is far too large there."""

_NORMAL_MEDIAN = 0.6745
"""The median of |z|, for a standard normal z."""

_NODES = 16
"""A mean over normal noise is taken from this many values."""

_INLIER = 3.0
"""With known errors, a residual within this many of them is taken for normal noise."""

_REJECTED = (4.0, 3.0)
"""A residual beyond both so many typical ones and so many scales tells the fit nothing."""


class Scatter(NamedTuple):
    """The covariance is `variance`·(JᵀJ)⁻¹. The loss bends `slope` times as much as JᵀJ says."""

    variance: Tensor
    slope: Tensor


class Mixed(NamedTuple):
    """Stands for a `Robust` where each term has its own loss. A quadratic one has no scale.

    Attributes:
        kinds: For each residual, which of the `losses` it has.
    """

    losses: list[Robust]
    kinds: Tensor
    name: str = "mixed"

    @classmethod
    def of(cls, losses: list[Robust], kinds: Tensor) -> Mixed | Robust:
        """Or the one loss that all terms have."""
        is_mixed = len(set(losses)) > 1 and any(loss.name for loss in losses)
        return cls(losses, kinds) if is_mixed else losses[0]

    @property
    def scale(self) -> Tensor:
        """For each residual."""
        scales = [loss.scale if loss.name else math.inf for loss in self.losses]
        return torch.tensor(scales, dtype=torch.float64, device="cpu")[self.kinds]

    def groups(self) -> list[tuple[Robust, Tensor]]:
        """Each robust term's loss and residuals, and then those of all quadratic terms."""
        robust = [(loss, self.kinds == i) for i, loss in enumerate(self.losses) if loss.name]
        return [own for own in (*robust, (Robust(), self.scale.isinf())) if own[1].any()]

    def slopes(self, squares: Tensor) -> Tensor:
        """ρ′."""
        slopes = torch.empty_like(squares)
        for kind, loss in enumerate(self.losses):
            slopes[self.kinds == kind] = loss.slopes(squares[self.kinds == kind])
        return slopes


def plain(squares: Tensor, spare: Tensor, absolute_sigma: bool) -> Tensor:
    """s², from the sum of squares and the degrees of freedom. With none of those it is NaN."""
    if absolute_sigma:
        return torch.ones_like(squares)
    return squares / spare.to(squares).where(spare > 0, math.nan)


def informative(r: Tensor, squares: Tensor, is_datum: Tensor, cost: Robust | Mixed) -> Tensor:
    """The residuals whose rows of J count in JᵀJ. An outlier's row may be the longest of all."""
    if cost.name is None:
        return is_datum
    limit = (_REJECTED[0] * _typical(r, is_datum)[..., None]).clamp(min=_REJECTED[1] * cost.scale)
    return is_datum & (squares <= limit.square())


def scatter(
    r: Tensor,
    squares: Tensor,
    is_datum: Tensor,
    rank: Tensor,
    cost: Robust | Mixed,
    absolute_sigma: bool,
) -> Scatter:
    """Of the real residuals `r`. `squares` has, for each, that of its whole complex number."""

    def psi(own: Tensor) -> Tensor:
        return own * cost.slopes(others + own * own)

    def mean(values: Tensor) -> Tensor:
        return (values * is_datum).sum(-1) / n

    n, others = is_datum.sum(-1).to(r), (squares - r * r).clamp(min=0)
    if cost.name is None:
        return Scatter(plain((r * r).sum(-1), n - rank, absolute_sigma), torch.ones_like(n))
    typical, share = _typical(r, is_datum), mean(informative(r, squares, is_datum, cost))
    h = (_WINDOW * typical * n ** (-1 / 3))[..., None].clamp(min=cost.scale / 100)
    h = (h + _WIDER * h.clamp(max=cost.scale)).nan_to_num_(math.nan, 1.0)  # Any h suits a square.
    powers, slopes = psi(r).square(), (psi(r + h) - psi(r - h)) / (2 * h)
    if absolute_sigma:  # Stein's identity gives E[ψ′(z)] = E[z·ψ(z)].
        nodes, is_inlier = _normal_nodes(), r.abs() < _INLIER
        pulls = ((z, psi(torch.full_like(r, z))) for z in nodes)
        normal = sum(torch.stack([pull * pull, z * pull]) for z, pull in pulls) / len(nodes)
        powers, slopes = torch.stack([powers, slopes]).where(~is_inlier, normal)
        slope = mean(slopes).clamp(min=0)
        return Scatter(share * mean(powers) / slope.square(), slope / share)
    slope = mean(slopes).clamp(min=0)
    K = 1 + rank / n * (mean(slopes.square()) / slope.square() - 1)
    variance = plain(n * mean(powers), n - rank, False) * (K / slope).square()
    return Scatter(share * variance, slope / share)


def _typical(r: Tensor, is_datum: Tensor) -> Tensor:
    """The standard deviation, if the residuals were normal, from their median size."""
    return r.abs().where(is_datum, math.nan).nanmedian(-1).values / _NORMAL_MEDIAN


def _normal_nodes() -> list[float]:
    """Values of |z| that are all equally likely, with a mean square of 1."""
    shares = (torch.arange(_NODES, dtype=torch.float64, device="cpu") + 0.5) / _NODES
    nodes = shares.erfinv()
    return (nodes / nodes.square().mean().sqrt()).tolist()
