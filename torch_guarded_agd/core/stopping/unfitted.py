"""Finding a parameter that the loss depends on, but that its gradient does not reach.

`.item()`, `math.exp` or `.detach()` cuts a parameter from the graph. Its gradient is then exactly
0, so every test by gradients passes. Only the loss's values can tell it from an unused parameter.
"""

from __future__ import annotations

from contextlib import suppress

import torch
from torch import Tensor

from ..evaluation.oracle import OutOfBudget
from ..formulas import MARGIN, ULPS
from ..run import Run
from ..vectors.point import Point
from .blame import blamed

_NUDGE = 1e-3
"""The share by which an entry is moved. float32 shows that, and few ReLU units wake up."""

LOOKS = 3
"""The most calls in which to leave out the entries whose gradient was 0 only by chance."""

UNFITTED = (
    "The loss depends on {}, but no gradient reaches that, so it has not been fitted. Look for "
    ".item(), .detach(), the math module, NumPy, torch.tensor(...) and step functions. To hold it "
    "on purpose, leave it out of the unknowns, or give it equal bounds."
)


def nudge(x: Tensor, eps: float) -> Tensor:
    """A small move towards 0, or up from 0. Its shares differ, so that two moves do not cancel."""
    shares = torch.linspace(1, 2, x.shape[-1], dtype=x.dtype, device=x.device)
    return x.neg().where(x != 0, 1).mul_(shares).mul_(max(_NUDGE, ULPS * eps))


def unfitted(run: Run) -> str:
    """The name of such a parameter, or empty. Unless the gradient has a 0, this takes no call."""
    best, space, idle = run.best, run.space, run.best.g == 0
    for piece, param in zip(space.split(idle), run.oracle.flat.params, strict=True):
        if not param.requires_grad:  # A callback has frozen it.
            piece.zero_()
    for _ in range(LOOKS):
        if not (space.any(idle) and (point := _if_felt(run, idle))):
            return ""
        if not space.any(idle & (point.g != 0)):
            return _named(run, idle) if abs(point.f - best.f) > _noise(run) else ""
        idle &= point.g == 0
    return ""


def _if_felt(run: Run, entries: Tensor) -> Point | None:
    """The point at which these entries are nudged, if the loss differs there."""
    best, rounding = run.best, run.rounding
    point = run.oracle.evaluate(run.bounds.moved(best.x, nudge(best.x, rounding.eps) * entries))
    # Not `Rounding.allowance`: a check may have taken this very dependence for noise.
    least = MARGIN * rounding.fine_eps * abs(best.f)
    return point if point.ok and abs(point.f - best.f) > least else None


def _noise(run: Run) -> float:
    """A change that the closure's jitter or rounding explains.

    A loss near 0 does not show the size of its terms, but a nudge of all entries does.
    """
    best, rounding = run.best, run.rounding
    jitter = abs(run.oracle.repeat(best).end.f - best.f)
    whole = run.oracle.evaluate(run.bounds.moved(best.x, nudge(best.x, rounding.eps)))
    return MARGIN * jitter + (rounding.fine_eps**0.5 * abs(whole.f - best.f) if whole.ok else 0.0)


def _named(run: Run, idle: Tensor) -> str:
    """The first parameter whose `idle` entries change the loss by themselves."""
    space = run.space
    with suppress(OutOfBudget):
        for index, piece in enumerate(space.split(idle)):
            space.split(own := torch.zeros_like(idle))[index].copy_(piece)
            if space.any(piece) and _if_felt(run, own):
                return blamed(run, own.to(space.dtype), partly=space.any(~piece))
    return blamed(run, idle.to(space.dtype), partly=True)
