"""The cheap steps of `GuardedQuasiNewton`: self-scaled BFGS with a Wolfe line search."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from ..core.evaluation.oracle import Stuck
from ..core.run import Run
from ..core.vectors.point import Secant
from ..guarded.guard import CheapSteps
from ..search.wolfe import WolfeSearch
from .metric import Metric

_FLATNESS = 0.9
"""Wolfe's curvature constant. Anything tighter costs more calls than it saves iterations."""

_CORRECTION = 1.5
"""The most by which the loss's values may correct a secant's curvature, in either direction."""

_MEMORY = 0.1
"""The weight of the latest step in `shortness`."""

_TARGET, _GAIN = -0.1, 1.5
"""Self-scaling steers `shortness` to this target with this gain. Below zero, since a step that is
too long is cut to size for free and one too short is not. Lower suits PINNs; higher, quadratics."""


@dataclass(eq=False)
class SelfScaledBFGS(CheapSteps):
    """BFGS on H/τ, with τ ≤ 1.

    BFGS soon shrinks an H that is too large, and is slow to grow one that is too small. Al-Baali's
    τ = min(1, 1/b), with b = sᵀH⁻¹s/sᵀy, grows it on any step that falls short. But b also
    scatters about 1 when H is right, and then that rule only blurs what H has learned. So here it
    acts as far as b has been high on average.

    Attributes:
        scaled: Whether a step has given H its scale.
        shortness: A running mean of log b.
        failed: Whether the last line search found no step.
        fall: The last step's decrease in loss.
        gradient: That at the best point, in the metric's coordinates, once it has been absorbed.
    """

    ON_HOST: ClassVar[tuple[str, ...]] = ("gradient",)

    metric: Metric
    scaled: bool = False
    shortness: float = 0.0
    failed: bool = False
    fall: float = math.inf
    gradient: Tensor | None = None
    search: WolfeSearch | None = None

    def resumed(self, run: Run) -> SelfScaledBFGS:
        return SelfScaledBFGS(self.metric, self.scaled, self.shortness, self.failed)

    @property
    def step_size(self) -> float:
        return self.metric.gamma

    def step(self, run: Run) -> Secant | None:
        metric, space = self.metric, run.space
        if self.gradient is None:
            self.gradient = metric.make_room(space, metric.absorb(space, run.best))
        direction = self._direction(self.gradient)
        slope = direction.dot(self.gradient).item()
        if not slope < 0:  # Rounding has cost H its definiteness.
            self._give_up(run)
            return None
        # The first trial expects the last step's decrease again, which absorbs an overgrown H.
        t = min(1.0, 2.02 * self.fall / -slope)
        self.search = self.search or WolfeSearch(
            run.best, metric.vector(space, direction), t, _FLATNESS, strong=False
        )
        step = self.search.search(run)
        t, self.search = self.search.t, None
        if step is None or not run.offer(step):
            self._give_up(run)
            return None

        gradient = metric.absorb(space, step.end)
        s, y = t * direction, gradient - self.gradient
        self._learn(s, y, -t * t * slope, step)
        if not self.scaled:  # No curvature yet, so all that is known is the length that worked.
            metric.rescale(t * metric.gamma)
        self.gradient = metric.make_room(space, gradient, s, y)
        self.fall, self.failed = -step.rise, False
        return step

    def _direction(self, gradient: Tensor) -> Tensor:
        return (self.metric.M @ gradient).neg_()

    def _learn(self, s: Tensor, y: Tensor, sBs: float, step: Secant) -> None:
        """Update H from the pair (s, y), where `sBs` is sᵀH⁻¹s. This rescales y in place."""
        sy = s.dot(y).item()
        if not sy > 0:
            return
        # sᵀy is the mean curvature over the step. The cubic through both values and slopes gives
        # that at its end, which is where the next step starts (Zhang, Deng and Chen).
        correction = 1 + 6 * (step.trapezoid - step.rise) / sy
        correction = min(max(correction, 1 / _CORRECTION), _CORRECTION)
        y *= correction
        sy *= correction
        if not self.scaled:
            yy = y.dot(y).item()
            if not 0 < yy < math.inf:
                return
            self.metric.rescale(sy / yy)
            self.scaled, sBs = True, s.dot(s).item() * yy / sy
        b = min(max(sBs / sy, 1e-3), 1e100)  # One step far too long says little about the rest.
        self.shortness += _MEMORY * (math.log(b) - self.shortness)
        tau = min(1.0, max(1 / b, math.exp(_GAIN * (_TARGET - self.shortness))))
        self.metric.update(s, y, tau)

    def _give_up(self, run: Run) -> None:
        """Hand over to an audit. If that was tried already, H is to blame and starts afresh."""
        if not (self.failed and self.scaled):
            self.failed = True
            raise Stuck
        self.metric.rescale(run.first_step(None))
        self.scaled, self.shortness, self.fall = False, 0.0, math.inf
        run.note("restart")
