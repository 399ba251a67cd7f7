"""The inverse Hessian estimate H = γ(I − QᵀQ) + QᵀMQ (a reduced Hessian, after Gill and Leonard).

The rows of Q are an orthonormal basis of the gradients seen. Every quasi-Newton step lies in their
span, so an iteration adds one vector where L-BFGS adds two, and the update acts on the small matrix
M alone. Once Q spans the whole space, this is the dense method.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..core.record import Record
from ..core.vectors.point import Point
from ..core.vectors.space import Space

_REORTHOGONALISE = 0.7
"""Gram-Schmidt is repeated if it left less than this share of a vector; else errors would grow."""

_KEPT = 0.75
"""The share of the basis that a compression keeps."""


@dataclass(eq=False)
class Metric(Record):
    """H, in memory that is all allocated at the start.

    *Coordinates* are float64 host vectors of `len(Q)` entries, zero from `size` on. M is γI there
    as far as they can tell, so no shapes change as the basis grows.

    Attributes:
        size: The rows of Q, and the block of M, in use.
    """

    ON_HOST: ClassVar[tuple[str, ...]] = ("M",)

    Q: Tensor
    M: Tensor
    gamma: float
    size: int = 0

    @classmethod
    def scalar(cls, space: Space, capacity: int, gamma: float) -> Metric:
        """H = γI."""
        M = torch.zeros(capacity, capacity, dtype=torch.float64, device="cpu")
        return cls(space.zeros(capacity), M, gamma)

    def rescale(self, gamma: float) -> None:
        """H = γI again, keeping the basis."""
        self.gamma = gamma
        self.M.zero_().diagonal()[: self.size] = gamma

    def vector(self, space: Space, coordinates: Tensor) -> Tensor:
        """The vector with these coordinates: one pass over Q."""
        return space.combine(self.Q[: self.size], coordinates[: self.size])

    def absorb(self, space: Space, point: Point) -> Tensor:
        """Extend the basis to hold the gradient, and return its coordinates. H does not change.

        This is one read from the device, and two passes over Q or, if need be, four.
        """
        k, basis = self.size, self.Q[: self.size]
        coordinates = self.M.new_zeros(len(self.Q))
        if point.grad_norm == 0:
            return coordinates
        rest = point.g / point.grad_norm
        if k == len(self.Q):
            coordinates += space.coordinates(basis, rest)
            return coordinates.mul_(point.grad_norm)

        inside = space.project(basis, rest)
        if k:
            rest -= space.combine(basis, inside)
        coordinates[: k + 1] = torch.cat([inside, space.length(rest)]).cpu()
        remainder = coordinates[k].item()
        if remainder <= 20 * torch.finfo(space.dtype).eps:
            coordinates[k] = 0
        else:
            if remainder < _REORTHOGONALISE:
                rest -= space.combine(basis, space.project(basis, rest))
            torch.div(rest, space.length(rest), out=self.Q[k])
            self.M[k, k], self.size = self.gamma, k + 1
        return coordinates.mul_(point.grad_norm)

    def update(self, s: Tensor, y: Tensor, tau: float) -> None:
        """The BFGS update of H/τ, after which Hy = s. It needs sᵀy > 0."""
        Hy = self.M @ y / tau
        sy = s.dot(y).item()
        w = s * ((1 + y.dot(Hy).item() / sy) / 2) - Hy
        w /= sy
        self.M.addmm_(torch.stack([s, w], dim=1), torch.stack([w, s]), beta=1 / tau)
        self.gamma /= tau

    def make_room(self, space: Space, gradient: Tensor, *secant: Tensor) -> Tensor:
        """Compress the basis if it is full, and return the gradient's coordinates afterwards.

        What goes is the eigenvectors of M nearest γ in ratio, on which H changes least by becoming
        γ. The gradient, its direction Hg and the `secant` pair stay in the span, so the next step
        and the secant equation are as they were. So is positive definiteness, since the new M is
        a restriction of the old.
        """
        capacity = len(self.Q)
        if self.size < capacity or capacity == space.dimension:
            return gradient
        needed = [gradient, self.M @ gradient, *secant][: capacity - 1]
        count = min(int(_KEPT * capacity), capacity - 1 - len(needed))
        values, vectors = torch.linalg.eigh(self.M)
        distance = (values.abs().log() - math.log(self.gamma)).abs()
        vectors = vectors[:, distance.argsort(descending=True, stable=True)]
        kept, others = vectors[:, :count], vectors[:, count:]
        extra = others @ torch.linalg.qr(others.T @ torch.column_stack(needed)).Q
        rotation = torch.cat([kept, extra], dim=1).T

        space.rotate(self.Q, rotation)
        self.size = len(rotation)
        padded = torch.nn.functional.pad(rotation, (0, 0, 0, capacity - self.size))
        M = padded @ self.M @ padded.T
        self.M = (M + M.T) / 2
        return padded @ gradient
