"""Bending a step along the valley, with the Jacobian that it was made from.

The residuals at a trial show how far they are from linear. Solving again with them is geodesic
acceleration (Transtrum and Sethna). Here that is repeated, with Anderson's extrapolation, for as
long as a call earns more that way than it would with a new Jacobian.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..core.evaluation.returned import Traced
from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point, Secant
from .model import Model
from .residuals import Residuals

_LARGEST = 0.75
"""A correction that is longer than this share of the step means that the step is too long."""

_MOST = 20
"""The most trials along one step. With 10, PINNs end with twice the error."""

_MEMORY = 6
"""The trials that are extrapolated from. With 1, PINNs end with nearly three times the error."""

GLANCE = 0.5
"""What a trial with no backward pass costs, in closure calls."""

_HOPE = 0.3
"""The next trial is expected to gain this share of the fall that is still possible."""

_SLOWING = 0.7
"""The fall that is left to earn is at most this share of what the last trial earned."""


@dataclass(eq=False)
class Bending(Record):
    """The trials for one damping μ.

    Attributes:
        trial: The next step to try.
        reach, promised: ‖Dv‖ of the straight step, and the model's fall for it.
        tried, solved: The latest steps, and what solving again made of each.
        lowest: The lowest point among them.
    """

    mu: float
    trial: Tensor | None
    reach: float
    promised: float = math.nan
    tried: list[Tensor] = field(default_factory=list)
    solved: list[Tensor] = field(default_factory=list)
    lowest: Point | None = None
    calls: int = 0

    @classmethod
    def start(cls, run: Run, model: Model, mu: float, radius: float) -> Bending:
        """From the straight step for this damping. If there is none, its reach is `radius`."""
        v = model.step(mu).to(run.best.x)
        v *= min(run.oracle.longest(v), 1.0)
        reach = model.length(v)
        return cls(mu, v, reach) if 0 < reach < math.inf else cls(mu, None, radius, reach)

    def search(self, run: Run, model: Model, spent: float, glances: bool) -> Secant | None:
        """The lowest trial. `spent` is what the step has cost before, in calls.

        With `glances` the trials have no backward pass, and the lowest is called again with one.
        """
        best, spent = run.best, (spent + 1) / GLANCE if glances else spent
        if not model.has_stepped:  # After an interruption it is a new one.
            model.step(self.mu)
        while self.trial is not None:
            end, residuals = (self._glance if glances else self._probe)(run, model, self.trial)
            self.trial, self.calls = None, self.calls + 1
            if not isinstance(residuals, Residuals):
                break
            before, now = self.lowest.f if self.lowest else math.inf, end.f
            if now < before:
                self.lowest = end
                hoped = max(best.f - self.promised, now * (now / before) ** _SLOWING)
                earned, to_earn = _log_ratio(best.f, now), _log_ratio(now, hoped)
                earns = _HOPE * to_earn * (spent + self.calls) > earned
                if earns and now - hoped > model.noise and self.calls < _MOST:
                    self._bend(model, end.x - best.x, residuals)
            del residuals  # Its graph must not outlive the next call.
        if not (glances and self.lowest):
            return run.oracle.secant(best, self.lowest) if self.lowest else None
        if self.lowest.f > best.f + model.noise:
            return None
        step, residuals = _probed(run, model, self.lowest.x)
        return step if residuals else None

    def _probe(self, run: Run, model: Model, trial: Tensor) -> tuple[Point, Traced | None]:
        step, residuals = _probed(run, model, run.best.x + trial)
        if not self.calls:
            self.promised = model.fall(step.end.x - run.best.x, step.start_slope)
        return step.end, residuals

    def _glance(self, run: Run, model: Model, trial: Tensor) -> tuple[Point, Traced | None]:
        """Only the position and the loss of this point are its own."""
        best = run.best
        x, f, residuals = run.oracle.glance(best.x + trial)
        if not self.calls:
            self.promised = model.fall(x - best.x, *run.space.dots((best.g, x - best.x)))
        return replace(best.alias(), x=x, f=f), residuals

    def _bend(self, model: Model, at: Tensor, residuals: Residuals) -> None:
        solved = model.corrected(at, residuals).to(at)
        if not model.length(solved - at) < _LARGEST * self.reach:
            return
        self.tried, self.solved = [*self.tried, at][-_MEMORY:], [*self.solved, solved][-_MEMORY:]
        self.trial, steps = solved, torch.stack(self.solved)
        if len(steps) > 1:  # The mix of the trials that needs the least correction.
            gaps = model.scaled(steps - torch.stack(self.tried)).cpu()
            mix = torch.linalg.lstsq((gaps[-1] - gaps[:-1]).T, gaps[-1, :, None], driver="gelsd")
            shares = mix.solution.to(at.dtype).to(at.device)
            self.trial = solved - (shares * (solved - steps[:-1])).sum(0)


def _probed(run: Run, model: Model, x: Tensor) -> tuple[Secant, Residuals | None]:
    """The step to `x`, and the residuals there unless the run must not go there."""
    step = run.oracle.probe(x, run.best)
    residuals = run.oracle.traced(step.end) if step.end.ok else None
    if isinstance(residuals, Residuals) and not model.is_stranded(step, residuals):
        return step, residuals
    return step, None


def _log_ratio(before: float, after: float) -> float:
    return math.log(max(before, math.ulp(0))) - math.log(max(after, math.ulp(0)))
