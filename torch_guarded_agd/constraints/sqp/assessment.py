"""Whether a point is the answer, by the step that is proposed there."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core import formulas
from ...core.formulas import MARGIN, ULPS
from .inward import level_bounds
from .proposal import Proposal, Scaled
from .rows import dot, largest, turned
from .state import Course, Expansion

_POLISHED = 1e-3
"""A fall within rounding gets one more step for its digits, unless it is below this share of it."""

_MOST_IDLE = 40
"""The steps have failed after so many in a row that improve none of a `Course`'s best values."""

MOST_JUMPS = 2
"""A saddle is left by a random move at most so often. A move from a conflict counts twice."""

_AGREEMENT = 1e-3
"""The share of the gradient's terms by which values may disagree with it."""

STRETCH = 1 / 6
"""If the values disagree with the gradient, the check is repeated with a step that is eps^−STRETCH
times as long. That tells noise from a wrong gradient."""

_SURE_LIMIT = 1e8
"""With multipliers this large, the loss is no longer what keeps a constraint from being met."""


class Finding(enum.IntEnum):
    """What to do at a point."""

    STEP = 0
    JUMP = enum.auto()
    INWARD = enum.auto()
    WITHIN_TOL = enum.auto()
    MINIMUM = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    STUCK = enum.auto()


class Assessment(NamedTuple):
    """For each row.

    Attributes:
        left: What the step would gain, by the Lagrangian and by the constraints.
        noise: The change of the loss that rounding explains.
        most_noise: The most that cancellation inside the user's function is believed to add.
        excess: The largest violation, over what `tolerance` allows.
    """

    findings: Tensor
    left: Tensor
    noise: Tensor
    most_noise: Tensor
    excess: Tensor


def tolerance(eps: float) -> tuple[float, float]:
    """A constraint is met if it would be once each entry had moved by a small share of its size.

    The second number is a share of the largest size that it has had, for entries that end near 0.
    """
    return max(eps ** (2 / 3), 1e-10), 16 * eps


def assess(
    course: Course, model: Scaled, step: Proposal, tol: float | None, bends_down: Tensor | bool
) -> Assessment:
    """`bends_down` is for a caller that knows of a saddle which H does not show."""
    at, multipliers = model.at, step.multipliers
    eps, x, plain = at.eps, at.x.abs(), at.matrices.power(1)
    (share, floor), reach = tolerance(eps), _present_reach(course, model)
    violations, size = at.violations(), x.maximum(eps**0.5 * reach)
    gaps = at.c.abs().where(multipliers != 0, violations)  # A priced constraint must be active.
    allowed = plain.times(share * x + floor * reach.maximum(course.reach))
    excess, gap = (largest((own / allowed).nan_to_num_(0.0)) for own in (violations, gaps))
    is_exact = (violations <= ULPS * eps * plain.times(size)).all(1)
    is_feasible = is_exact | ((excess <= 1) & (excess >= 0.9 * course.excess))

    slopes = at.slopes(multipliers)
    left = dot(at.gradient(multipliers), step.target - at.x).abs() + dot(multipliers.abs(), gaps)
    # The rounding of an entry that has no part in the step must not hide what the others can gain.
    moves, held = (step.target - at.x).abs(), plain.transposed_times(multipliers.abs())
    size = size * (moves + plain.bend(moves) + held > 0)
    pulls, swings = at.g.abs() + held, plain.bend(size)
    terms, stiffness, fallen = dot(pulls, size), dot(swings, size), (course.first_f - at.f).abs()
    least = formulas.floor(eps, stiffness + eps**2 * fallen)
    noise = formulas.resolution(eps, at.f, stiffness) + ULPS * eps * terms + least + course.noise
    most_noise = eps**0.75 * (at.f.abs() + terms + stiffness.minimum(fallen))
    is_level = left <= least + noise * (course.left <= noise).to(noise).clamp(min=_POLISHED)
    # At a degenerate minimum the steps creep on, long after the gradient has become negligible.
    is_faint = (slopes.abs() <= share * (pulls + swings)).all(1)
    is_level |= is_faint & (left <= eps * stiffness.minimum(fallen)) & (MARGIN * left > course.left)
    is_level &= course.left < math.inf  # Before the first step, H lacks the multipliers.
    is_level &= ~at.is_rough & (course.failures == 0) & ~(step.is_cut & (course.radius < 1))

    # No move within the entries' sizes removes much of the violation, to first order.
    pull = at.matrices.transposed_times(multipliers)
    room = (at.upper - at.x).where(pull > 0, at.x - at.lower).minimum(course.sizes)
    is_blocked = dot(pull.abs(), room) < eps ** (1 / 3) * dot(multipliers.abs(), violations)
    is_clear = (violations > eps**0.5 * plain.times(x) + allowed).any(1)
    is_infeasible = is_blocked & is_clear & ~step.is_cut & (step.limit >= _SURE_LIMIT)

    is_minimum = is_level & is_feasible & ~step.is_elastic
    is_saddle = is_minimum & bends_down
    if is_minimum.any():
        is_saddle |= is_minimum & _bends_down(model, step)
    is_stuck = (course.failures > 2) | (course.idle > _MOST_IDLE) | ~left.isfinite()
    may_jump = (course.jumps < MOST_JUMPS) & (is_saddle | is_infeasible | (is_stuck & at.is_rough))
    is_out = formulas.is_out_of_range(
        eps, at.f, course.first_f, at.x.norm(dim=1), course.first_size
    )
    meets_tol = (slopes.norm(dim=1) <= (tol or -1.0)) & (gap <= 1)

    findings = torch.zeros_like(at.f, dtype=torch.long)
    for finding, holds in (  # A later one overrules an earlier one.
        (Finding.STUCK, is_stuck | is_out),
        (Finding.UNBOUNDED, is_out & (excess <= 1)),
        (Finding.INFEASIBLE, is_infeasible & ~at.is_rough),
        (Finding.MINIMUM, is_minimum),
        (Finding.JUMP, may_jump),
        (Finding.WITHIN_TOL, meets_tol & ~at.is_rough),
    ):
        findings = findings.masked_fill(holds, finding)
    return Assessment(findings, left, noise, most_noise, excess)


def _bends_down(model: Scaled, step: Proposal) -> Tensor:
    """Whether H does, along the active constraints. An entry on a level bound counts as free."""
    q, solution, least = model.quadratic, step.solution, model.at.eps ** (1 / 3)
    is_level = level_bounds(model.at, step.multipliers)
    if not is_level.any():
        return solution.damping > least
    free = solution.free | is_level
    factor = q.matrices.system(q.weights(solution.held, free), free)
    return (solution.damping > least) | ~factor(torch.full_like(q.g, least))[1]


def _present_reach(course: Course, model: Scaled) -> Tensor:
    """The size that stands in for an entry near 0. It is no more than the other entries have now.

    A start that was far away, or a wild guess at the sizes, must not excuse anything here.
    """
    eps, columns = model.at.eps, model.columns
    others = largest(model.at.x.abs() * columns)[:, None] / columns
    known = course.reach.maximum(eps**0.5 * course.sizes)
    return known.minimum(others).maximum(eps * course.reach)


def conflicts(model: Scaled, step: Proposal) -> Tensor:
    """A mask of the constraints whose pulls cancel at an infeasible point."""
    shares = step.multipliers.abs() * model.changes
    return shares > model.at.eps ** (1 / 3) * largest(shares)[:, None]


def inward_step(course: Course, at: Expansion, directions: Tensor) -> Tensor:
    """A short step for `agrees`. An entry on a bound moves inwards."""
    step = directions * course.probed_sizes(at.x) * at.eps**0.5
    return turned(step, at.x, at.lower, at.upper)


def agrees(
    at: Expansion,
    multipliers: Tensor,
    found: Assessment,
    s: Tensor,
    y: Tensor,
    f: Tensor,
    c: Tensor,
) -> Tensor:
    """Whether the values f and c after a short step s confirm the Lagrangian's gradient.

    That gradient has changed by y. A detached term, or a wrong custom function, fails here.
    """
    plain, slopes = at.matrices.power(1), at.gradient(multipliers)
    error = f - at.f - dot(multipliers, c - at.c) - dot(slopes + y / 2, s)
    terms = dot(at.g.abs() + plain.transposed_times(multipliers.abs()), s.abs())
    allowed = MARGIN * (found.noise + dot(y.abs(), s.abs())) + _AGREEMENT * terms + found.most_noise
    return error.abs() <= allowed
