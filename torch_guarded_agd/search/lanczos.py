"""The Hessian's lowest eigenpair by the Lanczos method."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point
from .hessian import Hessian, movable
from .subspace import Subspace

DELTA = 1e-2
"""The default probability δ that a random start misses the lowest eigenvector."""

_RELATIVE_ACCURACY = 1e-4
"""The default accuracy as a share of ‖H‖, which bounds a search to under 1,000 products."""


@dataclass(eq=False)
class Eigenpair:
    """A unit vector, its curvature vᵀHv, and the estimate of ‖H‖ that came with them."""

    vector: Tensor
    value: float
    norm: float


@dataclass(eq=False)
class EigenSearch(Record):
    """A search for a unit v with vᵀHv ≤ λ_min + accuracy, from a random start.

    Attributes:
        accuracy: Absolute; if None, `relative` times ‖H‖.
        norm: The estimate of ‖H‖ so far, from below.
    """

    next: Tensor
    accuracy: float | None
    relative: float
    delta: float
    steps: int
    norm: float

    def search(self, run: Run, enough: float = -math.inf) -> Eigenpair:
        """The lowest eigenpair, or sooner a fair approximation of one below `enough`."""
        raise NotImplementedError

    def _finished(self, run: Run, value: float, residual: float, enough: float) -> bool:
        n, noise = run.space.dimension, Hessian.accuracy(run) * self.norm
        accuracy = max(self.accuracy or self.relative * self.norm, noise)
        # A random start has about δ/√n of any eigenvector, which would show in the residual.
        if residual <= max(accuracy * self.delta / math.sqrt(n), noise):
            return True
        if value < min(enough, -10 * noise) and residual <= -value / 2:
            return True
        return self.steps >= self._bound(math.log(n / self.delta**2), self.norm / accuracy)

    def _bound(self, log: float, condition: float) -> float:
        raise NotImplementedError


@dataclass(eq=False)
class Lanczos(EigenSearch):
    """Lanczos with full re-orthogonalisation, and thick restarts to bound its memory.

    Adding the lowest Ritz vector's residual spans the same Krylov space as the three-term
    recurrence, and tolerates inexact products. The search stops on a small residual, or at the
    bound log(n/δ²)·√(‖H‖/accuracy)/(2√2) of Ma's slides. That bound is proved for Lanczos without
    restarts; keeping half of the Ritz vectors loses little, but is not covered by the proof.
    """

    subspace: Subspace

    @classmethod
    def start(
        cls,
        run: Run,
        point: Point,
        seed: int,
        accuracy: float | None = None,
        relative: float = _RELATIVE_ACCURACY,
        delta: float = DELTA,
    ) -> Lanczos:
        """A search at `point`."""
        first = movable(run, point, run.gaussian(seed))
        return cls(first, accuracy, relative, delta, 0, 0.0, Subspace.empty(run, point))

    def search(self, run: Run, enough: float = -math.inf) -> Eigenpair:
        subspace = self.subspace
        while True:
            grew = subspace.grow(run, self.next)
            values, vectors = torch.linalg.eigh(subspace.T)
            value, ritz = values[0].item(), vectors[:, 0]
            self.next = subspace.shifted_image(run, ritz, -value)
            residual = run.space.norm(self.next)
            self.steps += 1
            self.norm = max(self.norm, -value, values[-1].item(), residual)
            complete = not grew or subspace.size == run.space.dimension
            if complete or self._finished(run, value, residual, enough):
                return Eigenpair(subspace.vector(run, ritz), value, self.norm)
            if subspace.full:
                subspace.shrink(run)

    def _bound(self, log: float, condition: float) -> float:
        return log * math.sqrt(condition / 8)
