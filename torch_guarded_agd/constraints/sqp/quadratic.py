"""The quadratic program of one step, and its solution when the active constraints can be guessed.

It is elastic: a constraint that cannot be met is paid for at a price, so a solution always exists.
That is the same as a limit on each multiplier. Redundant constraints do no harm either, since the
multipliers come from a few rounds of an augmented Lagrangian, and no matrix needs full rank.

Reference:
    Fletcher, "Practical Methods of Optimization", 1987, for Sℓ₁QP. Hintermüller, Ito and Kunisch,
    "The primal-dual active set strategy as a semismooth Newton method", 2002.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.formulas import MARGIN
from .matrices import EPS, Matrices, Solve
from .rows import chosen, index_of, largest, merged, taken

_SWEEPS = 3
"""The rounds of the augmented Lagrangian with one factor."""

_SETTLED, _SOFT = 0.01, 1e3
"""If the last round still changes the step by the first share, the second stiffness is tried."""

_ACCURACY = 1e-6
"""A solution may miss its conditions by this share of its length."""

_DAMPING_GROWTH, CONVEX = 5.0, 2.0
"""Damping grows by `_DAMPING_GROWTH` until the matrix is positive definite. With a damping of
`CONVEX`, that holds for any H."""


class Quadratic(NamedTuple):
    """Minimise gᵀd + ½dᵀHd for low ≤ d ≤ high, where c + Jd has multipliers in [least, most].

    The rows of J have length 1, and H has a norm of at most 1.

    Attributes:
        squares: The `matrices`, with each entry squared.
        stiffness: The weight of the augmented Lagrangian.
        blur: The rounding error of c.
        width: That of a typical entry's limits. Those of a large, stiff entry are far wider.
        first_damping: What to add to H first, if it needs any.
    """

    matrices: Matrices
    squares: Matrices
    g: Tensor
    c: Tensor
    least: Tensor
    most: Tensor
    low: Tensor
    high: Tensor
    stiffness: Tensor
    blur: Tensor
    width: Tensor
    first_damping: Tensor

    def slopes(self, d: Tensor, y: Tensor, damping: Tensor) -> Tensor:
        """The gradient of the Lagrangian."""
        own = self.g + self.matrices.bend(d) + damping[:, None] * d
        return own - self.matrices.transposed_times(y)

    def weights(self, held: Tensor, free: Tensor) -> Tensor:
        """The weights of the constraints that are `held`. A row counts by its `free` entries."""
        lengths = self.squares.times(free.to(self.g))
        return held * self.stiffness[:, None] / lengths.clamp(min=EPS).where(lengths > 0, 1.0)

    def factor(
        self, weights: Tensor, diagonal: Tensor | float, free: Tensor, damping: Tensor
    ) -> tuple[Solve, Tensor]:
        """Factor H + Jᵀ·weights·J + diagonal, with as much more `damping` as that needs."""
        system = self.matrices.system(weights, free)
        while True:
            solve, is_convex = system((damping[:, None] + diagonal).expand_as(self.g))
            is_done = is_convex | ~(damping <= CONVEX)
            if is_done.all():
                return solve, damping
            damping = damping.where(is_done, self.first_damping.fmax(_DAMPING_GROWTH * damping))


class Solution(NamedTuple):
    """The step d, its multipliers y, and the `damping` that has been added to H.

    Attributes:
        held, free: The constraints that are met with equality, and the entries inside their limits.
    """

    d: Tensor
    y: Tensor
    damping: Tensor
    held: Tensor
    free: Tensor
    is_exact: Tensor


def by_active_sets(q: Quadratic, guess: Solution, tries: int) -> Solution:
    """Solve with the sets of the `guess`, and then with those that each result suggests.

    Each try begins with the guess's own damping, since a wrong set may need far more.
    """
    found, better = _with_sets(q, guess)
    guess = better._replace(damping=guess.damping)
    if tries == 1 or found.is_exact.all():
        return found
    rest = index_of(~found.is_exact)
    return merged(found, rest, by_active_sets(taken(q, rest), taken(guess, rest), tries - 1))


def suggested(q: Quadratic, d: Tensor, y: Tensor, damping: Tensor) -> Solution:
    """The guess that one projected gradient step makes of any d and y."""
    return _projected(q, d, y, damping, q.slopes(d, y, damping), q.c + q.matrices.times(d))


def correction(q: Quadratic, solution: Solution, errors: Tensor) -> Tensor:
    """The change of d that takes these `errors` off the constraints that are held."""
    weights = q.weights(solution.held, solution.free)
    solve, _ = q.factor(weights, 0.0, solution.free, solution.damping)
    return -solve(q.matrices.transposed_times(weights * errors))


def first_order_multipliers(q: Quadratic, solution: Solution) -> Tensor:
    """The multipliers that balance g alone, on the same active sets. They do not grow with H."""
    guess = solution._replace(d=0 * q.g, y=0 * q.c, damping=0 * solution.damping + CONVEX)
    return _with_sets(q._replace(c=0 * q.c), guess)[0].y


def _with_sets(q: Quadratic, guess: Solution) -> tuple[Solution, Solution]:
    """The solution if the `guess` has the right sets, and the next guess.

    Stiff constraints hide a faint curvature in their rounding. The rounds then fail to settle, and
    softer ones are tried.
    """
    found, better, is_unsettled = _swept(q, guess)
    if not (is_unsettled := is_unsettled & ~_has_other_sets(found, better)).any():
        return found, better
    q = taken(q, index := index_of(is_unsettled))
    soft, other, _ = _swept(q._replace(stiffness=0 * q.stiffness + _SOFT), taken(found, index))
    is_right = merged(is_unsettled, index, soft.is_exact | _has_other_sets(soft, other))
    return (
        chosen(is_right, merged(found, index, soft), found),
        chosen(is_right, merged(better, index, other), better),
    )


def _has_other_sets(a: Solution, b: Solution) -> Tensor:
    return (a.free != b.free).any(1) | (a.held != b.held).any(1)


def _swept(q: Quadratic, guess: Solution) -> tuple[Solution, Solution, Tensor]:
    d, y, damping, held, free, _ = guess
    weights, matrices = q.weights(held, free), q.matrices
    solve, damping = q.factor(weights, 0.0, free, damping)
    r = q.c + matrices.times(d)
    for _ in range(_SWEEPS):
        change = solve(q.slopes(d, y - weights * r, damping))
        d, r = d - change, r - matrices.times(change)
        y = y - weights * r
    z = q.slopes(d, y, damping)
    better = _projected(q, d, y, damping, z, r)
    rounding = MARGIN * EPS * (largest(q.g.abs()) + largest(y.abs() + guess.y.abs()))
    allowed = (_ACCURACY * largest(d.abs()) + rounding)[:, None]
    is_exact = ((better.d - d).abs() <= allowed).all(1)
    is_exact &= ((better.y - y).abs() <= allowed + q.blur).all(1)
    d, y = d.clamp(q.low, q.high), y.clamp(q.least, q.most)
    is_unsettled = largest(change.abs()) > _SETTLED * largest(d.abs()) + rounding
    return Solution(d, y, damping, held, free, is_exact), better, is_unsettled


def _projected(
    q: Quadratic, d: Tensor, y: Tensor, damping: Tensor, z: Tensor, r: Tensor
) -> Solution:
    d, y = d - z, y - r
    held, free = (q.least < y) & (y < q.most), (q.low < d) & (d < q.high)
    unknown = torch.zeros_like(damping, dtype=torch.bool)
    return Solution(d.clamp(q.low, q.high), y.clamp(q.least, q.most), damping, held, free, unknown)
