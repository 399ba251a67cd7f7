"""Minimising the quadratic model gᵀs + sᵀHs/2 in a ball, or plus a cubic term, without H."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point
from ..core.vectors.space import on_host
from .lanczos import Lanczos
from .subspace import Subspace

Radius = Callable[[float], float]
"""The length that the step must have, given its multiplier λ: R in a ball, 2λ/M for a cubic."""

_BISECTIONS = 60
"""Halvings of log λ, which pin it to rounding from any range that floats can hold."""


@dataclass(eq=False)
class QuadraticModel(Record):
    """Both problems are solved by (H + λI)s = −g with H + λI ⪰ 0 and ‖s‖ = radius(λ).

    That is solved exactly on a subspace, which grows by the equation's residual. Grown from g
    alone, it would never meet an eigenvector orthogonal to g: the hard case. A `lanczos` search,
    if there is one, seeds it with the lowest eigenvector first.

    Attributes:
        forcing: The residual wanted, relative to the equation's terms.
        multiplier: λ of the latest solution.
    """

    subspace: Subspace
    forcing: float
    lanczos: Lanczos | None
    has_gradient: bool = False
    steps: int = 0
    multiplier: float = 0.0

    @classmethod
    def at(cls, run: Run, point: Point, forcing: float, lanczos: Lanczos | None) -> QuadraticModel:
        """The model at `point`."""
        return cls(lanczos.subspace if lanczos else Subspace.empty(run, point), forcing, lanczos)

    def minimise(self, run: Run, radius: Radius) -> tuple[Tensor, float]:
        """The step s, and gᵀs + sᵀHs/2. Calling again with another radius reuses the products."""
        if self.lanczos is not None:
            self.lanczos.search(run)
            self.subspace, self.lanczos = self.lanczos.subspace, None
        subspace, point = self.subspace, self.subspace.hessian.point
        if not self.has_gradient:
            self._grow(run, point.g)
            self.has_gradient = True
        while True:
            g = subspace.coordinates(run, point.g)
            s, multiplier = dense_minimiser(subspace.T, g, radius)
            residual = subspace.shifted_image(run, s, multiplier) + point.g
            wanted = self.forcing * max(point.grad_norm, multiplier * s.norm().item())
            step, value = subspace.vector(run, s), (g @ s + s @ subspace.T @ s / 2).item()
            if (
                run.space.norm(residual) <= wanted
                or self.steps >= 2 * run.space.dimension
                or not self._grow(run, residual, g, s)
            ):
                self.multiplier = multiplier
                return step, value
            self.steps += 1

    def _grow(self, run: Run, vector: Tensor, *wanted: Tensor) -> bool:
        if self.subspace.full and self.subspace.size < run.space.dimension:
            self.subspace.shrink(run, *wanted)
        return self.subspace.grow(run, vector)


def dense_minimiser(H: Tensor, g: Tensor, radius: Radius) -> tuple[Tensor, float]:
    """The step s and multiplier λ for a small dense H, by its eigenvalues."""
    eigenvalues, vectors = torch.linalg.eigh(H)
    values, slopes = eigenvalues.tolist(), (g @ vectors).tolist()
    floor = max(0.0, -values[0])
    gaps = [value + floor for value in values]

    def step(excess: float) -> list[float]:
        return [-slope / (gap + excess) for slope, gap in zip(slopes, gaps, strict=True)]

    low, high = 1e-150, 1e150  # Bounds on λ − floor.
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        too_long = math.hypot(*step(middle)) > radius(floor + middle)
        low, high = (middle, high) if too_long else (low, middle)
    s, multiplier = step(high), floor + high
    if floor > 0:  # The step ends on the boundary. In the hard case, only this takes it there.
        length, rest = radius(multiplier), math.hypot(*s[1:])
        s[0] = math.copysign(math.sqrt(max((length - rest) * (length + rest), 0.0)), s[0])
    return vectors @ on_host(s), multiplier
