"""A second-order guarantee for any method (section D of the 2017 paper's supplement)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from ..core.run import Method, Run
from .curvature_step import CurvatureStep
from .hessian import Hessian, movable
from .lanczos import EigenSearch, Lanczos
from .power import PowerIteration

_NOISE_MARGIN = 10
"""Curvature within this many errors of a Hessian product from zero is taken for zero."""


@dataclass(eq=False)
class SecondOrder(Method):
    """Runs `inner` to a stationary point, steps along negative curvature there, and repeats.

    Attributes:
        tolerance: α. A run ends with λ_min ≥ −α, unless the search's random start was unlucky.
            If None, the search has its default accuracy and any curvature that it finds is tried.
        L2: If known, sets the step's length 2|λ|/L₂. Otherwise it is found by halving.
        power: Search by power iteration instead of Lanczos.
        eta: If given, the step is (41c), the better of x ± ηv.
    """

    inner: Method
    tolerance: float | None = None
    L2: float | None = None
    seed: int = 0
    power: bool = False
    eigen_search: EigenSearch | None = None
    step: CurvatureStep | None = None
    eta: float | None = None

    def iterate(self, run: Run) -> None:
        self.inner.iterate(run)

    def resumed(self, run: Run) -> SecondOrder:
        return replace(self, inner=self.inner.resumed(run), eigen_search=None, step=None)

    def overtaken(self, run: Run) -> SecondOrder:
        return replace(self, inner=self.inner.overtaken(run), eigen_search=None, step=None)

    def conclusion(self, run: Run) -> str:
        return self.inner.conclusion(run)

    def escape(self, run: Run) -> bool:
        self.step = self.step or self._find_step(run)
        taken = None if self.step is None else self.step.take(run)
        self.step = None
        if taken is None or not run.offer(taken):
            return False
        run.findings["lowest_curvature"] = None  # It described the point just left.
        return True

    @property
    def escapes(self) -> bool:
        return True

    @property
    def step_size(self) -> float:
        return self.inner.step_size

    @property
    def shown_lr(self) -> float:
        return self.inner.shown_lr

    def promise(self, run: Run) -> float:
        return self.inner.promise(run)

    @property
    def caveat(self) -> str:
        return self.inner.caveat

    @property
    def follows_geometry(self) -> bool:
        return self.inner.follows_geometry

    @property
    def takes_help(self) -> bool:
        return self.inner.takes_help

    @property
    def patience(self) -> float:
        return self.inner.patience

    def _find_step(self, run: Run) -> CurvatureStep | None:
        point, accuracy = run.best, self.tolerance and self.tolerance / 2
        scale = max(point.norm, 1.0)
        # Beside a curved valley of minima, λ_min is about −‖g‖/radius, and no sign of a saddle.
        threshold = accuracy or 10 * point.grad_norm / scale
        if not run.space.norm(movable(run, point, torch.ones_like(point.x))):
            return None
        if self.eigen_search is None:
            start = PowerIteration.start if self.power else Lanczos.start
            self.eigen_search = start(run, point, self.seed, accuracy)
        pair = self.eigen_search.search(run, enough=-threshold)
        self.eigen_search, run.findings["lowest_curvature"] = None, pair.value
        if pair.value >= -max(threshold, _NOISE_MARGIN * Hessian.accuracy(run) * pair.norm):
            return None
        if self.eta:
            return CurvatureStep(point, pair.vector, pair.value, self.eta, both_ways=True)
        length = -2 * pair.value / self.L2 if self.L2 else scale
        return CurvatureStep.along(run, point, pair.vector, pair.value, length)
