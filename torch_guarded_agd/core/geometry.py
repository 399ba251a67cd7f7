"""The positive definite P that steps, audits and checks use. Here it is the identity."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .record import Record
from .vectors.point import Point, Secant
from .vectors.space import Space

PLAIN, UNITS, FACTORS = range(3)
"""The kinds: the identity; a diagonal; factors for matrices, and that diagonal for the rest."""


@dataclass(eq=False)
class Geometry(Record):
    """The plain geometry, P = I. The package `geometry` has a subclass that learns P."""

    @property
    def kind(self) -> int:
        """The kind in use: `PLAIN`, `UNITS` or `FACTORS`."""
        return PLAIN

    @property
    def settled_steps(self) -> float:
        """For how many steps P has been roughly right."""
        return math.inf

    @property
    def is_steady(self) -> bool:
        """Whether P changes so slowly that a scale which suits one step suits the next."""
        return True

    @property
    def can_be_timid(self) -> bool:
        """Whether `set_timid` changes anything."""
        return False

    def set_timid(self, is_timid: bool) -> None:
        """Keep P close to a diagonal, or let it be as bold as usual."""

    def learned_units(self) -> Tensor | None:
        """For each entry, about how far it moves for a change of 1 in the loss, if known."""
        return None

    def diagonal(self, vector: Tensor, scale: float = 1.0) -> Tensor:
        """`apply` with a diagonal in place of P, so that no entries mix."""
        return vector * scale

    def apply(self, space: Space, vector: Tensor, scale: float = 1.0) -> Tensor:
        """`scale`·P·vector, as a new vector."""
        return self.diagonal(vector, scale)

    def root(self, space: Space) -> Tensor:
        """A dense R with RᵀR = P, for a small model. It may have more rows than columns."""
        return torch.ones(space.dimension, dtype=space.dtype, device=space.device).diag()

    def read(self, space: Space, start: Point, end: Point, step: Tensor, change: Tensor) -> Any:
        """Measure a pair, and leave P as it is. The oracle then reads the result's `sums`."""

    def lengths(self, step: Secant) -> tuple[float, float]:
        """√(sᵀP⁻¹s) and √(yᵀPy). They are estimates if `read` did not measure this step."""
        return step.length, step.grad_change

    def learn(self, space: Space, step: Secant) -> None:
        """Learn from a step that was probed with this geometry."""

    def first_step(self, plain_step: float) -> float:
        """A first step size along −Pg. A learned P has the scale of the inverse Hessian."""
        return plain_step if self.kind == PLAIN else 1.0

    def unit_lengths(self, like: Tensor, plain_step: float) -> Tensor:
        """`learned_units`, or else those that a step size along −g implies."""
        learned = self.learned_units()
        return torch.full_like(like, plain_step**0.5) if learned is None else learned

    def curvature(self, step: Secant) -> float:
        """A lower bound for the gradient's Lipschitz constant in this geometry; 0 if unknown."""
        s, y = self.lengths(step)
        return y / s if s and y / s < math.inf else 0.0

    def plain_step(self, step: Secant, size: float) -> float:
        """The step size along −g that is as bold as `size` along −Pg; 0 if `step` does not tell."""
        lipschitz = step.gradient_lipschitz
        return size * (self.curvature(step) / lipschitz) if lipschitz else 0.0
