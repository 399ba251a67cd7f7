"""The line search on the loss plus the priced violations, and what its result teaches.

Reference:
    Powell, "A fast algorithm for nonlinearly constrained optimization calculations", 1978.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from ...core.formulas import MARGIN
from ...core.record import Record
from .assessment import Assessment
from .proposal import MOST_LIMIT, STEERING, Proposal, Scaled
from .rows import chosen, dot, index_of, largest, taken, turned
from .state import AT_FIRST_UNKNOWN, FIRST_LIMIT, FIRST_RADIUS, Course, Expansion

_ARMIJO, _GOOD = 0.1, 0.4
"""The share of the first-order fall that a step must achieve, and that which widens the radius."""

_MOST_TRIALS = 12

_FAIR, _CONTRACTION = 0.05, 0.25
"""A whole step that raises the merit is taken all the same, if the Lagrangian has gained the first
share of its promise, and a correction of the second share of the step would meet the constraints
again. Without this, a trajectory takes three times the steps."""

_TAME, _WILD_SHRINK = 0.5, 0.2
"""A step that adds violation is refused if its correction is longer than the first share of it,
whatever the merit says. The next trial then has at most the second share of its length."""

_BOLD = 6
"""Steps that raise the merit end after so many idle steps, since they might go round in circles."""

_SHRINK = (0.1, 0.5)
"""The least and the most of its length that a refused step keeps."""

_RADIUS_GROWTH, _MOST_RADIUS = 3.0, 10.0
"""After a whole step, the radius is at least the first number times its length."""

_BEYOND = 2.0
"""A step that has needed more room is first tried at this many times the radius."""

_LEAST_PRICE = 0.01
"""A violation costs at least this, in the units of `Course.limit`."""

_CREEP = 1e-3
"""A step shorter than this share of the sizes is no progress, unless the next one promises less."""

_SCALE_DECAY = 0.5
"""`Course.scale` keeps this share in a step, since the gradient may be on its way to 0."""

_FLAT, _PATIENCE = 0.1, 20
"""A constraint is flat if its slope at a step's end is this share of its mean slope along the step.
A step that ends so is taken back, unless the last `_PATIENCE` steps have all been idle."""

_JUMP = (0.01, 0.2)
"""A random move is these shares of the entries' sizes: from a saddle, and from a conflict."""


@dataclass(eq=False)
class Arc(Record):
    """Trials at x + t·(target − x) + t²·bend, where `bend` follows the constraints' curvature.

    Attributes:
        weights, slope: The prices of the violations, and the merit's derivative along the step.
        noise: The merit's rounding error.
        trials: Those that have been refused.
    """

    t: Tensor
    bend: Tensor
    weights: Tensor
    slope: Tensor
    noise: Tensor
    trials: Tensor
    is_bold: Tensor
    is_taken: Tensor
    is_good: Tensor

    @classmethod
    def start(cls, course: Course, model: Scaled, step: Proposal, found: Assessment) -> Arc:
        """With prices high enough for the step to lead downhill. It begins within the radius."""
        at = model.at
        size, units = step.multipliers.abs(), course.scale[:, None] / model.changes
        kept = ((course.weights + size) / 2).minimum(
            MARGIN * largest(size / units)[:, None] * units
        )
        weights = (2 * size).maximum(kept).maximum(_LEAST_PRICE * units)
        gains, own = at.violations() - step.violations, dot(at.g, step.target - at.x)
        lack = (2 * own - dot(weights, gains)) / dot(units, gains.clamp(min=0))
        weights = (weights + lack.nan_to_num_(0.0, 0.0).clamp(min=0)[:, None] * units).fmin(
            step.most
        )
        blur = (model.quadratic.blur / model.rows).where(at.equalities | step.solution.held, 0.0)
        zero, noise = torch.zeros_like(own), found.noise + dot(weights, blur)
        slope, is_bold = own - dot(weights, gains), course.idle < _BOLD
        t = (_BEYOND * course.radius / _length(course, at, step)).nan_to_num_(1.0).clamp(max=1)
        return cls(t, 0 * at.x, weights, slope, noise, zero, is_bold, zero > 0, zero > 0)

    @property
    def is_open(self) -> Tensor:
        """The rows that need another trial. One within rounding gets the whole step alone."""
        is_visible = (self.trials == 0) | (-self.t * self.slope > self.noise)
        goes_down = self.slope <= self.noise
        return ~self.is_taken & (self.trials < _MOST_TRIALS) & is_visible & goes_down

    def point(self, at: Expansion, step: Proposal) -> Tensor:
        """The next trial, or the one that has been taken."""
        t = self.t[:, None]
        return (at.x.lerp(step.target, t) + t * t * self.bend).clamp(at.lower, at.upper)

    def after(self, model: Scaled, step: Proposal, f: Tensor, c: Tensor) -> Arc:
        """Given the loss and the constraints at `point`. Either may not be finite."""
        at = model.at
        added = at.violations(c) - at.violations()
        rise = f - at.f + dot(self.weights, added)
        rise = rise.where(rise.isfinite() & c.isfinite().all(1), math.inf)
        is_taken = rise <= _ARMIJO * self.t * self.slope + self.noise
        has_spoiled = model.total(added) > at.eps**0.5
        is_good = rise <= _GOOD * self.t * self.slope + self.noise
        if (is_taken & ~has_spoiled).all():
            return replace(self, is_taken=is_taken, is_good=is_good)
        share = -self.t * self.slope / (2 * (rise - self.t * self.slope))
        t, rest = self.t * share.nan_to_num_(0.0).abs().clamp(*_SHRINK), 1 - self.t[:, None]
        index = index_of(rise.isfinite() & (has_spoiled | ~is_taken))
        more = torch.zeros_like(self.bend)
        if len(index):
            errors = (c - rest * at.c)[index]
            more[index] = taken(model, index).corrected(taken(step, index), errors)
        whole = self.t * ((step.target - at.x) * model.columns).norm(dim=1)
        contraction = (more * model.columns).norm(dim=1) / whole
        is_wild = has_spoiled & ~(contraction < _TAME)
        is_taken, t = is_taken & ~is_wild, t.where(~is_wild, t.minimum(_WILD_SHRINK * self.t))
        bend = chosen(contraction < 1, self.bend + more / self.t[:, None].square(), self.bend)
        # The Lagrangian shows what the merit would be once the constraints are met again.
        held = step.solution.held
        hoped = rise - dot(held * step.multipliers, c) - dot(held * self.weights, c.abs())
        is_curved = (self.t == 1) & (contraction > 0) & (hoped < _FAIR * self.slope)
        is_taken |= is_curved & (contraction < _CONTRACTION) & self.is_bold
        t = t.where(~(is_curved & (contraction < _TAME) & (self.trials == 0)), 1.0)
        refused = replace(self, t=t, bend=bend, trials=self.trials + 1)
        is_good |= is_curved & (contraction < _CONTRACTION) & (hoped < _GOOD * self.slope)
        return chosen(is_taken, replace(self, is_taken=is_taken, is_good=is_good), refused)


Arc.ON_HOST = tuple(own.name for own in fields(Arc))


def advanced(course: Course, model: Scaled, step: Proposal, found: Assessment, arc: Arc) -> Course:
    """After the search has ended, with a step or without."""
    at = model.at
    is_taken, x = arc.is_taken, chosen(arc.is_taken, arc.point(at, step), at.x)
    length = arc.t * _length(course, at, step)
    grown = course.radius.maximum(_RADIUS_GROWTH * length).clamp(max=_MOST_RADIUS)
    cut = (length * (1 + arc.is_good)).maximum(course.radius / MARGIN**2).minimum(course.radius)
    is_noise = ~is_taken & (arc.slope.abs() <= found.most_noise) & (course.noise == 0)
    is_whole = ((arc.t == 1) | (arc.trials == 0)) & (arc.is_good | (4 * length < course.radius))
    kept = course.radius.where(is_noise, course.radius / MARGIN)

    # The limit rises while it is the loss that holds the violation where it is.
    is_held_back = ~step.is_cut & (-arc.slope < dot(step.most, at.violations()) / STEERING)
    limit = step.limit.where(~is_held_back, STEERING * step.limit)
    is_newton = is_taken & (arc.t == 1) & ~step.is_cut & (step.solution.damping == 0)
    multipliers = model.estimate(step, is_newton)
    needed = largest(multipliers.abs() * model.changes) / course.scale
    limit = limit.where(step.is_elastic, (MARGIN * needed).maximum(course.limit / MARGIN))

    is_closer = found.excess.clamp(min=1) < 0.9 * course.least_excess
    is_lower, has_less = at.f < course.lowest - found.noise, found.left < course.least_left / 2
    slopes = largest(at.g.abs() * course.sizes)
    return replace(
        course,
        multipliers=chosen(multipliers.isfinite().all(1), multipliers, course.multipliers),
        sizes=course.sizes.maximum(x.abs()),
        reach=course.reach.maximum(x.abs()),
        scale=slopes.maximum(_SCALE_DECAY * course.scale).where(slopes > 0, course.scale),
        radius=grown.where(is_whole, cut).where(is_taken, kept),
        limit=limit.clamp(FIRST_LIMIT, MOST_LIMIT),
        weights=arc.weights,
        damping=step.solution.damping,
        left=found.left,
        excess=found.excess,
        noise=(MARGIN * arc.slope.abs()).where(is_noise, course.noise),
        lowest=at.f.where(is_closer | is_lower, course.lowest),
        least_excess=found.excess.clamp(min=1).where(is_closer, course.least_excess),
        least_left=found.left.where(has_less, course.least_left),
        idle=(course.idle + 1) * ~(is_closer | (is_lower & (length > _CREEP)) | has_less),
        failures=(course.failures + 1) * ~(is_taken | is_noise),
    )


def is_stranded(course: Course, at: Expansion, ahead: Expansion) -> Tensor:
    """Whether a step has gone on to where a constraint is violated, and too flat to lead back."""
    rises = ahead.violations() - at.violations()
    slopes = ahead.matrices.power(1).times((ahead.x - at.x).abs())
    is_real = rises > at.eps**0.25 * (at.c.abs() + at.matrices.power(1).times(at.x.abs()))
    return (is_real & (slopes < _FLAT * rises)).any(1) & (course.idle < _PATIENCE)


def retreated(course: Course, at: Expansion, ahead: Expansion) -> Course:
    """The course at `at`, after the step to `ahead` has been taken back."""
    length = largest((ahead.x - at.x).abs() / course.sizes)
    return replace(
        course, radius=length.minimum(course.radius) / _RADIUS_GROWTH, idle=course.idle + 1
    )


def jumped(course: Course, at: Expansion, random: Tensor) -> tuple[Course, Tensor]:
    """A point nearby, from `random` normal numbers, and the course from there."""
    is_far = course.excess > 1
    move = random * course.sizes * chosen(is_far, 0 * at.x + _JUMP[1], _JUMP[0])
    x = (at.x + turned(move, at.x, at.lower, at.upper)).clamp(at.lower, at.upper)
    unknown, zero = torch.full_like(at.f, math.inf), torch.zeros_like(at.f)
    return replace(
        course,
        **dict.fromkeys(AT_FIRST_UNKNOWN, unknown),
        multipliers=chosen(is_far, 0 * course.multipliers, course.multipliers),
        weights=0 * course.weights,
        radius=zero + FIRST_RADIUS,
        limit=zero + FIRST_LIMIT,
        idle=zero,
        failures=zero,
        jumps=course.jumps + 1 + is_far,
    ), x


def _length(course: Course, at: Expansion, step: Proposal) -> Tensor:
    return largest((step.target - at.x).abs() / course.sizes)
