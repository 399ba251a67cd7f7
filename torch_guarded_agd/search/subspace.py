"""The Hessian restricted to a subspace that grows one vector at a time, in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point
from ..core.vectors.space import on_host
from .hessian import Hessian

_FEWEST_VECTORS = 8
"""The smallest basis."""

MOST_VECTORS = 32
"""The largest basis. Restarts cost little at this size."""

_ENTRIES = 32_000_000
"""Between those bounds, the basis holds at most this many numbers."""


@dataclass(eq=False)
class Subspace(Record):
    """An orthonormal basis V (in rows), its image VH, and T = VHVᵀ on the host."""

    ON_HOST: ClassVar[tuple[str, ...]] = ("T",)

    hessian: Hessian
    basis: Tensor
    image: Tensor
    T: Tensor

    @classmethod
    def empty(cls, run: Run, point: Point) -> Subspace:
        """The subspace {0}, for the Hessian at `point`."""
        space = run.space
        rows = min(max(_ENTRIES // space.dimension, _FEWEST_VECTORS), MOST_VECTORS, space.dimension)
        return cls(Hessian(point), space.zeros(rows), space.zeros(rows), on_host([]).view(0, 0))

    @property
    def size(self) -> int:
        """The dimension of the subspace."""
        return len(self.T)

    @property
    def full(self) -> bool:
        """Whether it must shrink before it can grow."""
        return self.size == len(self.basis)

    def grow(self, run: Run, vector: Tensor) -> bool:
        """Add `vector`, at the cost of one product. False if it lies in the subspace already."""
        space, k = run.space, self.size
        length = space.norm(vector)
        for _ in range(2 if k else 0):  # Gram-Schmidt needs a second pass, and no third.
            vector = vector - space.combine(self.basis[:k], space.project(self.basis[:k], vector))
        remainder = space.norm(vector)
        if self.full or remainder <= 10 * torch.finfo(space.dtype).eps * length:
            return False
        unit = vector / remainder
        self.image[k] = self.hessian.times(run, unit)
        self.basis[k] = unit
        column = space.coordinates(self.basis[: k + 1], self.image[k])
        self.T = torch.nn.functional.pad(self.T, (0, 1, 0, 1))
        self.T[k], self.T[:, k] = column, column
        return True

    def shrink(self, run: Run, *wanted: Tensor) -> None:
        """Keep the span of `wanted`, in coordinates, and of T's lowest eigenvectors."""
        lowest = torch.linalg.eigh(self.T).eigenvectors[:, : self.size // 2]
        kept = torch.linalg.qr(torch.column_stack([*wanted, lowest])).Q.T
        run.space.rotate(self.basis[: self.size], kept)
        run.space.rotate(self.image[: self.size], kept)
        self.T = kept @ self.T @ kept.T

    def vector(self, run: Run, coordinates: Tensor) -> Tensor:
        """The vector with these coordinates."""
        return run.space.combine(self.basis[: self.size], coordinates)

    def coordinates(self, run: Run, vector: Tensor) -> Tensor:
        """The coordinates of the projection of `vector`."""
        return run.space.coordinates(self.basis[: self.size], vector)

    def shifted_image(self, run: Run, coordinates: Tensor, shift: float) -> Tensor:
        """(H + shift·I) times the vector with these coordinates, without a new product."""
        image = run.space.combine(self.image[: self.size], coordinates)
        return image + self.vector(run, shift * coordinates)
