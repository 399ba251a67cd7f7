"""Measuring the rounding error of the gradient, which the dtype alone does not tell."""

from __future__ import annotations

import math

from ..core.run import Run
from ..core.vectors.space import along

_STALE = 10
"""A measurement holds until ‖x‖ has changed by this factor."""


def gradient_noise(run: Run) -> float:
    """The error of gradients near the best point, measured again only if it has moved far."""
    if not run.measured_norm / _STALE <= run.best.norm <= run.measured_norm * _STALE:
        run.grad_noise, run.measured_norm = _measure(run), run.best.norm
    return max(run.grad_noise, run.rounding.grad_jitter)


def _measure(run: Run) -> float:
    """Three calls, in which each coordinate moves by multiples of eps^(1/3) of itself.

    That is far enough to change how TF32 rounds it, and near enough that a third difference of
    gradients holds only noise. The signs are random, so that the loss hardly rises.
    """
    point, eps = run.best, run.rounding.eps
    h, direction = eps ** (1 / 3), point.x.copysign(run.space.gaussian(0, 0, run.reached))
    direction = run.bounds.with_room(point.x, direction, 2 * h)
    behind = run.oracle.probe(along(point.x, direction, -h), point)
    ahead = run.oracle.probe(along(point.x, direction, h), point)
    beyond = run.oracle.probe(along(point.x, direction, 2 * h), ahead.end)
    if not (behind.end.ok and ahead.end.ok and beyond.end.ok):
        return 0.0
    third = (beyond.end.g - behind.end.g).sub_(ahead.end.g - point.g, alpha=3)
    # The least of the three, so that a kink in one stretch does not pass for curvature.
    from_rounding_x = eps / h * min(step.grad_change for step in (behind, ahead, beyond))
    return max(run.space.norm(third) / math.sqrt(20), from_rounding_x)  # 20 = 1 + 9 + 9 + 1
