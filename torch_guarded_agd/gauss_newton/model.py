"""The linear model of the residuals at one point, and its steps within a radius and the bounds."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..core.formulas import VANISHED, leads
from ..core.run import Run
from ..core.vectors.box import Box
from ..core.vectors.point import Secant
from .passes import GraphPasses
from .residuals import Residuals
from .systems import System

_TOLERANCE = 0.25
"""A step's length may differ from the radius by this much, in its logarithm."""

_TRIES = 8
"""The most dampings that are tried for one radius."""

_ROUNDS = 3
"""How often entries that would cross a bound are stopped there, and the others solved for again."""

_LEAP = 100
"""An entry has leapt if its step, by its new column, would change the loss this many times over."""

WARY_STEPS = 12
"""After a step would have met a bound, this many have Coleman and Li's damping, which keeps them
inside. Early steps that land on a bound often stay there: arms reach a sixth fewer poses."""

_NEAR = 0.05
"""An entry that has only this share of its way to a bound left may land on it at once."""


def wary_damping(box: Box, start: Tensor, x: Tensor, g: Tensor) -> Tensor:
    """Coleman and Li's addition to the diagonal of JᵀJ, on the way from `start`."""
    ahead = box.upper.where(g < 0, box.lower)
    room, whole = (ahead - x).abs(), (ahead - start).abs()
    return (g.abs() / room).where(room > _NEAR * whole, 0)


def outgrows(eps: float, lengths: Tensor, D: Tensor, step: Tensor, f: Tensor | float) -> Tensor:
    """The entries that have leapt, because their columns were only rounding noise before the step.

    A round spot's angle is one. Its new `lengths` show that the step was far too long for it.
    """
    return (lengths * eps**0.5 > D) & ((lengths * step).square() > _LEAP * f)


class Model:
    """Steps that minimise ‖r + Jv‖² + the weight decay + μ‖Dv‖², from the best point.

    The system has one factor t for all of its damping. That is exact for the `centre` μ, and for
    any μ if D and the weight decay are in proportion. Otherwise it damps a little more or less.
    `wary` is a `wary_damping`, which shortens the steps but is no part of their promised fall.
    """

    def __init__(
        self, run: Run, system: System, D: Tensor, centre: float, wary: Tensor | None = None
    ) -> None:
        self._run, self._system, self._D = run, system, D
        take, best = system.workspace.take, run.best
        self._x, self._decay, self._push = take(best.x), torch.zeros_like(D), torch.zeros_like(D)
        for penalty in run.oracle.penalties:  # Its Hessian is taken to be diagonal.
            self._decay += take(penalty.times(torch.ones_like(best.x))) / 2
            self._push += take(penalty.at(best.x)[1]) / 2
        # Entries with no fixed damping must not swamp those that have one.
        fixed = self._decay if wary is None else self._decay + take(wary)
        decayed = (fixed / (fixed + D * D)).nan_to_num_(0.0).max().item()
        self._centre = centre = max(centre, decayed * system.LEAST**0.5)
        scale = (fixed + centre * D * D).rsqrt().nan_to_num_(0.0, 0.0, 0.0)
        self._scale = scale if best.free is None else scale * take(best.free)
        self._share = (fixed * self._scale.square()).max().item()
        self._stopped, self._mu = torch.zeros_like(D), math.nan
        system.rescale(self._scale)
        self.has_stepped = False
        self.noise = run.rounding.resolution(best, self.length(best.x) ** 2)
        """A fall that the loss's values cannot show."""

    def scaled(self, v: Tensor) -> Tensor:
        """Dv."""
        return self._D * self._system.workspace.take(v)

    def is_stranded(self, step: Secant, residuals: Residuals) -> bool:
        """Whether the residuals have stopped depending on an entry that led the step."""
        start, end, workspace = step.start, step.end, self._system.workspace
        level = leads(start.g * (end.x - start.x), step.start_slope)
        level &= end.g.abs() < VANISHED * start.g.abs()
        if not level.any():
            return False
        flat = self._run.oracle.flat  # A gradient is small at a minimum too, but a column is not.
        passes = GraphPasses.of(residuals, flat, workspace)
        columns = workspace.take(flat.gather(passes.truth[: len(flat.params)]))
        gone = self._run.space.ranks.total(columns.abs()) < VANISHED * self._D
        return end.f > self.noise and bool((gone * workspace.take(level)).any())

    def length(self, v: Tensor) -> float:
        """‖Dv‖."""
        return torch.linalg.vector_norm(self.scaled(v)).item()

    def fall(self, step: Tensor, slope: float) -> float:
        """What the model predicts for a step, along which the loss has this slope."""
        v = self._system.workspace.take(step)
        return -slope - float(self._system.curvature(v)) - float(self._decay @ (v * v))

    def damping_for(self, radius: float) -> float:
        """The μ whose step is about as long as `radius`, or the least: by secants of logarithms."""
        mu = max(self._centre, self._system.LEAST)
        self._release()
        low, high, slope, last = self._system.LEAST / 2, math.inf, -0.5, None
        for _ in range(_TRIES):
            excess = math.log(self.length(self._solve(mu)) / radius or math.ulp(0))
            if abs(excess) < _TOLERANCE or (excess < 0 and mu <= self._system.LEAST):
                return mu
            low, high = (low, mu) if excess < 0 else (mu, high)
            if last and math.isfinite(excess + last[1]):
                slope = max(min((excess - last[1]) / math.log(mu / last[0]), -0.01), -1.0)
            change = max(min(-excess / slope, 10.0), -30.0) if math.isfinite(excess) else 3.0
            last, mu = (mu, excess), max(mu * math.exp(change), self._system.LEAST)
            if not low < mu < high:
                mu = max(math.sqrt(low * high), self._system.LEAST)
            if mu == last[0]:
                break
        return mu if high == math.inf else high

    def meets_a_bound(self, radius: float) -> bool:
        """Whether the straight step of this length would take an entry from inside to a bound."""
        x = self._run.best.x
        ahead = x + self._solve(self.damping_for(radius)).to(x)
        inside = self._run.bounds.project(ahead)
        return bool(((inside != ahead) & (inside != x)).any())

    def step(self, mu: float) -> Tensor:
        """The step for this μ."""
        self.has_stepped = True
        self._release()
        v, take = self._solve(mu), self._system.workspace.take
        for _ in range(_ROUNDS if self._run.bounds.count else 0):
            ahead = (self._x + v).to(self._run.best.x)
            inside = self._run.bounds.project(ahead)
            crosses = take(inside != ahead) * self._system.scale > 0
            if not crosses.any():
                break
            self._stopped = (take(inside) - self._x).where(crosses, self._stopped)
            self._system.rescale(self._system.scale * ~crosses)
            self._mu = math.nan
            v = self._solve(mu)
        return v

    def corrected(self, at: Tensor, residuals: Residuals) -> Tensor:
        """The last `step` again, now that the `residuals` at the step `at` are known."""
        system = self._system
        return self._solution(system.workspace.take(at), system.jacobian.arrange(residuals))

    def _solution(self, at: Tensor, r: Tensor) -> Tensor:
        return self._stopped + self._system.solve(r, at - self._stopped, self._push)

    def _release(self) -> None:
        """Undo the stops of an earlier step."""
        if self._system.scale is not self._scale:
            self._stopped, self._mu = torch.zeros_like(self._D), math.nan
            self._system.rescale(self._scale)

    def _solve(self, mu: float) -> Tensor:
        """The step for this μ, with the present stops. NaN if μ is too small for the arithmetic."""
        t = self._share + max(1 - self._share, 1e-12) * mu / self._centre
        if mu != self._mu:
            self._mu = math.nan
            if not self._system.damp(t):
                return self._D * math.nan
            self._mu, self._step = mu, self._solution(0 * self._D, self._system.jacobian.residuals)
        return self._step
