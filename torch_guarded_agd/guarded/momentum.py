"""The cheap steps of `GuardedAGD`: self-tuning AGD at one closure call a step.

Only the extrapolated points are evaluated. The secant between two consecutive ones then has to do
three jobs: estimate L, tell when to restart, and serve as a witness pair.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from ..core.evaluation.measuring import Gauges
from ..core.ray import Ray
from ..core.run import Run
from ..core.vectors.point import Point, Secant
from ..core.vectors.space import along
from ..paper.trajectory import momentum
from ..paper.witness import evidence, is_proof
from .guard import CheapSteps

_FIRST_ALPHA = 1e-3
"""α/L while the gradient is as large as at the start. Ten times more is much slower on networks."""

_HEADROOM = 1.5
"""L over the secant's curvature. With momentum near 1, AGD is stable only above 3/4 of L₁."""

_MAX_GROWTH = 4.0
"""The most that one step raises L, so that a single wild trial is soon forgotten."""

_WILD = 1e6
"""A step that goes uphill after promising this many times the loss raises L by far more. It comes
after a plateau, where L can have fallen by a hundred powers of ten."""

_DECAY = (0.005, 0.1)
"""The least and the most share by which L falls in a step that gives no reason to keep it."""

_DECAY_RECOVERY = 1.01
"""L's rate of decay is halved whenever L has to rise again, and otherwise grows by this factor. So
L falls quickly on a flattening loss, and settles on one whose top curvature keeps reappearing."""

_RAY_GROWTH = 3.0
"""A witness is followed in steps that grow by this factor."""

_RAY_LIMIT = 8
"""The most steps along a witness. The paper's grid takes 200 calls."""


@dataclass(eq=False)
class Momentum(CheapSteps):
    """AGD with the momentum of Algorithm 1 for α = 10⁻³·L·(‖g‖/‖g₀‖)^(2/3).

    That is item 2 of supplement E.1 without the loss's units. The proximal term itself is left to
    the audits: only the proof needs it.

    Attributes:
        L: An estimate of the gradient's Lipschitz constant, in the run's geometry.
        plain_step: 1/L as a step size along the raw gradient.
        x, y: The last extrapolated point, and the gradient step before it.
        height: f(x) above its value at the last restart.
        ray: The search along a witness, if the last step found one.
    """

    L: float
    x: Point
    y: Tensor
    plain_step: float
    decay: float = _DECAY[1]
    height: float = 0.0
    ray: Ray | None = None

    def resumed(self, run: Run) -> Momentum:
        return Momentum(self.L, run.best, run.best.x, self.plain_step, self.decay)

    @property
    def step_size(self) -> float:
        return self.plain_step

    @property
    def follows_geometry(self) -> bool:
        return True

    def step(self, run: Run) -> Secant | None:
        if self.ray is not None:
            self._exploit(run, self.ray)
            return None
        x, geometry = self.x, run.geometry
        progress = x.grad_norm / max(run.rounding.start_grad, x.grad_norm) if x.grad_norm else 0.0
        share = max(_FIRST_ALPHA * progress ** (2 / 3), run.rounding.eps**2)  # α/L
        y = run.bounds.descend(x, 1 / self.L, partial(_apply, run), geometry.diagonal)
        y = run.oracle.allowed(y) if run.oracle.max_step < math.inf else y
        ahead, gauges = y - self.y, Gauges(geometry)
        step = run.oracle.probe(along(y, ahead, momentum(1 / share + 2), out=ahead), x, gauges)
        scale = abs(x.f) + abs(run.rounding.start_loss - x.f)
        excess = -step.start_slope / scale if scale and step.rise > 0 else 0.0
        if not step.end.ok or step.overshoots or excess > _WILD:
            self.L *= math.sqrt(excess) if _WILD < excess < math.inf else _MAX_GROWTH
            self._restart(run)
            return None
        if step.length == 0:  # Too short to change a digit.
            self.L /= 2
            return None
        stretch = geometry.lengths(step)[0] / step.length
        guilty = is_proof(run, evidence(run.rounding, step, -share * self.L * stretch * stretch))

        run.offer(step)
        curvature = geometry.curvature(step)
        self._estimate_smoothness(step, curvature)
        geometry.learn(run.space, step)
        if curvature:  # If the kind of geometry has changed, so have the units of L.
            self.L *= geometry.curvature(step) / curvature or 1.0
        self.plain_step = geometry.plain_step(step, 1 / self.L) or self.plain_step
        self.x, self.y, self.height = step.end.alias(), y, self.height + step.rise
        if guilty:
            run.count("witnesses_found")
            run.note("witness")
        if step.rise > 0 and (self.height > 0 or step.end_slope > 0):
            self._restart(run)
        elif guilty and step.end_slope < 0:
            self.ray = Ray(step.end, step.end.x - x.x, _RAY_GROWTH - 1, _RAY_GROWTH, _RAY_LIMIT)
        return step

    def _estimate_smoothness(self, step: Secant, curvature: float) -> None:
        wanted, (least, most) = _HEADROOM * curvature, _DECAY
        if wanted <= self.L and step.rise > 0 and self.height == 0:
            # Uphill from a standstill, so too long: the secant has passed over the curvature.
            wanted = 2 * self.L
        if wanted > self.L:
            self.L, self.decay = min(wanted, _MAX_GROWTH * self.L), max(self.decay / 2, least)
        else:
            self.L = max(wanted, (1 - self.decay) * self.L)
            self.decay = min(_DECAY_RECOVERY * self.decay, most)

    def _exploit(self, run: Run, ray: Ray) -> None:
        tip, self.ray = ray.follow(run), None
        if ray.steps and run.offer(tip):
            run.count("witnesses_exploited")
            run.note("curvature_step")
            self._restart(run)

    def _restart(self, run: Run) -> None:
        self.x, self.y, self.height = run.best.alias(), run.best.x.detach(), 0.0
        run.note("restart")


def _apply(run: Run, vector: Tensor, scale: float, free: Tensor | None) -> Tensor:
    return run.geometry.apply(run.space, vector, scale)
