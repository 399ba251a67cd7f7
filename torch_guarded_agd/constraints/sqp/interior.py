"""Solving a step's quadratic program from its inside, which needs no guess at the active sets.

Each constraint gets two slacks, c + Jd + p − q = 0, whose prices are the limits of its multiplier.

Reference:
    Mehrotra, "On the implementation of a primal-dual interior point method", 1992.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .quadratic import CONVEX, Quadratic, Solution, by_active_sets, suggested
from .rows import chosen, dot, index_of, largest, merged, taken

_GUESSES, _POLISHES = 4, 3
"""The active sets that are tried before the interior point method, and after it."""

_MOST_STEPS = 50

_GAP = 1e-8
"""It ends when the mean product of a slack and its price is this share of the step's own."""

_INSIDE = 0.995
"""A step goes this share of the way to the nearest limit."""


class _Inside(NamedTuple):
    """`slacks` are p, q, d − low and high − d, one after another. Each has one of the `prices`."""

    d: Tensor
    y: Tensor
    damping: Tensor
    slacks: Tensor
    prices: Tensor


def solved(q: Quadratic, y: Tensor, damping: Tensor) -> Solution:
    """`y` is a guess at the multipliers, and `damping` is the least to use."""
    with torch.inference_mode(q.g.is_cpu):  # That takes a fifth off each small operation's time.
        guess = suggested(q, torch.zeros_like(q.g), y.clamp(q.least, q.most), damping)
        found = by_active_sets(q, guess, _GUESSES)
        if found.is_exact.all():
            return found
        rest = index_of(~found.is_exact)
        return merged(found, rest, _polished(taken(q, rest), damping[rest]))


def _polished(q: Quadratic, damping: Tensor) -> Solution:
    """A path on which the damping has grown may end anywhere. It is then followed once more."""
    rough = _from_inside(q, damping)
    exact = by_active_sets(q, rough._replace(damping=damping), _POLISHES)
    found, is_doubtful = chosen(exact.is_exact, exact, rough), rough.damping > damping
    if not (is_doubtful := is_doubtful & ~exact.is_exact & (damping < CONVEX)).any():
        return found
    rest = index_of(is_doubtful)
    return merged(found, rest, _polished(taken(q, rest), rough.damping[rest]))


def _from_inside(q: Quadratic, damping: Tensor) -> Solution:
    movable, width = q.low < q.high, q.high - q.low
    d, y = (q.low + q.high) / 2, (q.least + q.most) / 2
    r, room = q.c + q.matrices.times(d), q.matrices.power(1).times(width) + q.c.abs()
    room, half = room.where(room > 0, 1.0), (width / 2).where(movable, 1.0)
    slacks = torch.cat([room + (-r).clamp(min=0), room + r.clamp(min=0), half, half], 1)
    gap = largest(torch.cat([q.most * room, (q.g.abs() + half) * half * movable], 1))
    edge = gap[:, None] / half
    point = _Inside(d, y, damping, slacks, torch.cat([q.most - y, y - q.least, edge, edge], 1))
    point = _followed(q, point, _MOST_STEPS)

    # A slack counts as 0 if its price is larger, each over its own typical size.
    d, y, damping, slacks, prices = point
    length, force = _typical(q, point)
    is_out = slacks * force[:, None] < prices * length[:, None]
    no_p, no_q, at_low, at_high = is_out.split(_sizes(q), 1)
    y = y.where(no_p, q.most).where(no_q, q.least)
    d = q.low.where(at_low, q.high.where(at_high, d))
    held, free = no_p & no_q, movable & ~(at_low | at_high)
    return Solution(d, y, damping, held, free, torch.zeros_like(damping, dtype=torch.bool))


def _followed(q: Quadratic, point: _Inside, steps: int) -> _Inside:
    """Rows leave as they end."""
    gap = dot(point.slacks, point.prices) / point.slacks.shape[1]
    goes_on = gap > _GAP * torch.mul(*_typical(q, point))
    if not (steps and goes_on.any()):
        return point
    if goes_on.all():
        return _followed(q, _stepped(q, point, gap), steps - 1)
    rest = index_of(goes_on)
    return merged(point, rest, _followed(taken(q, rest), taken(point, rest), steps))


def _stepped(q: Quadratic, point: _Inside, gap: Tensor) -> _Inside:
    """Mehrotra's predictor and corrector. An entry that cannot move keeps slacks of 1."""
    d, y, damping, slacks, prices = point
    sizes, matrices, movable = _sizes(q), q.matrices, q.low < q.high
    p, s, low, high = (slacks / prices).split(sizes, 1)
    excess = (largest(y.abs()) / q.width).clamp(min=1)
    weights = (p + s + 1 / (q.stiffness * excess)[:, None]).reciprocal()
    solve, damping = q.factor(weights, 1 / low + 1 / high, movable, damping)
    z, r = q.slopes(d, y, damping), q.c + matrices.times(d)

    def direction(targets: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Towards slacks·prices = `targets`, and how far it can be followed."""
        p_goal, s_goal, _, _ = (targets / prices).split(sizes, 1)
        _, _, low_goal, high_goal = (targets / slacks).split(sizes, 1)
        miss = s_goal - p_goal - r
        dd = solve(low_goal - high_goal - z + matrices.transposed_times(weights * miss))
        dy = weights * (miss - matrices.times(dd))
        of_rows, of_entries = torch.cat([-dy, dy], 1), torch.cat([dd, -dd], 1)
        known = torch.cat([of_rows / prices[:, :rows], of_entries / slacks[:, rows:]], 1)
        other = targets / (slacks * prices) - 1 - known  # Both are relative changes.
        d_slacks = torch.cat([other[:, :rows], known[:, rows:]], 1)
        d_prices = torch.cat([known[:, :rows], other[:, rows:]], 1)
        reach = 1 / largest(-torch.minimum(known, other)).clamp(min=1e-3)
        return dd, dy, d_slacks * slacks, d_prices * prices, reach[:, None]

    rows = 2 * y.shape[1]
    _, _, d_slacks, d_prices, reach = direction(torch.zeros_like(slacks))
    t = reach.clamp(max=1)
    hoped = dot(slacks + t * d_slacks, prices + t * d_prices) / slacks.shape[1]
    targets = (gap * (hoped / gap).clamp(0, 1) ** 3)[:, None] - t * d_slacks * d_prices
    dd, dy, d_slacks, d_prices, reach = direction(targets)
    t = (_INSIDE * reach).clamp(max=1)
    ahead = _Inside(d + t * dd, y + t * dy, damping, slacks + t * d_slacks, prices + t * d_prices)
    return chosen(t[:, 0] > 0, ahead, point._replace(prices=0 * prices))


def _typical(q: Quadratic, point: _Inside) -> tuple[Tensor, Tensor]:
    """The size of the step, and of the forces that balance at its end. Neither is 0."""
    length = largest(point.d.abs()) + _GAP**0.5 * q.width
    return length, largest(q.g.abs()) + largest(point.y.abs()) + length


def _sizes(q: Quadratic) -> list[int]:
    return [q.c.shape[1]] * 2 + [q.g.shape[1]] * 2
