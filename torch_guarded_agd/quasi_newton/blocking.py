"""The step of a full matrix H = RᵀR within bounds.

A step is d = −Rᵀu, and the model is then ‖u − Rg‖²/2 plus a constant. Entry i stays where it is if
u is orthogonal to column i of R. So holding entries is a projection of u, and gives Newton's step
for the Hessian estimate restricted to the others.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..core.formulas import ULPS
from ..core.run import Run
from ..core.vectors.box import Box
from ..core.vectors.point import Point


def blocked_direction(
    run: Run, box: Box, point: Point, R: Tensor, Rg: Tensor
) -> tuple[Tensor, float, Tensor]:
    """The step d, its slope gᵀd, and its u."""
    x, space = point.x, run.space
    below, above, entries = box.lower - x, box.upper - x, box.entries
    held = 1 - point.restrict(torch.ones_like(x))
    table = torch.cat([R, torch.stack([below, above, held])]).index_select(1, entries)
    read = torch.cat([table.flatten(), Rg]).cpu().double()
    table, a = read[: table.numel()].view(table.shape), read[table.numel() :]
    u, sides = blocked_step(table[:-3], a, table[-3], table[-2], table[-1] > 0)
    uploaded, sides = space.upload(torch.cat([u, sides])).split([len(u), len(sides)])
    side = torch.zeros_like(x).index_copy_(0, entries, sides)
    # A little too far, so that the projection meets the bound exactly.
    landing = torch.where(side < 0, below, above).mul_(1 + ULPS * run.rounding.eps)
    d = torch.where(side != 0, landing, space.combine(R, uploaded).neg_())
    return point.restrict(d), -float(a @ u), uploaded


def blocked_step(
    columns: Tensor, u: Tensor, below: Tensor, above: Tensor, held: Tensor
) -> tuple[Tensor, Tensor]:
    """Go towards the model's minimum, and hold each entry that meets a bound on the way.

    The arguments are on the host, and cover only the entries that have a bound.

    Args:
        columns: Those of R.
        u: Rg.
        below, above: The bounds minus the present point.
        held: Which entries are held from the start.

    Returns:
        The u of the whole step, and for each entry −1 or 1 if it ends on that bound, else 0.
    """
    basis = torch.linalg.qr(columns[:, held]).Q
    total, moved, side = torch.zeros_like(u), torch.zeros_like(below), torch.zeros_like(below)
    while True:
        u, columns = u - basis @ (basis.T @ u), columns - basis @ (basis.T @ columns)
        move = -(u @ columns)
        shares = (torch.where(move < 0, below, above) - moved) / move
        shares[held | (side != 0) | (move == 0)] = math.inf
        share, first = shares.clamp_(min=0).min(0)
        if not share < 1:
            return total + u, side
        total, moved, u = total + share * u, moved + share * move, (1 - share) * u
        side[first] = move[first].sign()
        basis = columns[:, first, None] / columns[:, first].norm()
