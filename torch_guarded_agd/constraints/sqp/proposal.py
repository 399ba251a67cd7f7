"""The step that the quadratic model proposes, in units that the problem itself gives."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.formulas import ULPS
from .interior import solved
from .quadratic import CONVEX, Quadratic, Solution, correction, first_order_multipliers
from .rows import chosen, dot, index_of, merged, taken
from .state import Course, Expansion

_STIFFNESS = 1e8
"""`Quadratic.stiffness`. With more, the factor loses the curvature in its rounding."""

_WIDEST = 100.0
"""`Quadratic.width` is at most this many times that of an entry with no curvature."""

_DRIFT = 0.01
"""The rounding of redundant constraints moves their multipliers by up to this share."""

_LEAST_DAMPING, _DAMPING_DECAY = 1e-7, 4.0
"""A step first tries the last damping over `_DAMPING_DECAY`, and at least `_LEAST_DAMPING`."""

STEERING, MOST_LIMIT = 100.0, 1e12
"""`Course.limit` grows by this factor, up to this number."""

_RAISES = 3
"""It grows at most so often in one step."""

_WIDER, _WIDE_DAMPING = 100.0, 0.01
"""A radius this many times as large is tried, with a damping that keeps the step near the shortest
that meets the constraints."""

_TRUSTED = 1.0
"""The wider radius is not tried once failures have cut the radius to below this."""

_INFLATED = 3.0
"""A step's multipliers are replaced if they are this many times those of the first order. If they
always are, trajectories take an eighth more steps."""

_ENOUGH = 0.3
"""A step that the radius cuts short needs no higher limit if it removes this share of violation."""


class Proposal(NamedTuple):
    """In the user's units, apart from the `solution` of a `Scaled` program.

    Attributes:
        target: The end of the step. An entry that lands on a bound has that very number.
        most: The largest that each multiplier may be, by the `limit`.
        violations: What the linear model leaves of them at the `target`.
        is_cut: Whether the radius has held an entry back.
    """

    solution: Solution
    target: Tensor
    multipliers: Tensor
    limit: Tensor
    most: Tensor
    violations: Tensor
    is_cut: Tensor
    is_elastic: Tensor


class Scaled(NamedTuple):
    """The quadratic model at one point, for a radius and a limit of 1.

    Attributes:
        columns, rows: The program's d over the step, and its c over the user's.
        changes: How much each constraint changes over the entries' `sizes`.
    """

    at: Expansion
    quadratic: Quadratic
    sizes: Tensor
    columns: Tensor
    rows: Tensor
    changes: Tensor

    @classmethod
    def of(cls, course: Course, at: Expansion) -> Scaled:
        """An entry's unit is that of its curvature, or else that of its size."""
        sizes, plain, scale = course.sizes, at.matrices.power(1), course.scale[:, None]
        columns = ((plain.bend(sizes) + scale / sizes) / sizes).sqrt()
        changes = plain.times(sizes) + at.c.abs()
        changes = changes.where(changes > 0, 1.0)
        lengths, root = at.matrices.power(2).times(columns**-2).sqrt(), scale.sqrt()
        rows = (1 / lengths).where(lengths * root > at.eps * changes, root / changes)
        most = scale / changes / rows
        q = Quadratic(
            scaled := at.matrices.scaled(rows, 1 / columns),
            scaled.power(2),
            at.g / columns,
            at.c * rows,
            -most * at.equalities,
            most,
            -sizes * columns,
            sizes * columns,
            torch.full_like(at.f, min(_STIFFNESS, _DRIFT / at.eps)),
            ULPS * at.eps * (at.c.abs() + plain.times(at.x.abs())) * rows,
            2 * (sizes * columns).log().mean(1).exp().minimum(_WIDEST * root[:, 0]),
            (course.damping / _DAMPING_DECAY).clamp(min=_LEAST_DAMPING),
        )
        return cls(at, q, sizes, columns, rows, changes)

    def proposal(self, radius: Tensor, limit: Tensor, guess: Tensor, damping: Tensor) -> Proposal:
        """From a `guess` at the multipliers, and with at least this `damping`."""
        at, q, radii = self.at, self._limited(limit), radius[:, None] * self.sizes
        low, high = (at.lower - at.x).maximum(-radii), (at.upper - at.x).minimum(radii)
        q = q._replace(low=low * self.columns, high=high * self.columns, width=q.width * radius)
        d, y, _, held, _, _ = solution = solved(q, guess / self.rows, damping)
        at_low, at_high = d <= q.low, d >= q.high
        move = d / self.columns
        move = move.where(move.abs() > at.eps / 4 * at.x.abs(), 0.0)  # Else it is rounded away.
        target = at.lower.where(at_low & (low > -radii), at.x + move)
        target = at.upper.where(at_high & (high < radii), target).clamp(at.lower, at.upper)
        violations = at.violations(q.c + q.matrices.times(d)).where(~held, 0.0) / self.rows
        is_cut = ((at_low & (low == -radii)) | (at_high & (high == radii))).any(1)
        is_elastic, most = (y.abs() >= q.most).any(1), q.most * self.rows
        return Proposal(
            solution, target, y * self.rows, limit, most, violations, is_cut, is_elastic
        )

    def estimate(self, step: Proposal, is_newton: Tensor) -> Tensor:
        """The multipliers for the next Hessian.

        Those of a step far from the answer pay for the present Hessian too, so they would feed
        their own growth. An elastic step's have their limit.
        """
        if (is_own := is_newton | step.is_elastic).all():
            return step.multipliers
        index, q = index_of(~is_own), self._limited(step.limit)
        found = first_order_multipliers(taken(q, index), taken(step.solution, index))
        own = step.solution.y[index]
        found = chosen(_INFLATED * found.norm(dim=1) < own.norm(dim=1), found, own)
        return merged(step.multipliers, index, found * self.rows[index])

    def corrected(self, step: Proposal, c: Tensor) -> Tensor:
        """The second-order correction, given the constraints at the step's end."""
        return correction(self.quadratic, step.solution, c * self.rows) / self.columns

    def total(self, violations: Tensor) -> Tensor:
        """Their sum, with each in units of its constraint's `changes`."""
        return dot(violations, 1 / self.changes)

    def _limited(self, limit: Tensor) -> Quadratic:
        q = self.quadratic
        return q._replace(least=q.least * limit[:, None], most=q.most * limit[:, None])


def propose(course: Course, model: Scaled) -> Proposal:
    """Constraints that cannot be met get more room and higher prices, for as long as that helps.

    A step that leaves some unmet puts all of the violation into a few, which is hard to undo.
    """
    at = model.at
    # After a failure the model is made convex, so that its step is sure to lead downhill.
    damping = CONVEX * (course.failures > 0).to(at.f)
    step = model.proposal(course.radius, course.limit, course.multipliers, damping)
    before = model.total(at.violations())

    def retried(rows: Tensor, radius: Tensor, damping: Tensor) -> Proposal:
        """The `step`, with these rows solved again under a higher limit."""
        index, limit = index_of(rows), (STEERING * step.limit).clamp(max=MOST_LIMIT)
        given = [own[index] for own in (radius, limit, course.multipliers, damping)]
        return merged(step, index, taken(model, index).proposal(*given))

    if (is_narrow := step.is_elastic & step.is_cut & (course.radius >= _TRUSTED)).any():
        other = retried(is_narrow, _WIDER * course.radius, damping + _WIDE_DAMPING)
        step = chosen(~other.is_elastic, other, step)
    may_rise = torch.ones_like(at.is_rough)
    for _ in range(_RAISES):
        old = model.total(step.violations)
        may_rise &= step.is_elastic & (step.limit < MOST_LIMIT)
        may_rise &= ~step.is_cut | (old > (1 - _ENOUGH) * before)
        if not may_rise.any():
            break
        other = retried(may_rise, course.radius, damping)
        new = model.total(other.violations)
        may_rise &= old - new > torch.minimum(old, before - old).clamp(min=0) / 2 + at.eps
        step = chosen(may_rise, other, step)
    return step
