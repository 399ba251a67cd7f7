"""The check before a row ends: its Hessian by differences, at one call for each unknown.

If Newton's step would gain no more than rounding, the row has converged. Otherwise it goes on with
that Hessian, until a few checks in a row have gained nothing.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..constraints.sqp.rows import dot
from ..core import formulas
from ..core.formulas import MARGIN
from ..core.vectors.box import Box
from . import algebra
from .algebra import diagonal, masked, reciprocal
from .pool import Rows, Solver
from .report import Reason

_LOOKS = 3
"""A row ends after so many checks with no progress between them."""

_FAINT = 1e-4
"""A probe is too short if its curvature is below this share of the loss's rounding, and its slope
is lost in that rounding too."""

_LONGER, _TRIES = 100.0, 15
"""Such a probe is made 100 times longer, at most 15 times over."""

_HIDDEN = 100.0
"""A curvature that is lost in the Hessian's errors is taken to be this many times below them."""

_TRUSTED = 30.0
"""The length that H gives an entry is taken to be right within this factor."""

_SHIFT_GROWTH = 10
"""The factor by which the shift of a Hessian grows, until the sum is positive definite."""

Gradient = Callable[[Tensor, Tensor], Tensor]
"""Gives the gradients of the rows with these indices, at these points."""


@dataclass
class Searches(Rows):
    """Rows with a quasi-Newton estimate.

    Attributes:
        H: The estimate of the inverse Hessian.
        v, t: The next trial is x + t·v.
        first_x, first_f: At the start.
        mark: The loss at the last check.
        age, idle: The calls since then, and since one showed progress.
        looks: The checks since one showed progress.
        noise: The largest error that the loss has shown since the last check.
        scaled: Whether a step has given H its scale.
    """

    H: Tensor
    v: Tensor
    t: Tensor
    first_x: Tensor
    first_f: Tensor
    mark: Tensor
    age: Tensor
    idle: Tensor
    looks: Tensor
    noise: Tensor
    scaled: Tensor

    def lengths(self) -> Tensor:
        """|x|. Floats are dense at 0, so an entry never counts as much less than at first."""
        return self.x.abs().maximum(self.first_x.abs() * torch.finfo(self.x.dtype).eps ** 0.5)


def checked(
    solver: Solver[Searches], rows: Searches, gradient: Gradient, most: Tensor, deadline: float
) -> Searches:
    """The rows after their check. No row's count of calls goes beyond its entry in `most`."""
    x, eps, problem = rows.x, solver.eps, solver.problem
    sizes, H, calls = _sizes(rows, eps), torch.zeros_like(rows.H), rows.calls.clone()
    is_cut_short = calls + x.shape[1] > most
    for column in range(x.shape[1]):
        if time.monotonic() > deadline:
            return rows.but(calls=calls, reason=torch.full_like(rows.reason, Reason.TIME))
        wanted = ~is_cut_short
        for _ in range(1 + _TRIES):
            is_cut_short |= wanted & (calls >= most)
            if not len(own := (wanted & ~is_cut_short).nonzero()[:, 0]):
                break
            index, at, g = rows.index[own], x[own], rows.g[own]
            step, box = torch.zeros_like(at), problem.box(index)
            step[:, column] = sizes[own, column] * eps**0.5
            if isinstance(box, Box):
                step = step.where(box.upper - at >= (at - box.lower).minimum(step), -step)
            probe = box.project(at + step)
            s, y = (probe - at)[:, column], gradient(index, probe) - g
            H[own, column], calls[own] = (y / s[:, None]).nan_to_num_(0.0, 0.0, 0.0), calls[own] + 1
            # A probe that is too short for its entry's unit measures only noise, and is made again.
            slope = s * g[:, column]
            shown = ((s * y[:, column]).abs() / _FAINT).maximum(slope.abs())
            wanted[own] = (shown < eps * rows.f[own].abs()) & (s != 0) & (g[:, column] != 0)
            sizes[:, column] *= 1 + (_LONGER - 1) * wanted
    rows = rows.but(calls=calls, reason=rows.reason * 0).ended(is_cut_short, Reason.CALLS)
    rows, zeros = _judged(solver, rows, H, sizes), torch.zeros_like(calls)
    t, noise = torch.ones_like(rows.t), torch.zeros_like(rows.t)
    return rows.but(t=t, mark=rows.f, age=zeros, idle=zeros, noise=noise, scaled=zeros == 0)


def _sizes(rows: Searches, eps: float) -> Tensor:
    """For each entry, a length over which the curvature is expected to change."""
    size, scale = rows.x.abs(), (rows.first_f - rows.f + rows.f.abs())[:, None]
    natural, largest = (diagonal(rows.H) * scale).sqrt(), size.maximum(rows.first_x.abs())
    sizes = size.fmin(natural * _TRUSTED).fmax(natural / _TRUSTED)
    sizes = sizes.fmin(largest.where(largest > 0, math.inf)).fmax(size * eps**0.25)
    return sizes.where((sizes > 0) & sizes.isfinite(), 1)


def _judged(solver: Solver[Searches], rows: Searches, hessian: Tensor, sizes: Tensor) -> Searches:
    """The rows with their new H, reason and looks."""
    eps, (free, _) = solver.eps, solver.problem.box(rows.index).standing(rows.x, rows.g)
    g, curvatures = masked(rows.g, free), diagonal(hessian).abs()
    units = reciprocal(curvatures.maximum(rows.g.abs() / sizes).sqrt())
    scale = masked(units, free)
    H, shift, is_saddle = _positive_inverse(hessian * scale[:, None] * scale[:, :, None], eps**0.5)
    step = algebra.times(H, g * scale)
    fall, hidden = dot(g * scale, step) / 2, _HIDDEN * shift * dot(step, step) / 2
    hidden.masked_fill_(is_saddle, math.inf)
    H = H * scale[:, None] * scale[:, :, None]
    diagonal(H).add_((units - scale).square())  # For when an entry leaves its bound.

    # An entry whose gradient is exactly 0 adds no rounding, however large it is.
    felt = curvatures * (g != 0)
    stiffness, of_x = (dot(felt * own, own) for own in (rows.lengths(), rows.x))
    # A loss may be near 0 by cancellation. Its errors still show the size of its terms.
    size = rows.f.abs().maximum((rows.noise / eps).minimum(stiffness))
    rounding = formulas.resolution(eps, rows.f, of_x) + formulas.floor(eps, stiffness)
    rounding += MARGIN * eps * size
    has_moved = ((rows.x - rows.first_x).abs() > eps**0.5 * rows.x.abs()).any(1)
    whole = size + rows.first_f - rows.f
    excused = formulas.most_excused(size, whole).where(has_moved, math.inf)
    rounding = rounding.minimum(excused)
    looks = (rows.looks + 1).masked_fill_(rows.f < rows.mark - rounding, 1)
    # A kink can pass for a very stiff parabola, but its gradient stays large.
    slopes = (g.abs() - MARGIN * eps * curvatures * rows.lengths()).clamp_(min=0)
    from_others = (MARGIN * eps * stiffness).minimum(excused)
    smooth = dot(slopes, rows.lengths()) <= eps**0.25 * whole + from_others
    fall = fall + hidden.masked_fill_(looks >= _LOOKS, 0)  # Steps try for `hidden` until then.
    is_over = (fall <= rounding) & smooth
    # To meet a tol, the gradient may fall further with the new H.
    rows = rows.ended(is_over & (looks > bool(solver.tol)), solver.at_the_answer)
    rows = rows.ended((looks >= _LOOKS) & smooth & (fall <= eps**0.5 * whole), Reason.NOISE)
    return rows.ended(looks >= _LOOKS, Reason.NO_STEP).but(H=H, looks=looks)


def _positive_inverse(A: Tensor, least: float) -> tuple[Tensor, Tensor, Tensor]:
    """The inverse of A + shift·I, the shift that this needs, and a mask of the rows at a saddle."""
    A = A.nan_to_num_(0.0, 0.0, 0.0)
    shift, A = (A - A.mT).abs().amax((1, 2)).clamp_(min=least), (A + A.mT) / 2
    roots, exists = algebra.factor(A, shift)
    errors = shift.clone()
    while len(again := (~exists & shift.isfinite()).nonzero()[:, 0]):
        shift[again] *= _SHIFT_GROWTH
        roots[again], exists[again] = algebra.factor(A[again], shift[again])
    return algebra.inverse(roots), shift, shift > 2 * _SHIFT_GROWTH * errors
