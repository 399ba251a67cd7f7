"""The tests that a point must pass to have a gradient, each with what it says if it fails."""

from __future__ import annotations

import enum
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.sqp.rows import dot, largest
from ..core import formulas
from ..core.formulas import MARGIN
from .system import Equations, Errors

_NEAR, _ROUGHLY, _LITTLE = 1e-5, 1e-3, 1e-4
"""A point is near enough if Newton's step is at most `_NEAR` of each entry's size. The step may be
`_ROUGHLY` of the typical size, if it would gain less than `_LITTLE` of the loss."""

ROUNDING = 100
"""A value counts as 0 up to so many times its rounding error. A gradient that passes the tests then
has two correct digits."""


class Doubt(enum.IntEnum):
    """Why a point has no gradient."""

    NONE = 0
    NOT_FINITE = enum.auto()
    CUSTOM = enum.auto()
    ROUGH = enum.auto()
    FAR = enum.auto()
    DEPENDENT = enum.auto()
    LEVEL = enum.auto()
    SADDLE = enum.auto()
    KINK = enum.auto()

    def message(self, culprits: str = "") -> str:
        """The error's text. `culprits` names the entries and constraints that are at fault."""
        return _MESSAGES[self].format(culprits and f" (see {culprits})")


_MESSAGES = {
    Doubt.NOT_FINITE: (
        "The loss, a constraint or one of their first two derivatives is not finite{}. Replace "
        "masked NaN data by numbers. Keep log, sqrt, norm and the base of a power away from 0."
    ),
    Doubt.CUSTOM: (
        "A custom autograd.Function has no right second derivative. Write its backward in torch "
        "operations on its saved inputs, without once_differentiable."
    ),
    Doubt.ROUGH: (
        "The loss is not smooth here, or autograd's second derivative of it is wrong. Look for "
        "abs or norm at 0, also if they are squared, and for .detach(). Write x * x, or "
        "z.real**2 + z.imag**2."
    ),
    Doubt.FAR: (
        "The point is no minimum: it is infeasible, or the loss still falls{}. Run the solve to "
        "its end, with a lower tol or none. Give the same bounds, robust loss and weight decay."
    ),
    Doubt.DEPENDENT: (
        "The gradient is not determined, since the active constraints and bounds are not "
        "independent{}. Leave out those that follow from the others."
    ),
    Doubt.LEVEL: (
        "The gradient is not determined, since the loss is level in some direction{}. Add a "
        "regulariser, hold what is redundant, or use float64."
    ),
    Doubt.SADDLE: (
        "The point is no minimum, since the loss bends down in some direction. Solve again from "
        "another start."
    ),
    Doubt.KINK: (
        "The gradient is not determined, since a bound or an inequality only just holds{}. The "
        "answer has a kink there. Move the bound, or the data, a little."
    ),
}


class Candidate(NamedTuple):
    """`slopes` is the Lagrangian's gradient, and `pulls` sums the sizes of its terms λ∇c."""

    x: Tensor
    f: Tensor
    c: Tensor
    lower: Tensor
    upper: Tensor
    equalities: Tensor
    multipliers: Tensor
    slopes: Tensor
    pulls: Tensor
    eps: float


class Objection(NamedTuple):
    """For each row, a `Doubt`, and masks of the entries and constraints that it is about."""

    doubts: Tensor
    entries: Tensor
    constraints: Tensor


class Examination:
    """Newton's step shows how far off the point is. `sizes` are in the system's units.

    Each test gives a mask of the entries, and one of the constraints, that fail it.
    """

    def __init__(self, system: Equations, point: Candidate) -> None:
        self.system, self.point, (free, active), eps = system, point, system.sets, point.eps
        self.x = x = system.sizes_of(point.x)
        typical = x.norm(dim=1, keepdim=True) / free.sum(1, True).clamp(min=1) ** 0.5
        least = (eps * point.f.abs()[:, None]).sqrt() + eps**2
        self.sizes, self.slopes = x + typical + least, (point.slopes * system.columns).abs()
        self.typical = typical + least

        # On the way to an answer of 0, the entries' sizes say nothing. They count as 1 here.
        self.is_tiny = largest(point.x.abs() * free) <= eps**0.5
        is_fading = self.is_tiny & (largest(self.slopes) > _ROUGHLY * typical[:, 0])
        least = least + (is_fading[:, None] / system.columns).where(free, 0.0)

        # Along a symmetry of the loss, the curvature is about the gradient over the entries' sizes.
        diagonal = ROUNDING * eps + MARGIN * self.slopes / (x + typical / MARGIN + least)
        self.soft = soft = system.softness(Errors(diagonal * free, ROUNDING * eps))
        self.is_level = soft.entries.norm(dim=1) >= 1
        self.is_dependent = (soft.constraints.norm(dim=1) >= 1) | (active.sum(1) > free.sum(1))
        self.is_regular = ~(self.is_level | self.is_dependent | soft.bends_down)
        found = 0 * point.x, 0 * point.c, -point.slopes
        if self.is_regular.any():
            found = system.solve(-point.slopes, -point.c, accuracy=_ROUGHLY)
        self.step, self.price_change, self.reactions = found

    @property
    def at_lower(self) -> Tensor:
        """The entries that their lower bound holds. Of equal bounds, the one that pushes does."""
        point = self.point
        return (point.x <= point.lower) & ~((point.x >= point.upper) & (self.reactions > 0))

    def verdict(self) -> Objection:
        """The first test that a row fails."""
        point, (free, active), soft = self.point, self.system.sets, self.soft
        (pushes, prices, terms), none = self._forces(), (free & ~free, active & ~active)
        is_finite = (point.slopes + terms + point.f[:, None]).isfinite() & ~soft.entries.isnan()
        touches, touched = self._touches()
        level = _prominent(soft.entries) & self.is_level[:, None]
        dependent = _prominent(soft.constraints) & active & self.is_dependent[:, None]
        doubts, (entries, constraints) = torch.zeros_like(point.f, dtype=torch.long), none
        for doubt, own, theirs in (
            (Doubt.NOT_FINITE, ~is_finite, ~point.c.isfinite()),
            (Doubt.FAR, *self._far()),
            (Doubt.DEPENDENT, none[0], dependent),
            (Doubt.LEVEL, level, none[1]),
            (Doubt.SADDLE, free & soft.bends_down[:, None], none[1]),
            (Doubt.FAR, pushes < -1, prices < -1),
            (Doubt.KINK, ~(pushes > 1) | touches, ~(prices > 1) | touched),
        ):
            holds = ((own.any(1) | theirs.any(1)) & (doubts == 0))[:, None]
            doubts = doubts.masked_fill(holds[:, 0], doubt)
            entries, constraints = own.where(holds, entries), theirs.where(holds, constraints)
        return Objection(doubts, entries, constraints)

    def _far(self) -> tuple[Tensor, Tensor]:
        """The entries that are far from a minimum, and the active constraints that are not met.

        A singular system gives no Newton step, so there the gradient decides.
        """
        system, point, x = self.system, self.point, self.x
        shares = system.sizes_of(self.step) / self.sizes
        fall = dot(point.slopes, self.step).abs() + dot(point.multipliers.abs(), point.c.abs())
        near = max(_NEAR, ROUNDING * point.eps) * x
        near = near + max(_NEAR * _ROUGHLY, ROUNDING * point.eps) * self.typical
        is_off = ~(shares * self.sizes <= near)
        is_little = (largest(shares) <= _ROUGHLY) & (fall <= _LITTLE * point.f.abs())
        is_rounding = fall <= MARGIN * formulas.resolution(
            point.eps, point.f, dot(self.sizes, self.sizes * is_off)
        )
        left = largest(system.sizes_of(point.x + self.step))
        is_zero = (self.is_tiny & self.is_regular & (MARGIN * left <= largest(x)))[:, None]
        is_off &= _prominent(shares * is_off) & ~(is_little | is_rounding)[:, None] & ~is_zero
        is_steep = self.slopes > _ROUGHLY * (self.sizes + point.pulls * system.columns)
        is_violated = (point.c * system.rows).abs() > _ROUGHLY * largest(self.sizes)[:, None]
        return is_off.where(self.is_regular[:, None], is_steep), is_violated & ~is_zero

    def _forces(self) -> tuple[Tensor, Tensor, Tensor]:
        """How hard bounds and inequalities push, over what Newton's step or rounding could change.

        The third result sums the terms of each slope.
        """
        system, point, (free, active) = self.system, self.point, self.system.sets
        spans = (self.sizes * system.columns).where(free, point.x.abs())
        terms, rounding = point.pulls + system.model.power(1).bend(spans), ROUNDING * point.eps
        blur = MARGIN * (self.reactions + point.slopes).abs() + rounding * terms
        pushes = self.reactions.where(~self.at_lower, -self.reactions) / blur
        blur = rounding * largest(terms * system.columns)[:, None] * system.rows
        prices = (point.multipliers - self.price_change) / (MARGIN * self.price_change.abs() + blur)
        return (
            pushes.where(~free & (point.lower < point.upper), torch.inf),
            prices.where(active & ~point.equalities, torch.inf),
            terms,
        )

    def _touches(self) -> tuple[Tensor, Tensor]:
        """The bounds and inequalities that are not active, but within reach of Newton's step."""
        point, (free, active) = self.point, self.system.sets
        room = torch.minimum(point.x - point.lower, point.upper - point.x)
        is_near = point.c <= MARGIN * self.system.model.times(self.step).abs()
        return free & (room <= MARGIN * self.step.abs()), ~active & (point.c != 0) & is_near


def _prominent(sizes: Tensor) -> Tensor:
    """A mask of the sizes that are at least a tenth of their row's largest."""
    return ~(MARGIN * sizes < largest(sizes)[:, None])
