"""The inverse Hessian estimate of a small model in full, as H = RᵀR.

In this form H cannot become indefinite, and it can have the square of the condition number that the
dtype allows a plain matrix. A parameter's rounding stays in its own column, whatever its unit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.box import Box
from ..core.vectors.point import Point, Secant, pair_between
from .blocking import blocked_direction
from .scaling import SelfScaling

_MOST_SCALE = 16.0
"""A pending scale beyond this factor is multiplied into the matrix. With bounds, every scale is."""


@dataclass(eq=False)
class Dense(Record):
    """R is `scale` times the first rows of `rows`. A number is quicker to change than a matrix.

    Attributes:
        seen, square: Rg and its squared norm, if `knows_gradient`.
    """

    rows: Tensor
    seen: Tensor
    square: float = 0.0
    knows_gradient: bool = False
    scale: float = 1.0

    @classmethod
    def over(cls, rows: Tensor, R: Tensor) -> Dense:
        """Start from `R`, in the memory of `rows`."""
        rows[: len(R)] = R
        return cls(rows, R.new_zeros(len(R)))

    @cached_property
    def _matrix(self) -> Tensor:
        return self.rows[: self.seen.shape[0]]

    def look(self, run: Run, point: Point) -> None:
        """Take up the gradient at `point`, unless `update` has just done so."""
        if self.knows_gradient:
            return
        self.seen = run.space.project(self._matrix, point.g).mul_(self.scale)
        if not isinstance(run.bounds, Box):  # A step within bounds does not need this read.
            self.square, self.knows_gradient = run.space.dot(self.seen, self.seen), True

    def direction(self, run: Run, point: Point) -> tuple[Tensor, float]:
        """−Hg, and its slope gᵀd. With bounds, `seen` becomes the u of the step d = −Rᵀu."""
        if not isinstance(run.bounds, Box):
            return run.space.combine(self._matrix, self.seen).mul_(-self.scale), -self.square
        d, slope, self.seen = blocked_direction(run, run.bounds, point, self._matrix, self.seen)
        self.knows_gradient = False
        return d, slope

    def update(
        self, run: Run, step: Secant, d: Tensor, t: float, correction: float, scaling: SelfScaling
    ) -> None:
        """The self-scaled Broyden update for the step s = t·d, where d = −Hg.

        With u = √φ·s/sᵀy + (1 − √φ)·Hy/yᵀHy, Broyden's class is
        H⁺ = (I − uyᵀ)·H·(I − yuᵀ)/τ + ssᵀ/sᵀy. Let a = Rg, w = Ry and u = Rᵀz. Then zᵀR(I − yuᵀ)
        is 0, so R⁺ = (R − wuᵀ)/√τ + zsᵀ/(‖z‖·√sᵀy) is a root of H⁺.
        """
        space, M, a, scale = run.space, self._matrix, self.seen, self.scale
        if run.bounds.count:
            w = space.project(M, pair_between(step.start, step.end)[1]).mul_(correction)
        else:
            w = space.project(M, step.end.g).mul_(scale * correction).sub_(a, alpha=correction)
        aa, aw, ww = space.dots((a, a), (a, w), (w, w))
        sy = -t * aw
        if not (0 < sy < math.inf and 0 < ww < math.inf):
            self.knows_gradient = False
            return
        tau, phi = scaling.broyden(t * t * aa / sy, ww / sy, space.dimension)

        def dot(u: tuple[float, float], v: tuple[float, float]) -> float:
            """Of two combinations of a and w."""
            return u[0] * (v[0] * aa + v[1] * aw) + u[1] * (v[0] * aw + v[1] * ww)

        growth, mix = 1 / math.sqrt(tau), math.sqrt(phi)
        # z is scaled by ‖w‖, which leaves it free of the loss's units.
        norm = math.sqrt(ww)
        z, gradient = (norm * mix / aw, (1 - mix) / norm), (1.0, 1 / correction)
        z_vector = (w * z[1]).add_(a, alpha=z[0])
        s_weight = 1 / math.sqrt(max(dot(z, z), 1.0) * sy)
        self.scale = scale * growth
        u, s = space.combine(M, z_vector), d * (-t * s_weight / self.scale)
        M.addmm_(torch.stack([w / norm, z_vector]).t(), torch.stack([u, s]), alpha=-1)
        if run.bounds.count or not 1 / _MOST_SCALE < self.scale < _MOST_SCALE:
            M.mul_(self.scale)
            self.scale = 1.0
        if run.bounds.count:
            return

        along_z = s_weight * dot((-t, 0.0), gradient)
        seen = (
            growth + along_z * z[0],
            growth * (gradient[1] - dot(z, gradient) / norm) + along_z * z[1],
        )
        self.seen, self.square = w.mul_(seen[1]).add_(a, alpha=seen[0]), abs(dot(seen, seen))
