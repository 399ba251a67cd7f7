"""Bounds on a flat vector. Everything here is entry by entry, and stays on the device."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..record import Record


@dataclass(eq=False)
class Box(Record):
    """lower ≤ x ≤ upper. Each bound is a number that its parameter's dtype can hold.

    Attributes:
        count: How many entries have a finite bound, on all ranks together.
    """

    lower: Tensor
    upper: Tensor
    count: int

    @cached_property
    def entries(self) -> Tensor:
        """The indices of this rank's entries that have a finite bound."""
        bounded = self.lower.isfinite() | self.upper.isfinite()
        return bounded.cpu().nonzero()[:, 0].to(bounded.device)

    def project(self, x: Tensor) -> Tensor:
        """The nearest point inside. Even a NaN is moved there."""
        return torch.fmin(torch.fmax(x, self.lower), self.upper)

    def free(self, x: Tensor, g: Tensor) -> Tensor:
        """Which entries are strictly inside, or have a gradient that leads inside."""
        return ((x > self.lower) | (g < 0)) & ((x < self.upper) | (g > 0))

    def touches(self, x: Tensor) -> Tensor:
        """Which entries are on a bound."""
        return (x <= self.lower) | (x >= self.upper)

    def inward(self, x: Tensor, direction: Tensor) -> Tensor:
        """`direction` without the entries that would leave the box at once."""
        return direction * self.free(x, direction.neg())

    def has_room(self, x: Tensor, distance: Tensor) -> Tensor:
        """Which entries can move that far in both directions."""
        return (x - distance >= self.lower) & (x + distance <= self.upper)
