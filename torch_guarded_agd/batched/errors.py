"""The standard errors in a report, and those of a likelihood for each row."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..core.vectors.box import Box
from ..core.vectors.kernels import has_float64
from ..error_bars.spacing import TRIES, Spacing, backed_off
from ..error_bars.spectrum import Spectrum, symmetrised
from ..gauss_newton.graph import Graph
from .algebra import diagonal, outer, reciprocal, times
from .jacobians import for_each_output
from .problem import RowProblem, pull_back
from .report import BatchReport, Reason

_STEP, _MISFIT = 0.1, 0.25
"""Over a tenth of a standard error, a Hessian must predict the gradient to within a quarter."""


def enter_errors(report: BatchReport, index: Tensor, matrices: Tensor) -> None:
    """Write these rows' errors into the report. `matrices` are from `Spectrum.covariance`."""
    assert report.stderr is not None
    report.stderr[index] = diagonal(matrices).sqrt().to(report.stderr)
    if report.covariance is not None:
        report.covariance[index] = matrices.to(report.covariance)


def forget_errors(report: BatchReport, index: Tensor) -> None:
    """Set these rows' errors to NaN, because the rows have moved or are at no minimum."""
    for errors in (report.stderr, report.covariance):
        if errors is not None:
            errors[index] = math.nan


def measure_likelihood(problem: RowProblem, index: Tensor, report: BatchReport) -> None:
    """Enter the inverse Hessians. A row at a saddle or a kink gets none, and that as its reason."""
    x, f = report.x[index], report.loss[index]
    leaf, loss = problem.call(index, x)
    g, H, accuracy = _gradient(problem, leaf, loss), _exact(problem, leaf, loss), problem.eps
    if H is None:
        H, accuracy = _differences(problem, index, x, f), problem.eps ** (2 / 3)
    kept, wide = problem.inside(index, x, f), torch.float64 if has_float64(x.device) else x.dtype
    H = H.where(outer(kept, kept), 0).to(wide)
    spectrum = Spectrum.of(*symmetrised(H, x.to(wide), g.to(wide), accuracy), kept)
    enter_errors(report, index, spectrum.covariance(torch.ones_like(f, dtype=wide)))
    forget_errors(report, index[spectrum.is_indefinite | ~H.isfinite().all(2).all(1)])
    is_kinked = _is_kinked(problem, index, x, H.to(x), kept)
    forget_errors(report, index[is_kinked])
    report.reasons[index[is_kinked]] = Reason.KINK
    report.reasons[index[spectrum.is_indefinite]] = Reason.SADDLE


def _is_kinked(problem: RowProblem, index: Tensor, x: Tensor, H: Tensor, kept: Tensor) -> Tensor:
    """Whether H fails to give the change of the gradient, over a small part of each error."""
    units = reciprocal(diagonal(H).abs().sqrt())
    s, y = _across(problem, index, x, _STEP * units * kept)
    misfit, sizes = (y - times(H, s)) * units, times(H.abs(), s) * units
    return (misfit.abs() > _MISFIT * sizes.clamp(min=2 * _STEP)).any(1)


def _across(problem: RowProblem, index: Tensor, x: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The changes of x and of the gradient, from x − step to x + step. Bounds shorten the step."""
    if isinstance(box := problem.box(index), Box):
        step = step.minimum(x - box.lower).minimum(box.upper - x)
    ahead, behind = box.project(x + step), box.project(x - step)
    after, before = (_gradient(problem, *problem.call(index, end)) for end in (ahead, behind))
    return ahead - behind, after - before


def _gradient(problem: RowProblem, leaf: Tensor, loss: Tensor) -> Tensor:
    ones = torch.ones_like(loss)
    return problem.derivative(lambda: pull_back(loss, leaf, ones, retain_graph=True))


def _exact(problem: RowProblem, leaf: Tensor, loss: Tensor) -> Tensor | None:
    """The Hessians by double backward; None if that may be wrong."""

    def passes() -> Tensor:
        with torch.enable_grad():
            slope = pull_back(loss, leaf, torch.ones_like(loss), create_graph=True)
        return for_each_output(slope, leaf, 1)

    if Graph.behind([loss], [leaf]).has_custom_function:
        return None
    try:
        return problem.derivative(passes)
    except (RuntimeError, ValueError):
        return None


def _differences(problem: RowProblem, index: Tensor, x: Tensor, f: Tensor) -> Tensor:
    """The Hessians by central differences along each axis."""
    columns = []
    for axis in torch.eye(x.shape[1], device="cpu").to(x):
        size = (x * axis).abs().sum(1)
        spacing = Spacing(problem.eps, size, torch.ones_like(size), f.abs().clamp(min=1))
        h, most = spacing.first(), torch.full_like(size, math.inf)
        for _ in range(TRIES):
            change, y = _across(problem, index, x, h[:, None] * axis)
            s = change.sum(1)
            works = (bend := s * (y * axis).sum(1)).isfinite()
            # A step that a bound has cut short cannot grow.
            most = most.minimum(h.where(s < h, math.inf)).where(works, backed_off(h))
            h, last = spacing.after(h, bend, most).where(works, most), h
            if h.equal(last):
                break
        columns.append(y * reciprocal(s)[:, None])
    return torch.stack(columns, 1)
