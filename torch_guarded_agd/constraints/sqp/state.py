"""What sequential quadratic programming knows of its problems, and keeps from step to step."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.record import Record
from ...core.vectors.box import Box
from ..returned import violations
from .matrices import Matrices
from .rows import dot, largest

FIRST_RADIUS, FIRST_LIMIT = 2.0, 1e4
"""The radius and the limit of a new `Course`."""

AT_FIRST_UNKNOWN = ("left", "excess", "lowest", "least_excess", "least_left", "looked_at")
"""The fields of a `Course` that are infinite at its start, and after a random move."""

_MOST_GUESS = 1e3
"""An entry that does not start at 0 is guessed to move by at most so many times its size."""

_LEAST_SIZE = 0.01
"""An entry is probed as if it were at least this share of its typical size."""

_SWEEPS = 3
"""Entries that start at 0 get their sizes from others that are up to so many constraints away."""


class Expansion(NamedTuple):
    """The loss f and the constraints c at x, with their derivatives, in float64.

    Attributes:
        lower, upper: The bounds; infinite where there is none.
        equalities: A mask of c.
        eps: The rounding of the user's function.
        is_rough: Whether J had entries that were not finite, and are now 0.
    """

    x: Tensor
    f: Tensor
    g: Tensor
    c: Tensor
    matrices: Matrices
    lower: Tensor
    upper: Tensor
    equalities: Tensor
    eps: float
    is_rough: Tensor

    def violations(self, c: Tensor | None = None) -> Tensor:
        """How far each constraint is from being met, for these values or else at x."""
        return violations(self.c if c is None else c, self.equalities)

    @property
    def is_on_bound(self) -> Tensor:
        """A mask of the entries of x."""
        return Box(self.lower, self.upper).on_bound(self.x)

    def gradient(self, multipliers: Tensor) -> Tensor:
        """The Lagrangian's gradient, g − Jᵀλ."""
        return self.g - self.matrices.transposed_times(multipliers)

    def slopes(self, multipliers: Tensor) -> Tensor:
        """That gradient, without the entries that only push against a bound."""
        g = self.gradient(multipliers)
        return g * Box(self.lower, self.upper).free(self.x, g)


@dataclass(eq=False)
class Course(Record):
    """Nothing here depends on the units of the loss, of a constraint or of an entry.

    Attributes:
        sizes, reach: A typical length for each entry, and the largest size that it has had.
        scale: About how much the loss changes over those lengths.
        radius: A step is at most this many `sizes` long in each entry.
        limit: The largest multiplier, in units of `scale` over the constraint's own change.
        weights: The price of each constraint's violation in the line search.
        damping: What H needed in the last step.
        left, excess: The last `Assessment`'s.
        noise: The error that the values have shown, beyond what the dtype explains.
        lowest, least_excess, least_left, idle: The best values so far, and the number of *idle*
            steps since one of them was improved.
        looked_at: The loss at the last look inwards from the bounds.
        failures, jumps: Searches in a row that found no step, and random moves so far.
    """

    multipliers: Tensor
    sizes: Tensor
    reach: Tensor
    first_f: Tensor
    first_size: Tensor
    scale: Tensor
    radius: Tensor
    limit: Tensor
    weights: Tensor
    damping: Tensor
    left: Tensor
    excess: Tensor
    noise: Tensor
    lowest: Tensor
    least_excess: Tensor
    least_left: Tensor
    idle: Tensor
    looked_at: Tensor
    failures: Tensor
    jumps: Tensor

    @classmethod
    def start(cls, at: Expansion, multipliers: Tensor) -> Course:
        """With a guess at the `multipliers`, for which `at` has its Hessian."""
        sizes, zero = _first_sizes(at), torch.zeros_like(at.f)
        scale = largest(at.g.abs() * sizes)
        for other in (largest(at.matrices.power(1).bend(sizes) * sizes), at.f.abs(), 1.0):
            scale = scale.where(scale > 0, other)
        unknown = dict.fromkeys(AT_FIRST_UNKNOWN, math.inf)
        numbers = {"radius": FIRST_RADIUS, "limit": FIRST_LIMIT, **unknown}
        known = {"multipliers": multipliers, "sizes": sizes, "reach": at.x.abs(), "scale": scale}
        known |= {"first_f": at.f, "first_size": at.x.norm(dim=1), "weights": 0 * multipliers}
        rest = {own.name: zero + numbers.get(own.name, 0) for own in fields(cls)}
        return cls(**(rest | known))

    def probed_sizes(self, x: Tensor) -> Tensor:
        """The step of a finite difference is a small share of these."""
        return x.abs().maximum(_LEAST_SIZE * self.sizes)


Course.ON_HOST = tuple(own.name for own in fields(Course))


def _first_sizes(at: Expansion) -> Tensor:
    """How far an entry must move to change a constraint, or a slope, as much as the others do."""
    plain, squares = at.matrices.power(1), at.matrices.power(2)
    sizes, width = at.x.abs(), at.upper - at.lower
    most = width.minimum((_MOST_GUESS * sizes).where(sizes > 0, math.inf))
    for sweep in range(_SWEEPS):
        rows = (1 / (at.c.abs() + plain.times(sizes))).nan_to_num_(0.0, 0.0)
        slopes = (1 / (at.g.abs() + plain.bend(sizes))).nan_to_num_(0.0, 0.0)
        own = (at.g.abs() / largest(at.g.abs() * sizes)[:, None]).nan_to_num_(0.0, 0.0)
        shares = plain.transposed_times(rows) + plain.bend(slopes) + own
        total = squares.transposed_times(rows * rows) + squares.bend(slopes * slopes) + own * own
        found = (shares / total).nan_to_num_(0.0, 0.0).minimum(most)
        sizes = sizes.where(sizes > 0, found) if sweep else sizes.maximum(found)
    felt = at.f.abs() + dot(at.g.abs(), sizes)
    for other in (width, felt[:, None] / at.g.abs()):
        sizes = sizes.where(sizes > 0, other.nan_to_num(0.0, 0.0))
    typical = sizes.where(sizes > 0, math.nan).log().nanmean(1, keepdim=True).exp()
    return sizes.where(sizes > 0, typical.nan_to_num_(1.0))
