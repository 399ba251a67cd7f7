"""Whether the way down leads off a bound, although the slope on the bound does not say so.

That slope is false at a kink, and where the true one is infinite, as for p·log p. A slope of 0 may
belong to a maximum. So the Lagrangian's gradient is looked at just inside, and further in.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ...core.formulas import MARGIN, ULPS
from ...core.vectors.box import least_step, steep_step
from .proposal import Proposal, Scaled
from .state import Course, Expansion


class Looks(NamedTuple):
    """Two steps off the bounds. Entries that the active constraints tie to them move too.

    Attributes:
        near, far: The steps. The far one leaves only level bounds. A row of zeros needs no call.
        slopes: The gradient to compare with. For an entry on a bound that is 0.
        blur, rounding: A smaller slope counts as 0, and so does a smaller fall of the loss.
        most: The longest step of each entry.
    """

    near: Tensor
    far: Tensor
    slopes: Tensor
    blur: Tensor
    most: Tensor
    rounding: Tensor

    @classmethod
    def of(cls, course: Course, model: Scaled, step: Proposal, noise: Tensor) -> Looks:
        """At a point where the run would end, and where the loss has this `noise`."""
        at, prices, most = model.at, step.multipliers, course.sizes * model.at.eps**0.25

        def with_ties(move: Tensor) -> Tensor:
            ties = model.corrected(step, at.matrices.times(move)) if move.any() else move
            return move + ties * (~at.is_on_bound & (ties.abs() > at.eps**0.25 * most))

        near = with_ties(_signs(at) * most).sign() * least_step(at.x, at.eps)
        far = with_ties(_signs(at) * most * level_bounds(at, prices))
        slopes, rounding = at.gradient(prices) * ~at.is_on_bound, noise + at.eps * course.scale
        return cls(near, far, slopes, _blur(at, prices), most, rounding[:, None])

    def way(self, at: Expansion, near: Tensor, far: Tensor) -> Tensor:
        """The step of the entries that fall, given the gradients after `near` and after `far`."""
        near, far = near - self.slopes, far - self.slopes
        near = near.where(near.abs() > self.blur, 0.0)
        steep = steep_step(at.x, at.eps, self.near.sign(), near, self.rounding)
        rises = far * self.far + self.blur * self.far.abs()
        falls = (rises < 0) | ((rises.sum(1, keepdim=True) < 0) & (self.far != 0))
        return self.far.where(falls, steep.clamp(-self.most, self.most))


def level_bounds(at: Expansion, multipliers: Tensor) -> Tensor:
    """A mask of the entries that lie on a bound with no slope to hold them there."""
    return (_signs(at) != 0) & (at.gradient(multipliers).abs() <= _blur(at, multipliers))


def needs_look(course: Course, at: Expansion, noise: Tensor) -> Tensor:
    """The rows on a bound whose loss has fallen since the last look.

    The constraints may forbid the way that a look has found. The steps then come back, and end.
    """
    return _signs(at).any(1) & (at.f < course.looked_at - noise)


def after_look(course: Course, at: Expansion, has_moved: bool) -> Course:
    """A run that `has_moved` off its bounds takes a step before it may end."""
    return replace(course, looked_at=at.f, left=course.left + (math.inf if has_moved else 0))


def _signs(at: Expansion) -> Tensor:
    return (at.x <= at.lower).to(at.x) - (at.x >= at.upper).to(at.x)


def _blur(at: Expansion, multipliers: Tensor) -> Tensor:
    """A slope of the Lagrangian counts as 0 below this."""
    plain = at.matrices.power(1)
    terms = at.g.abs() + plain.transposed_times(multipliers.abs())
    return at.eps**0.5 * terms + MARGIN * ULPS * at.eps * plain.bend(at.x.abs())
