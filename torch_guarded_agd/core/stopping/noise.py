"""Measuring the rounding error of the gradient, which the dtype alone does not tell."""

from __future__ import annotations

import math

import torch

from ..run import Run
from ..vectors.space import along

_STALE = 10
"""A measurement holds until ‖x‖ has changed by this factor."""


def measure(run: Run) -> None:
    """Measure `grad_noise` and `sensitivity` at the best point, in three calls.

    Each coordinate moves by multiples of eps^(1/3) of itself. That is far enough to change how
    TF32 rounds it, and near enough that a third difference of gradients holds only noise.
    """
    rounding, point = run.rounding, run.best
    if rounding.measured_iteration == run.iterations:
        return
    h = rounding.eps ** (1 / 3)
    direction = torch.copysign(point.x, point.g)
    behind = run.oracle.probe(along(point.x, direction, -h), point)
    ahead = run.oracle.probe(along(point.x, direction, h), point)
    beyond = run.oracle.probe(along(point.x, direction, 2 * h), ahead.end)

    rounding.grad_noise, rounding.sensitivity, rounding.badly_scaled = 0.0, 0.0, False
    if behind.end.ok and ahead.end.ok and beyond.end.ok:
        third = (beyond.end.g - behind.end.g).sub_(ahead.end.g - point.g, alpha=3)
        rounding.grad_noise = run.space.norm(third) / math.sqrt(20)  # 1 + 9 + 9 + 1
        # The least of the three, so that a kink in one stretch does not pass for curvature.
        rounding.sensitivity = min(s.grad_change for s in (behind, ahead, beyond)) / h
        energy = max(abs(ahead.bend) / (h * h), abs(point.f), rounding.start_loss - point.f)
        rounding.badly_scaled = ahead.start_slope / h > h * h * energy
    rounding.measured_norm, rounding.measured_iteration = point.norm, run.iterations


def gradient_noise(run: Run) -> float:
    """The error of gradients near the best point, measured again only if it has moved far."""
    rounding, norm = run.rounding, run.best.norm
    if not rounding.measured_norm / _STALE <= norm <= rounding.measured_norm * _STALE:
        measure(run)
    return max(rounding.grad_noise, rounding.grad_jitter, rounding.eps * rounding.sensitivity)
