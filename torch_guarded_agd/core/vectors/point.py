"""What closure calls reveal: points, and secants between them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .. import formulas
from ..record import Record

_PARABOLA = 0.01
"""The share of its curvature by which a parabola may be off."""

_STEEPER = 100.0
"""Inside a step, the loss is taken to be at most this many times as steep as at its ends."""


@dataclass(eq=False)
class Point(Record):
    """A position with its loss and gradient. A failed evaluation has an infinite loss.

    Attributes:
        grad_norm: The norm of `projected`.
        free: With bounds, which entries are not held at one by their gradient.
        active: How many entries are on a bound.
        terms: Those that the closure returned beside the loss.
        extent: `norm`, but at most √d·Σ|gᵢxᵢ|/‖g‖. So it takes no notice of a huge parameter on
            which the loss hardly depends.
    """

    x: Tensor
    f: float
    g: Tensor
    grad_norm: float
    norm: float
    free: Tensor | None = None
    active: int = 0
    terms: dict[str, float] | None = None
    extent: float = 0.0

    @property
    def ok(self) -> bool:
        """Whether the evaluation succeeded."""
        return self.f < math.inf

    @property
    def projected(self) -> Tensor:
        """The gradient without the entries that only push against a bound."""
        return self.restrict(self.g)

    def restrict(self, vector: Tensor) -> Tensor:
        """`vector` on the free entries, and 0 on the others."""
        return vector if self.free is None else vector * self.free

    def alias(self) -> Point:
        """The same memory, but saved apart from this point.

        A record that only sometimes holds the best point keeps an alias, so that the size of a
        checkpoint does not depend on the iteration.
        """
        free = None if self.free is None else self.free.detach()
        return replace(self, x=self.x.detach(), g=self.g.detach(), free=free)


def pair_between(
    start: Point, end: Point, out: tuple[Tensor | None, Tensor | None] = (None, None)
) -> tuple[Tensor, Tensor]:
    """The step s and the gradient change y. Entries that stayed held at a bound are left out."""
    step, change = torch.sub(end.x, start.x, out=out[0]), torch.sub(end.g, start.g, out=out[1])
    if start.free is not None and end.free is not None:
        change *= start.free | end.free | (step != 0)
    return step, change


@dataclass(eq=False)
class Secant:
    """How the loss behaves along d = end.x − start.x, the step as it was really rounded.

    Attributes:
        length: ‖d‖.
        start_slope: g(start)ᵀd.
        bend: (g(end) − g(start))ᵀd, which is never negative for a convex loss.
        grad_change: ‖g(end) − g(start)‖, as in `pair_between`.
        rise: f(end) − f(start), taken from the gradients where the values cannot resolve it, and
            infinite if `end` failed. Methods compare values through this alone.
        clipped: Whether a bound or `max_step` cut the step short.
        stranded: The part of `start_slope` from entries that have landed on a bound, and on which
            the loss has stopped depending there.
        reading, sums: What a geometry measured of this secant, if it was probed with one.
        crossed: sᵀȳ and s̄ᵀy, if it was probed with an earlier pair s̄, ȳ.
    """

    start: Point
    end: Point
    length: float
    start_slope: float
    bend: float
    grad_change: float
    rise: float = math.inf
    clipped: bool = False
    stranded: float = 0.0
    reading: Any = None
    sums: Sequence[float] = ()
    crossed: Sequence[float] = ()

    @property
    def end_slope(self) -> float:
        """g(end)ᵀd."""
        return self.start_slope + self.bend

    @property
    def trapezoid(self) -> float:
        """The rise that the gradients predict, exact on a quadratic."""
        return self.start_slope + self.bend / 2

    @property
    def is_parabola(self) -> bool:
        """Whether the values confirm the convex parabola that the two slopes describe."""
        return abs(self.rise - self.trapezoid) < _PARABOLA * self.bend

    @property
    def overshoots(self) -> bool:
        """Whether the step fell over a short part of its length, and then went far on a plateau."""
        return self.is_stranded or formulas.flattens(self.rise, self.start_slope, self.bend)

    @property
    def is_stranded(self) -> bool:
        """Whether the loss has stopped depending on what moved."""
        start, end, slope = self.start, self.end, self.start_slope
        is_pushed = end.active and not self.stranded
        level = not is_pushed and end.grad_norm < formulas.VANISHED * start.grad_norm
        vanished = level or formulas.leads(self.stranded, slope)
        return formulas.is_stranded(vanished, self.rise, slope, self.bend)

    @property
    def mismatch(self) -> float:
        """The gap between the values and `trapezoid`, if bends and kinks cannot explain it."""
        difference = self.end.f - self.start.f
        gap = abs(difference - self.trapezoid)
        # The slopes do not depend on the parameters' units, which can inflate the norms.
        slopes = _STEEPER * (abs(self.start_slope) + abs(self.end_slope))
        explicable = min(self.grad_change * self.length, slopes) if difference else 0.0
        return gap if gap > explicable and self.length > 0 else 0.0

    @property
    def curvature(self) -> float:
        """The c in f(end) = f(start) + g(start)ᵀd + (c/2)‖d‖²."""
        return self._per_length(self._per_length(2 * (self.rise - self.start_slope)))

    @property
    def gradient_lipschitz(self) -> float:
        """A lower bound for L₁, the Lipschitz constant of the gradient."""
        return self._per_length(self.grad_change)

    def reversed(self) -> Secant:
        """The same secant from its other end, which must not have failed."""
        slope, rise = -self.end_slope, -self.rise
        return Secant(self.end, self.start, self.length, slope, self.bend, self.grad_change, rise)

    def _per_length(self, value: float) -> float:
        return value / self.length if self.length else 0.0
