"""The check before a row ends: its Hessian by differences, at one call for each unknown.

If Newton's step would gain no more than rounding, the row has converged. Otherwise it goes on with
that Hessian, until a few checks in a row have gained nothing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.evaluation.rounding import MARGIN
from . import algebra
from .algebra import diagonal, dot, masked, pick, reciprocal
from .pool import Rows, Solver
from .report import Reason

_LOOKS = 3
"""A row ends after so many checks with no progress between them."""

_FAINT = 1e-4
"""A probe is too short if its curvature is below this share of the loss's rounding, and its slope
is lost in that rounding too."""

_LONGER, _TRIES = 100.0, 15
"""It is then lengthened by this factor, at most so often."""

_HIDDEN = 100.0
"""A curvature that is lost in the Hessian's errors is taken to be this much smaller than they."""

_TRUSTED = 30.0
"""The length that H gives an entry is taken to be right within this factor."""


@dataclass
class Searches(Rows):
    """Rows with a quasi-Newton estimate.

    Attributes:
        H: The estimate of the inverse Hessian. During a check it collects the Hessian itself.
        v, t: The next trial is x + t·v.
        first_x, first_f: At the start.
        mark: The loss at the last check.
        age, idle: The calls since then, and since one showed progress.
        looks: The checks since one showed progress.
        column: The entry that the check is moving; −1 if there is no check.
        tries: How often its probe has been lengthened.
        sizes: For each entry, a length over which the check expects the curvature to change.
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
    column: Tensor
    tries: Tensor
    sizes: Tensor
    noise: Tensor
    scaled: Tensor

    def lengths(self) -> Tensor:
        """|x|. Floats are dense at 0, so an entry never counts as much less than at first."""
        return self.x.abs().maximum(self.first_x.abs() * torch.finfo(self.x.dtype).eps ** 0.5)


def aim(solver: Solver[Searches], rows: Searches, begins: Tensor) -> Searches:
    """Begin the check of some rows, and give each row that has one its next trial."""
    if not (begins | (rows.column >= 0)).any():
        return rows
    x, eps = rows.x, solver.eps
    scale = (rows.first_f - rows.f + rows.f.abs())[:, None]
    natural, largest = (diagonal(rows.H) * scale).sqrt(), x.abs().maximum(rows.first_x.abs())
    sizes = (
        x.abs()
        .fmin(natural * _TRUSTED)
        .fmax(natural / _TRUSTED)
        .fmin(largest.where(largest > 0, math.inf))
    )
    sizes = sizes.fmax(x.abs() * eps**0.25)
    sizes = pick(begins, sizes.where((sizes > 0) & sizes.isfinite(), 1), rows.sizes)
    column = rows.column.masked_fill(begins, 0)

    step = sizes * eps**0.5
    if box := solver.problem.box(rows.index):
        step = step.where(box[1] - x >= (x - box[0]).minimum(step), -step)
    own = torch.arange(x.shape[1], device="cpu").to(x.device) == column[:, None]
    v, t = pick(column >= 0, step * own, rows.v), rows.t.masked_fill(begins, 1)
    return rows.but(v=v, t=t, column=column, sizes=sizes)


def advance(solver: Solver[Searches], rows: Searches, s: Tensor, y: Tensor) -> Searches:
    """Take in the trials of the checks."""
    (probed,) = (rows.column >= 0).nonzero(as_tuple=True)
    if not len(probed):
        return rows
    change = y[probed] / s[probed].sum(1, keepdim=True)
    rows.H[probed, rows.column[probed]] = change.nan_to_num_(0.0, 0.0, 0.0)
    # A probe that is too short for its entry's unit measures only noise, and is made again.
    moved = (s != 0) & (rows.column >= 0)[:, None]
    shown = (dot(s, y).abs() / _FAINT).maximum(dot(s, rows.g).abs())
    faint = shown < solver.eps * rows.f.abs()
    again = faint & (rows.tries < _TRIES) & (moved & (rows.g != 0)).any(1)
    column = rows.column + ((rows.column >= 0) & ~again)
    finished = column == s.shape[1]
    rows = rows.but(
        column=column.masked_fill_(finished, -1),
        tries=(rows.tries + 1) * again,
        sizes=rows.sizes.where(~(moved & again[:, None]), rows.sizes * _LONGER),
    )
    if len(done := finished.nonzero()[:, 0]):
        H, reason, looks = _judge(solver, rows.at(done))
        rows.H[done] = H
        rows = rows.but(
            reason=rows.reason.index_put((done,), reason),
            looks=rows.looks.index_put((done,), looks),
            mark=rows.f.where(finished, rows.mark),
            age=rows.age.masked_fill(finished, 0),
            idle=rows.idle.masked_fill(finished, 0),
            noise=rows.noise.masked_fill(finished, 0),
            scaled=rows.scaled | finished,
        )
    return rows


def _judge(solver: Solver[Searches], rows: Searches) -> tuple[Tensor, Tensor, Tensor]:
    """The new H, reason and looks of rows whose `H` holds the Hessian."""
    eps, free = solver.eps, solver.problem.free(rows.index, rows.x, rows.g)
    g, curvatures = masked(rows.g, free), diagonal(rows.H).abs()
    units = reciprocal(curvatures.maximum(rows.g.abs() / rows.sizes).sqrt())
    scale = masked(units, free)
    H, shift, is_saddle = _positive_inverse(rows.H * scale[:, None] * scale[:, :, None], eps**0.5)
    step = algebra.times(H, g * scale)
    fall, hidden = dot(g * scale, step) / 2, _HIDDEN * shift * dot(step, step) / 2
    hidden.masked_fill_(is_saddle, math.inf)
    H = H * scale[:, None] * scale[:, :, None]
    diagonal(H).add_((units - scale).square())  # For when a held entry is let go.

    # An entry whose gradient is exactly 0 adds no rounding, however large it is.
    stiffness = dot(curvatures * (g != 0) * rows.lengths(), rows.lengths())
    # A loss may be near 0 by cancellation. Its errors still show the size of its terms.
    size = rows.f.abs().maximum((rows.noise / eps).minimum(stiffness))
    rounding = MARGIN * eps * size + (MARGIN * eps) ** 2 * stiffness
    rounding += 2 * eps * rows.f.clamp(min=0).sqrt() * stiffness.sqrt()  # As for rounded residuals.
    looks = (rows.looks + 1).masked_fill_(rows.f < rows.mark - rounding, 1)
    # A kink can pass for a very stiff parabola, but its gradient stays large.
    whole = size + rows.first_f - rows.f
    smooth = dot(g.abs(), rows.lengths()) <= eps**0.25 * whole + MARGIN * eps * stiffness
    fall = fall + hidden.masked_fill_(looks >= _LOOKS, 0)  # The steps get a chance to find it.
    rows = rows.ended((fall <= rounding) & smooth, solver.at_the_answer)
    rows = rows.ended((looks >= _LOOKS) & smooth & (fall <= eps**0.5 * whole), Reason.NOISE)
    return H, rows.ended(looks >= _LOOKS, Reason.NO_STEP).reason, looks


def _positive_inverse(A: Tensor, least: float) -> tuple[Tensor, Tensor, Tensor]:
    """That of A + shift·I; the least shift that hides A's errors and saddles; who has saddles."""
    A = A.nan_to_num_(0.0, 0.0, 0.0)
    shift, A = (A - A.mT).abs().amax((1, 2)).clamp_(min=least), (A + A.mT) / 2
    roots, exists = algebra.factor(A, shift)
    errors = shift.clone()
    while len(again := (~exists & shift.isfinite()).nonzero()[:, 0]):
        shift[again] *= MARGIN
        roots[again], exists[again] = algebra.factor(A[again], shift[again])
    return algebra.inverse(roots), shift, shift > 2 * MARGIN * errors
