"""Whether the loss's values have the curvature that its gradients show.

The errors come from derivatives alone. A partly detached parameter, or a wrong custom backward,
can leave the fit where it belongs and still give false errors.
"""

from __future__ import annotations

import math

from torch import Tensor

from ..core.run import Run
from ..core.vectors.space import along

_STEPS = (0.3, 0.03)
"""The lengths of the two looks, in standard errors."""

_AGREEMENT, _SAME = 0.01, 0.25
"""Values and gradients disagree if their curvatures differ by the first share. That counts only if
the shorter look finds the same gap, to within the second share of it. Noise, a kink or a higher
power of the step gives another gap there."""


def values_disagree(run: Run, lengths: Tensor, unit: float) -> bool:
    """Along one random direction. `lengths` are the roots of the Hessian's diagonal.

    `unit` is the change of the loss that belongs to one standard error, times 2.
    """
    x, count = run.best.x, int(lengths.count_nonzero())
    if not (count and 0 < unit < math.inf):
        return False
    errors = (math.sqrt(unit / count) / lengths).nan_to_num_(0.0, 0.0)
    # An entry that the loss hardly depends on has a huge error, and must not be sent that far.
    direction = run.gaussian(0).sign() * errors.to(x.dtype).to(x.device).minimum(x.abs())
    direction = run.bounds.with_room(x, direction, _STEPS[0])
    # The gap is held against the diagonal, since the direction itself may be flat.
    diagonal = (lengths * direction.cpu()).nan_to_num_().square().sum().item()
    if abs(gap := _gap(run, direction, _STEPS[0])) <= _AGREEMENT * diagonal:
        return False
    return abs(_gap(run, direction, _STEPS[1]) / gap - 1) < _SAME


def _gap(run: Run, direction: Tensor, h: float) -> float:
    """The values' curvature less the gradients', over steps of `h`; 0 if that cannot be told."""
    best = run.best
    ends = [run.oracle.probe(along(best.x, direction, t), best) for t in (h, -h)]
    if not all(step.end.ok for step in ends):
        return 0.0
    gap = sum(step.end.f - best.f - step.start_slope - step.bend / 2 for step in ends)
    return gap / h**2 if abs(gap) > run.rounding.allowance(best) else 0.0
