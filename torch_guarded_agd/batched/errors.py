"""The standard errors in a report, and those of a likelihood for each row."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..core.formulas import ULPS
from ..core.vectors.box import Box
from ..core.vectors.kernels import has_float64
from ..error_bars.spectrum import Spectrum, symmetrised
from .algebra import diagonal, outer, reciprocal, times
from .jacobians import for_each_output, has_custom_function
from .problem import RowProblem, pull_back
from .report import BatchReport, Reason

_TRIES, _NEAR_ENOUGH, _MOST_CHANGE = 8, 10, 1e4
"""A difference tries at most so many spacings, until one is right to the second factor. Each
differs from the last by at most the third."""

_STEP, _MISFIT = 0.1, 0.25
"""A Hessian must hold over the first share of an error, to within the second share."""


def enter_errors(report: BatchReport, index: Tensor, matrices: Tensor) -> None:
    """From `Spectrum.covariance`."""
    assert report.stderr is not None
    report.stderr[index] = diagonal(matrices).sqrt().to(report.stderr)
    if report.covariance is not None:
        report.covariance[index] = matrices.to(report.covariance)


def forget_errors(report: BatchReport, index: Tensor) -> None:
    """For rows that are about to move."""
    for errors in (report.stderr, report.covariance):
        if errors is not None:
            errors[index] = math.nan


def measure_likelihood(problem: RowProblem, index: Tensor, report: BatchReport) -> None:
    """The inverse Hessians. A row that is at no minimum gets none, and says so."""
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
    units, box = reciprocal(diagonal(H).abs().sqrt()), problem.box(index)
    step = _STEP * units * kept
    if isinstance(box, Box):
        step = step.minimum(x - box.lower).minimum(box.upper - x)
    ahead, behind = box.project(x + step), box.project(x - step)
    after, before = (_gradient(problem, *problem.call(index, end)) for end in (ahead, behind))
    y, expected = after - before, times(H, ahead - behind)
    sizes = times(H.abs(), ahead - behind) * units
    return (((y - expected) * units).abs() > _MISFIT * sizes.clamp(min=2 * _STEP)).any(1)


def _gradient(problem: RowProblem, leaf: Tensor, loss: Tensor) -> Tensor:
    ones = torch.ones_like(loss)
    return problem.derivative(lambda: pull_back(loss, leaf, ones, retain_graph=True))


def _exact(problem: RowProblem, leaf: Tensor, loss: Tensor) -> Tensor | None:
    """The Hessians by double backward; None if that may be wrong."""

    def passes() -> Tensor:
        with torch.enable_grad():
            slope = pull_back(loss, leaf, torch.ones_like(loss), create_graph=True)
        return for_each_output(slope, leaf, 1)

    try:
        return None if has_custom_function(loss, leaf) else problem.derivative(passes)
    except (RuntimeError, ValueError):
        return None


def _differences(problem: RowProblem, index: Tensor, x: Tensor, f: Tensor) -> Tensor:
    """Central ones. As in a single fit, a spacing grows from rounding until the loss rises."""

    def gradient(at: Tensor) -> Tensor:
        return _gradient(problem, *problem.call(index, at))

    eps, box, columns = problem.eps, problem.box(index), []
    for axis in torch.eye(x.shape[1], device="cpu").to(x):
        size = (x * axis).abs().sum(1)
        h = eps**0.75 * size.where(size > 0, 1)
        for _ in range(_TRIES):
            step = h[:, None] * axis
            if isinstance(box, Box):
                step = step.minimum(x - box.lower).minimum(box.upper - x)
            ahead, behind = box.project(x + step), box.project(x - step)
            s, y = (ahead - behind).sum(1), gradient(ahead) - gradient(behind)
            bend = (s * (y * axis).sum(1)).abs()
            wanted = eps ** (1 / 3) * (f.abs().clamp(min=1) / bend).sqrt()
            wanted = wanted.where(bend != 0, size.clamp(min=1) / h).nan_to_num(1 / _MOST_CHANGE)
            change = wanted.clamp(max=_MOST_CHANGE).maximum(ULPS * eps * size / h)
            is_near = (change.log().abs() < math.log(_NEAR_ENOUGH)) | ((s < h) & (change > 1))
            if is_near.all():
                break
            h = h.where(is_near, h * change)
        columns.append(y * reciprocal(s)[:, None])
    return torch.stack(columns, 1)
