"""Bounds on a flat vector. `Bounds` has none, so a method need not ask whether there are any."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..formulas import MARGIN, VANISHED
from ..record import Record
from .point import Point
from .space import Space, along

Map = Callable[[Tensor, float], Tensor]
"""A number times a matrix times a vector, as a new vector."""

Step = Callable[[Tensor, float, Tensor | None], Tensor]
"""The same, for a vector that is 0 outside a mask. Only the entries inside it are used."""


@dataclass(eq=False)
class Bounds(Record):
    """The whole space. `count` says how many entries have a finite bound, on all ranks together."""

    count = 0

    def equals(self, other: Bounds, space: Space) -> bool:
        """Whether every bound is the same."""
        return not other.count

    def project(self, x: Tensor) -> Tensor:
        """The nearest point inside. Even a NaN is moved there."""
        return x

    def moved(self, x: Tensor, move: Tensor) -> Tensor:
        """x + move. An entry that would cross a bound goes the other way."""
        ahead = x + move
        return ahead.where(self.project(ahead) == ahead, x - move)

    def standing(self, x: Tensor, g: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """`Point.free`, and how many entries are on a bound. None stands for all, and for 0.

        On a bound, an entry of `g` that is not finite is overwritten by its sign.
        """
        return None, None

    def stranded(self, x: Tensor, g: Tensor, g_before: Tensor) -> Tensor | None:
        """`g_before`, on the entries that are now on a bound with almost none of it left."""
        return None

    def inward(self, x: Tensor) -> Tensor:
        """±1 towards the inside for each entry on a bound, and 0 for the others."""
        return torch.zeros_like(x)

    def is_level(self, point: Point, space: Space) -> bool:
        """Whether the gradient is 0 at some entry on a bound."""
        return point.active > 0 and space.any((self.inward(point.x) != 0) & (point.g == 0))

    def direction(self, point: Point, size: float, step: Step, diagonal: Map) -> Tensor:
        """`step` of the gradient and −`size`, changed so that it descends beyond a bound too."""
        return step(point.g, -size, None)

    def descend(self, point: Point, size: float, step: Step, diagonal: Map) -> Tensor:
        """The point that a step of `direction` from `point` reaches, within the bounds."""
        direction = step(point.g, 1.0, None)
        return along(point.x, direction, -size, out=direction)

    def distance_ahead(self, point: Point, space: Space) -> float:
        """How far it is to where every entry that moves downhill has met a bound."""
        return math.inf

    def movable(self, point: Point, vector: Tensor, room: float) -> Tensor:
        """`vector` on the entries that no gradient pushes against a bound, and that have `room`."""
        return vector

    def with_room(self, x: Tensor, direction: Tensor, t: float) -> Tensor:
        """`direction` on the entries that stay inside for x ± t·direction."""
        return direction

    def interior(self, x: Tensor, direction: Tensor, t: float) -> Tensor:
        """The nearest point to x for which x ± t·direction is inside."""
        return x


@dataclass(eq=False)
class Box(Bounds):
    """lower ≤ x ≤ upper. Each bound is a number that its parameter's dtype can hold.

    Those of its methods that take only tensors also work on the rows of a batch.
    """

    lower: Tensor
    upper: Tensor
    count: int = 0

    @cached_property
    def entries(self) -> Tensor:
        """The indices of this rank's entries that have a finite bound."""
        bounded = self.lower.isfinite() | self.upper.isfinite()
        return bounded.cpu().nonzero()[:, 0].to(bounded.device)

    def on_bound(self, x: Tensor) -> Tensor:
        """Which entries are on a bound, or past it."""
        return (x <= self.lower) | (x >= self.upper)

    def free(self, x: Tensor, g: Tensor) -> Tensor:
        """Which entries are strictly inside, or have a gradient that leads inside."""
        return ((x > self.lower) | (g < 0)) & ((x < self.upper) | (g > 0))

    def equals(self, other: Bounds, space: Space) -> bool:
        return isinstance(other, Box) and not space.any(
            (self.lower != other.lower) | (self.upper != other.upper)
        )

    def project(self, x: Tensor) -> Tensor:
        return x.nan_to_num(-math.inf, math.inf, -math.inf).clamp_(self.lower, self.upper)

    def standing(self, x: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        on_bound = self.on_bound(x)
        torch.where(on_bound, g.nan_to_num(0.0, 1.0, -1.0), g, out=g)
        return self.free(x, g), on_bound.count_nonzero().to(x.dtype)

    def stranded(self, x: Tensor, g: Tensor, g_before: Tensor) -> Tensor:
        return g_before * (self.on_bound(x) & (g.abs() < VANISHED * g_before.abs()))

    def inward(self, x: Tensor) -> Tensor:
        return (x <= self.lower).to(x) - (x >= self.upper).to(x)

    def direction(self, point: Point, size: float, step: Step, diagonal: Map) -> Tensor:
        """Bertsekas's two-metric projection.

        An entry takes the `diagonal` step alone if that would take it to a bound. Mixed with the
        others, it would stop at the bound and leave them with a direction that may go uphill.
        """
        alone = diagonal(point.g, -size)
        clear = point.restrict(self.free(point.x + alone, point.g))
        direction = torch.where(clear, step(point.g * clear, -size, clear), alone)
        return direction * self.free(point.x, direction.neg())

    def descend(self, point: Point, size: float, step: Step, diagonal: Map) -> Tensor:
        return self.project(point.x + self.direction(point, size, step, diagonal))

    def distance_ahead(self, point: Point, space: Space) -> float:
        corner = self.lower.where(point.g > 0, self.upper)
        return space.norm((corner - point.x).where(point.projected != 0, 0))

    def movable(self, point: Point, vector: Tensor, room: float) -> Tensor:
        return vector * ((point.projected == point.g) & (self.upper - self.lower >= room))

    def with_room(self, x: Tensor, direction: Tensor, t: float) -> Tensor:
        distance = direction.abs().mul_(t)
        return direction * ((x - distance >= self.lower) & (x + distance <= self.upper))

    def interior(self, x: Tensor, direction: Tensor, t: float) -> Tensor:
        room = direction.abs().mul_(t)
        return x.clamp(self.lower + room, self.upper - room)


def least_step(x: Tensor, eps: float) -> Tensor:
    """A step that just changes each entry of x. At 0 it is the least that can still be squared."""
    coarsest = torch.float64 if eps == torch.finfo(torch.float64).eps else torch.float32
    return (x.abs() * eps).clamp_(min=torch.finfo(coarsest).tiny ** 0.5)


def steep_step(x: Tensor, eps: float, signs: Tensor, g: Tensor, rounding: Tensor | float) -> Tensor:
    """The step off each bound by which `g`, the gradient just inside, promises a visible fall.

    On the bound itself, autograd's slope is false if a kink lies there, or if the true slope is
    infinite, as for p·log p. A slope that curvature alone gives over `least_step` needs a very
    long step, and gets none.
    """
    least = least_step(x, eps)
    length, most = (MARGIN * rounding / g.abs()).maximum(least), x.abs().where(x != 0, least**-0.5)
    return (signs * length).where((g * signs < 0) & (MARGIN * length <= most), 0)


def further(way: Tensor, step: Tensor, g: Tensor, rounding: Tensor | float) -> Tensor:
    """`way`, corrected by the gradient `g` after a longer `step` off the bounds.

    If the loss falls there, the way is at least that step, and no longer than this slope needs.
    The slope just inside may be far fainter, as that of −x^1.5 is.
    """
    length = (MARGIN * rounding / g.abs()).minimum(way.abs()).maximum(step.abs())
    return (step.sign() * length).where(g * step.sign() < 0, way)
