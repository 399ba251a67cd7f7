"""The curvature of a loss as a dense matrix on the host."""

from __future__ import annotations

import math
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor

from ..core.formulas import MARGIN
from ..core.run import Run
from ..core.vectors.capacity import room, too_large
from ..search.hessian import Hessian
from .jacobian import Jacobian
from .residuals import Residuals
from .systems import triangular_factor
from .workspace import Workspace

_MATRICES = 8
"""About so many square matrices exist at a time."""

_AGREEMENT = 0.01
"""Double backward is wrong if differences disagree with it by more than this share."""

_TRIES, _NEAR_ENOUGH = 6, 10
"""So many spacings are tried for a column of differences, until one is right to this factor."""

_BACK_OFF, _MOST_GROWTH = 100, 1000
"""A spacing is divided by the first if the closure fails, and grows by at most the second."""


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
    products = (Hessian(best).exact(run, axis) for axis in axes)
    exact: list[Any] = list(takewhile(lambda product: product is not None, products))
    matrix = None
    if len(exact) == len(axes):
        matrix = torch.stack(exact).cpu().double().nan_to_num_(0.0, 0.0, 0.0)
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
        if not (ends := Hessian(best).ends(run, direction, h)):
            h /= _BACK_OFF
            continue
        step = oracle.secant(*ends)
        if not step.length:  # The bounds leave no room.
            break
        product = (step.end.g - step.start.g).cpu().double() * (length / step.length)
        wanted = (
            share * math.sqrt(max(abs(best.f), unit) / abs(step.bend)) if step.bend else math.inf
        )
        change = max(min(wanted, _MOST_GROWTH), least / h)
        if 1 / _NEAR_ENOUGH < change < _NEAR_ENOUGH:
            break
        h *= change
    return product


def _units(matrix: Tensor) -> Tensor:
    return matrix.diagonal().abs().rsqrt().nan_to_num_(0.0, 0.0, 0.0)


def _check_room(run: Run) -> None:
    host, d = torch.device("cpu"), run.space.dimension
    if (needed := _MATRICES * 8 * d * d) > room(host):
        raise too_large(f"The covariance of {d:,} entries", needed, host, "Pass fewer parameters.")
