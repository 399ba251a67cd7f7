"""Why a run has stalled, from the loss and its slope on both sides of the best point.

The gap between the two slopes shrinks with the distance if the loss is smooth, and stays the same
at a kink. The gap between values and slopes stays the same if the gradient is wrong, and grows at
shorter distances if the values are noisy.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

from ..evaluation.rounding import EPS32
from ..formulas import MARGIN
from ..record import Record
from ..run import Run
from ..vectors.space import along
from .check import FAR_MORE

Cause = Literal["kink", "gradient", "noise", "rounding"] | None

_DISTANCES = (2 / 3, 1 / 2, 1 / 3)
"""The samples' distances from the best point: these powers of eps, times the parameters' size."""


@dataclass(eq=False)
class Diagnosis(Record):
    """For each point so far: the rise to it, and the slopes at both ends times its distance."""

    samples: list[list[float]] = field(default_factory=list)

    def cause(self, run: Run, resolution: float) -> tuple[Cause, float]:
        """The cause, and the error of the values. Changes below `resolution` show nothing."""
        best, rounding = run.best, run.rounding
        shares = [rounding.eps**power for power in _DISTANCES]
        # With 16 bits the three distances are almost the same, and tell nothing.
        if run.oracle.closure_moves or not best.grad_norm or rounding.eps > EPS32:
            return "gradient" if run.oracle.closure_moves else None, 0.0
        length = max(run.first_step(None) * best.grad_norm, best.extent)
        length = min(length, run.oracle.max_step / 2 / shares[-1])
        direction = best.projected / -best.grad_norm * length
        direction = run.bounds.with_room(best.x, direction, shares[-1])
        for t in [t for share in shares for t in (share, -share)][len(self.samples) :]:
            step = run.oracle.probe(along(best.x, direction, t), best)
            self.samples.append([step.end.f - best.f, step.start_slope, step.end_slope])

        jumps, errors, visible = [], [], MARGIN * resolution * rounding.loss_eps / rounding.fine_eps
        # A gap or a rise above all that the loss has been shows that a probe has left some entry's
        # scale. That is no noise.
        too_far = FAR_MORE * max(abs(best.f), abs(rounding.start_loss), visible)
        # The loss may be near 0 by cancellation. Its curvature still shows the size of its terms.
        terms = max(abs(best.f), (self.samples[-2][2] + self.samples[-1][2]) / shares[-1] ** 2)
        # To the check, a kink is a huge curvature, whose rounding would hide the kink itself.
        least_jump = visible * min(rounding.resolution(best, terms) / (resolution or 1.0), 1.0)
        pairs = list(zip(self.samples[::2], self.samples[1::2], strict=True))
        for ahead, behind in pairs:
            jump, bulge = ahead[2] + behind[2], ahead[0] + behind[0]
            jumps.append(jump if max(least_jump, 4 * abs(bulge - jump)) < jump else 0.0)
            error = ahead[0] - behind[0] - (ahead[1] + ahead[2] - behind[1] - behind[2]) / 2
            from_bends = (abs(ahead[2]) + abs(behind[2])) / FAR_MORE
            errors.append(error if visible + from_bends < abs(error) < too_far else 0.0)
        near = zip(errors[:2], self.samples[::2], strict=False)
        noise = max(abs(error) * (abs(ahead[0]) < too_far) for error, ahead in near)
        if _is_steady(jumps, shares):
            return "kink", noise
        faint = noise <= rounding.worst_value_noise(terms)
        # Values that cancellation has cut to a few digits do not move at all on short steps.
        # An error below the bends themselves may be their own, as where a probe meets a wall.
        bends = [sum(abs(end - start) for _, start, end in pair) for pair in pairs]
        moving = [
            error * (ahead[0] != 0 and 2 * abs(error) > bend)
            for error, (ahead, _), bend in zip(errors, pairs, bends, strict=True)
        ]
        # Coarse kernels give a wrong slope too, but one that fades with the distance.
        slopes = [abs(error) / share / length for error, share in zip(errors, shares, strict=True)]
        slope_error = min(slopes) * (max(slopes) < 2 * min(slopes))
        from_kernels = faint and max(best.grad_norm, slope_error) <= rounding.worst_grad_noise(0.0)
        # An error that the values are too small to hold must be one of the slopes.
        rises = [abs(ahead[0]) + abs(behind[0]) for ahead, behind in pairs]
        overstated = all(0 < FAR_MORE * rises[i] < abs(errors[i]) for i in (0, 1))
        if rounding.constant or ((overstated or _is_steady(moving, shares)) and not from_kernels):
            return "gradient", noise
        return None if not noise else "rounding" if faint else "noise", noise


def _is_steady(changes: list[float], distances: list[float]) -> bool:
    """Whether, as slopes, they are about the same at two distances in a row."""
    slopes = [change / distance for change, distance in zip(changes, distances, strict=True)]
    return any(abs(near - far) < abs(near + far) / 3 for near, far in pairwise(slopes))
