"""The curvature of a loss as a dense matrix on the host."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.formulas import ULPS
from ..core.run import Run
from ..core.vectors.capacity import room, too_large
from ..core.vectors.point import Secant
from ..gauss_newton.jacobian import Jacobian
from ..gauss_newton.residuals import Residuals
from ..gauss_newton.robust import Robust
from ..gauss_newton.systems import triangular_factor
from ..gauss_newton.workspace import Workspace
from ..search.hessian import Hessian
from .scatter import informative
from .spectrum import symmetrised

_MATRICES = 8
"""About so many square matrices exist at a time."""

_AGREEMENT = 0.01
"""Double backward is wrong if differences disagree with it by more than this share."""

_TRIES, _NEAR_ENOUGH = 16, 10
"""At most this many spacings are tried for a difference, until one is right to this factor."""

_BACK_OFF, _MOST_GROWTH = 100, 1000
"""A spacing is divided by the first if the closure fails, and grows by at most the second."""

_WIDE, _SPIKE = 0.5, 2.0
"""A curvature is a kink's if, over this share of the error that it gives, it is this many times
smaller."""


class Linearised(NamedTuple):
    """On the host: R with RᵀR = 2JᵀJ over the `informative` rows, and what `scatter` takes."""

    root: Tensor
    r: Tensor
    squares: Tensor
    is_datum: Tensor


class Measured(NamedTuple):
    """A Hessian, its relative accuracy, and the entries in which it has only met a kink."""

    matrix: Tensor
    accuracy: Tensor
    kinks: list[int]


def linearised(run: Run, residuals: Residuals) -> Linearised:
    """Over all ranks. A residual that is 0 and depends on nothing has been masked: no datum."""
    space = run.space
    _check_room(run)
    workspace = Workspace.near(space.device, room(space.device), space.ranks)
    cost, residuals = residuals.robust, replace(residuals, robust=Robust())
    jacobian = Jacobian(residuals, run.oracle.flat, workspace)
    jacobian.warn_if_slow()
    jacobian.form()
    sizes = [
        s.detach().expand_as(p) for s, p in zip(residuals.squares, residuals.parts, strict=True)
    ]
    r, squares = jacobian.residuals, jacobian.arrange(replace(residuals, parts=sizes))
    is_datum = torch.cat([(tile != 0).any(1) for _, tile in jacobian.tiles()]) | (r != 0)
    table = workspace.stacked(torch.stack([r, squares, is_datum.to(r)], 1)).cpu()
    r, squares, marks = table.T * space.ranks.size**0.5
    kept = informative(r, squares, marks != 0, cost).split(workspace.counts(jacobian.rows))
    root = triangular_factor(jacobian, workspace.take(kept[space.ranks.rank])) * 2**0.5
    return Linearised(root, r, squares, marks != 0)


def hessian(run: Run, unit: float, may_be_exact: bool = True) -> Measured:
    """By double backward where differences confirm that, and else by differences.

    `unit` is the change of the loss that belongs to one standard error, times 2.
    """
    _check_room(run)
    best, eps = run.best, run.rounding.eps
    axes = torch.eye(len(best.x), dtype=best.x.dtype, device="cpu").to(best.x.device)
    products = (Hessian(best).exact(run, axis) for axis in axes if may_be_exact)
    exact: list[Any] = list(takewhile(lambda product: product is not None, products))
    matrix, kinks = None, []
    if len(exact) == len(axes):
        matrix = torch.stack(exact).cpu().double()
    if matrix is None or not (matrix.isfinite().all() and _is_confirmed(run, matrix, unit)):
        steps = [_difference(run, axis, unit) for axis in axes]
        matrix = torch.stack([y / (s.sum() or 1) for s, y in map(_pair, steps, axes)])
        eps, curvatures = eps ** (2 / 3), enumerate(matrix.diagonal().tolist())
        kinks = [i for i, curvature in curvatures if _is_kink(run, axes[i], curvature, unit)]
    x, g = (vector.cpu().double() for vector in (best.x, best.projected))
    return Measured(*symmetrised(matrix, x, g, eps), kinks)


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
            s, y = _pair(_difference(run, moved, unit), moved)
            if ((matrix @ s - y) * weights).norm() > _AGREEMENT * (y * weights).norm():
                return False
    return True


def _is_kink(run: Run, axis: Tensor, curvature: float, unit: float) -> bool:
    """Differences across a kink give a curvature that only depends on their spacing."""
    step = _across(run, axis, _WIDE * math.sqrt(unit / curvature)) if curvature > 0 else None
    return step is not None and _SPIKE * step.bend < curvature * step.length * step.length


def _difference(run: Run, direction: Tensor, unit: float) -> Secant | None:
    """A short secant through the best point, if the closure and the bounds allow one.

    Its spacing starts near rounding and grows until the loss rises a little. So it stays near, and
    does not depend on the parameters' units.
    """
    best, eps, length = run.best, run.rounding.eps, run.space.norm(direction)
    size = (best.x * direction).abs().sum().item() / length / length
    h, least, most = eps**0.75 * (size or 1 / length), ULPS * eps * size, math.inf
    found = None
    for _ in range(_TRIES):
        if (step := _across(run, direction, h)) is None:
            h = most = h / _BACK_OFF
            continue
        found = step
        if step.bend:
            wanted = eps ** (1 / 3) * math.sqrt(max(abs(best.f), unit) / abs(step.bend))
        else:  # Nothing is felt yet. Beyond the parameters' own size, nothing will be.
            wanted = max(size, 1 / length) / h
        change = min(max(min(wanted, _MOST_GROWTH), least / h), most / h)
        if 1 / _NEAR_ENOUGH < change < _NEAR_ENOUGH:
            break
        h *= change
    return found


def _across(run: Run, direction: Tensor, h: float) -> Secant | None:
    """From −h·direction to h·direction; None if the closure fails there."""
    ends = Hessian(run.best).ends(run, direction, h)
    return run.oracle.secant(*ends) if ends else None


def _pair(step: Secant | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """On the host, the step as it was rounded, and the change of the gradient."""
    s, y = (step.end.x - step.start.x, step.end.g - step.start.g) if step else (0 * like, 0 * like)
    return s.cpu().double(), y.cpu().double()


def _units(matrix: Tensor) -> Tensor:
    return matrix.diagonal().abs().rsqrt().nan_to_num_(0.0, 0.0, 0.0)


def _check_room(run: Run) -> None:
    host, d = torch.device("cpu"), run.space.dimension
    if (needed := _MATRICES * 8 * d * d) > room(host):
        raise too_large(f"The covariance of {d:,} entries", needed, host, "Pass fewer parameters.")
