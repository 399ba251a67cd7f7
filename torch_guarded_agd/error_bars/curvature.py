"""The curvature of a loss as a dense matrix on the host."""

from __future__ import annotations

import math
from itertools import takewhile
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.evaluation.rounding import EPS32
from ..core.run import Run
from ..core.vectors.capacity import room, too_large
from ..core.vectors.point import Secant
from ..gauss_newton.direct import Direct, is_small
from ..gauss_newton.jacobian import Jacobian
from ..gauss_newton.linearisation import Tiled
from ..gauss_newton.residuals import Residuals
from ..gauss_newton.systems import triangular_factor
from ..gauss_newton.workspace import Workspace
from ..search.hessian import Hessian
from .data import Data, Linearised, unweighted
from .spacing import TRIES, Spacing, backed_off
from .spectrum import Spectrum, symmetrised

_MATRICES = 8
"""About so many square matrices exist at a time."""

_AGREEMENT = 0.01
"""Double backward is wrong if differences disagree with it by more than this share."""

_WIDE, _SPIKE = 0.5, 2.0
"""A curvature is measured again over half of the standard error that it gives. If it is then
less than half as large, it came from a kink."""


class Measured(NamedTuple):
    """A Hessian, its relative accuracy, and whether it comes from differences."""

    matrix: Tensor
    accuracy: Tensor
    by_differences: bool


class DenseFit(Linearised):
    """A fit with a dense Jacobian, which is factored by QR over all ranks."""

    def __init__(self, run: Run, residuals: Residuals) -> None:
        _check_room(run)
        self._run, space = run, run.space
        workspace = Workspace.near(space.device, room(space.device), space.ranks)
        plain, flat = unweighted(residuals), run.oracle.flat
        graph = plain.graph(flat.params)
        jacobian: Tiled | None = None
        if is_small(plain, graph, space.dimension, workspace):
            jacobian = Direct.of(plain, flat, workspace)
        if jacobian is None:
            jacobian = Jacobian(plain, flat, workspace)
            jacobian.warn_if_slow()
            jacobian.form()
        self._jacobian, self._has_custom = jacobian, graph.has_custom_function
        self._eps = max(run.rounding.eps, min(graph.eps, EPS32))
        has_slope = torch.cat([(tile != 0).any(1) for _, tile in jacobian.tiles()])
        self.data = Data.of(jacobian, residuals, has_slope)

    def root(self, weights: Tensor) -> Tensor:
        workspace = self._jacobian.workspace
        own = weights.split(workspace.counts(self._jacobian.rows))[workspace.ranks.rank]
        return triangular_factor(self._jacobian, workspace.take(own)) * 2**0.5

    def inverses(self, weights: Tensor, held: Tensor, free: Tensor) -> tuple[Spectrum, Spectrum]:
        root, eps = self.root(weights), self._eps
        return Spectrum.of_root(root, eps, held), Spectrum.of_root(root, eps, free)

    def bends_down(self, held: Spectrum, lengths: Tensor, unit: float, slope: float) -> bool:
        unit = unit * slope if slope else self._run.best.f
        matrix, accuracy, _ = hessian(self._run, unit, is_trusted=not self._has_custom)
        accuracy = accuracy.clamp(min=self._eps)
        return bool(Spectrum.of(matrix, accuracy, held.kept, lengths * slope**0.5).is_indefinite)


def hessian(run: Run, unit: float, may_be_exact: bool = True, is_trusted: bool = False) -> Measured:
    """The Hessian, by double backward where differences confirm that, and else by differences.

    `unit` is the change of the loss that belongs to one standard error, times 2. If double backward
    `is_trusted`, no differences are taken to confirm it.
    """
    _check_room(run)
    best, eps = run.best, run.rounding.eps
    axes = _axes(best.x)
    products = (Hessian(best).exact(run, axis) for axis in axes if may_be_exact)
    exact: list[Any] = list(takewhile(lambda product: product is not None, products))
    matrix, by_differences = None, False
    if len(exact) == len(axes):
        matrix = torch.stack(exact).cpu().double()
    if matrix is None or not (
        matrix.isfinite().all() and (is_trusted or _is_confirmed(run, matrix, unit))
    ):
        steps = [_difference(run, axis, unit) for axis in axes]
        matrix = torch.stack([y / (s.sum() or 1) for s, y in map(_pair, steps, axes)])
        eps, by_differences = eps ** (2 / 3), True
    x, g = (vector.cpu().double() for vector in (best.x, best.projected))
    return Measured(*symmetrised(matrix, x, g, eps), by_differences)


def kinks(run: Run, measured: Measured, unit: float) -> list[int]:
    """The entries in which the differences have only met a kink."""
    curvatures = measured.matrix.diagonal().tolist() if measured.by_differences else []
    axes = _axes(run.best.x)
    return [i for i, curvature in enumerate(curvatures) if _is_kink(run, axes[i], curvature, unit)]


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
    """A short secant through the best point, if the closure and the bounds allow one."""
    best, length, found = run.best, run.space.norm(direction), None
    size = (best.x * direction).abs().sum().item() / length / length
    numbers = [size, 1 / length, max(abs(best.f), unit), math.inf]
    *sizes, most = torch.tensor(numbers, dtype=torch.float64, device="cpu")
    spacing = Spacing(run.rounding.eps, *sizes)
    h = spacing.first()
    for _ in range(TRIES):
        if (step := _across(run, direction, h.item())) is None:
            h = most = backed_off(h)
            continue
        found, h, last = step, spacing.after(h, h.new_tensor(step.bend), most), h
        if h == last:
            break
    return found


def _across(run: Run, direction: Tensor, h: float) -> Secant | None:
    """From −h·direction to h·direction; None if the closure fails there."""
    ends = Hessian(run.best).ends(run, direction, h)
    return run.oracle.secant(*ends) if ends else None


def _pair(step: Secant | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """On the host, the step as it was rounded, and the change of the gradient."""
    s, y = (step.end.x - step.start.x, step.end.g - step.start.g) if step else (0 * like, 0 * like)
    return s.cpu().double(), y.cpu().double()


def _axes(x: Tensor) -> Tensor:
    return torch.eye(len(x), dtype=x.dtype, device="cpu").to(x.device)


def _units(matrix: Tensor) -> Tensor:
    return matrix.diagonal().abs().rsqrt().nan_to_num_(0.0, 0.0, 0.0)


def _check_room(run: Run) -> None:
    host, d = torch.device("cpu"), run.space.dimension
    if (needed := _MATRICES * 8 * d * d) > room(host):
        remedy = (
            "Pass fewer parameters. Or return residuals, and name the wanted ones with of=. That "
            "saves memory if their Jacobian is sparse, but not under DistributedDataParallel."
        )
        raise too_large(f"The covariance of {d:,} entries", needed, host, remedy)
