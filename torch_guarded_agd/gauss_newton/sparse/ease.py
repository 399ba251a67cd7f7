"""Telling, with no step, whether quasi-Newton steps would solve a large fit at once.

Trying them would do harm: after a few of them, a pose graph takes twice the Gauss-Newton steps.
"""

from __future__ import annotations

from ...core.run import Run
from ..residuals import Residuals
from ..workspace import Workspace
from .slopes import Slopes, Value

_RATE, _STEPS = 0.85, 15
"""A fit is easy if conjugate gradients on JᵀJ keep up this rate for so many steps. That allows a
condition number of about 100. A hard fit mostly falls behind in the first."""


def is_easy(run: Run, residuals: Residuals, workspace: Workspace) -> bool:
    """The right side is random, since a gradient hardly shows the soft directions."""
    slopes = Slopes(run.oracle.flat, workspace, residuals.strong_zeros)
    outputs = [Value.of(part) for part in residuals.parts if part.requires_grad]
    try:
        push = slopes.pusher(outputs, slopes.params)
        direction = left = workspace.take(run.space.gaussian(0, 0, run.reached))
        first = size = left @ left
        for step in range(1, _STEPS + 1):
            image = slopes.pull(outputs, push(direction), slopes.params)
            left = left - size / (direction @ image) * image
            last, size = size, left @ left
            if not size <= first * _RATE ** (2 * step):
                return False
            if size <= first * _RATE ** (2 * _STEPS):
                break
            direction = left + size / last * direction
    except RuntimeError:  # Some operation has no second derivative.
        return False
    return True
