"""The Lagrangian's curvature from differences of its gradient."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.formulas import MARGIN
from ..core.record import Record
from .sqp.inward import level_bounds
from .sqp.proposal import Proposal
from .sqp.state import Course, Expansion

_LEAST_BEND = 0.2
"""Powell's damping: an update keeps at least this share of the curvature along its step."""


@dataclass(eq=False)
class Learned(Record):
    """A positive definite B in place of the Hessian, by damped BFGS updates.

    Attributes:
        measured_at: Where B was last set to the true curvature along the active constraints.
        bends_down: Whether that was negative somewhere.
    """

    ON_HOST = ("B", "measured_at")

    B: Tensor
    is_scaled: bool = False
    measured_at: Tensor | None = None
    bends_down: bool = False

    @classmethod
    def start(cls, course: Course) -> Learned:
        """Its first step is about as long as the entries' sizes."""
        return cls((course.scale / course.sizes[0].square()).diag())

    def updated(self, s: Tensor, y: Tensor) -> Learned:
        """For a step s, over which the Lagrangian's gradient has changed by y."""
        B, sy = self.B, (s @ y).item()
        if not self.is_scaled and sy > 0:
            B = B * min(((y * y / B.diagonal()).sum() / (s @ B @ s)).sqrt().item(), 1e4)
        lengths = B.diagonal().sqrt()
        if (y / lengths).norm() < _LEAST_BEND * (B @ s / lengths).norm():
            B = B * _LEAST_BEND  # Shrunk along s alone, B would soon be singular to rounding.
        sBs = (s @ (Bs := B @ s)).item()
        if sy < _LEAST_BEND * sBs:
            y, sy = Bs.lerp(y, (1 - _LEAST_BEND) * sBs / (sBs - sy)), _LEAST_BEND * sBs
        B = B - torch.outer(Bs, Bs) / sBs + torch.outer(y, y) / sy
        return replace(self, B=B, is_scaled=True) if B.isfinite().all() else self

    def is_measured(self, at: Expansion, course: Course) -> bool:
        """Whether B is true here, so that a small step shows a minimum."""
        if self.measured_at is None:
            return False
        return bool(
            ((at.x - self.measured_at).abs() <= at.eps**0.25 * course.probed_sizes(at.x)[0]).all()
        )

    def measured(self, at: Expansion, course: Course, S: Tensor, Y: Tensor) -> Learned:
        """From short steps in the rows of S, and the gradient's changes in those of Y."""
        sizes = course.probed_sizes(at.x)[0]
        Q, R = torch.linalg.qr((S / sizes).T)
        M = torch.linalg.solve_triangular(R, Q.T @ (Y * sizes).T, upper=True, left=False)
        values, vectors = torch.linalg.eigh((M + M.T).nan_to_num_(0.0, 0.0, 0.0) / 2)
        least = at.eps**0.25 * values.norm() + MARGIN * at.eps**0.5 * (at.g * sizes).norm()
        across, along = torch.eye(len(sizes), dtype=Q.dtype, device="cpu") - Q @ Q.T, Q @ vectors
        B = across @ (self.B * sizes * sizes[:, None]) @ across + (along * values.abs()) @ along.T
        return Learned(B / sizes / sizes[:, None], True, at.x, bool((values < -least).any()))


def tangents(at: Expansion, course: Course, step: Proposal, J: Tensor) -> Tensor:
    """Short steps that span the moves along the active constraints and bounds."""
    leaves = (step.target != at.x) | level_bounds(at, step.multipliers)
    sizes, free = course.probed_sizes(at.x)[0], (~at.is_on_bound | leaves)[0]
    rows = (J * sizes)[step.solution.held[0]][:, free]
    _, values, vectors = torch.linalg.svd(torch.nn.functional.normalize(rows, eps=1e-300))
    along = vectors[int((values > at.eps**0.5).sum()) :]
    steps = sizes.new_zeros(len(along), len(sizes))
    steps[:, free] = along
    return _short_steps(at, course, steps)


def _short_steps(at: Expansion, course: Course, directions: Tensor) -> Tensor:
    """Each is turned round if that keeps more of it inside the bounds."""
    steps = directions * course.probed_sizes(at.x)[0] * at.eps**0.5

    def lost(steps: Tensor) -> Tensor:
        outside = (at.x + steps < at.lower) | (at.x + steps > at.upper)
        return (directions.square() * outside).sum(1, keepdim=True)

    return steps.where(lost(steps) <= lost(-steps), -steps)
