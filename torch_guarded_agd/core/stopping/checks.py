"""The two kinds of `Check`: the whole Hessian of a small model, or a part of a large one's."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..formulas import MARGIN
from ..run import Run
from ..vectors.point import Secant
from .blame import blamed
from .check import FAR_MORE, Check, Parabola
from .probe import Probe

_SMALL = 12
"""Up to this many parameters, each gets a direction."""

_NEWTON_STEPS = 3
"""A check may finish a run with this many Newton steps. More work is left to the method."""

_IN_GEOMETRY = 4
"""A large model is probed along this many conjugate gradients, preconditioned by the geometry."""

_IN_SWINGS = 2
"""This many more probes are scaled by `Check.swing`, in case the geometry has the units wrong."""


def is_small(run: Run) -> bool:
    """Whether a check measures the whole Hessian."""
    return run.space.dimension <= _SMALL


def sizes(run: Run, step_size: float) -> Tensor:
    """`Check.size`, given the method's `step_size`."""
    best, rounding = run.best, run.rounding
    fallen = abs(rounding.start_loss - best.f) + abs(best.f)
    fallen = fallen or best.grad_norm * step_size * best.grad_norm or 1.0
    near_zero = run.geometry.unit_lengths(best.x, step_size) * math.sqrt(fallen)
    near_zero = near_zero.fmin(fallen / best.g.abs())  # A method's step size may be far too large.
    size = torch.maximum(best.x.abs(), near_zero.mul_(25 * math.sqrt(rounding.fine_eps)))
    return size.clamp_(min=torch.finfo(size.dtype).tiny)


def start_check(run: Run, step_size: float) -> Check:
    """A new check at the best point, of the kind that suits the model's size."""
    size, g, eps = sizes(run, step_size), run.best.projected, run.rounding.fine_eps
    # A coordinate's probe may be long enough for precise differences. One along the gradient of
    # a large model meets its stiffest direction, where that would raise the loss visibly.
    kind, t = (AxisCheck, 4 * eps**0.5) if is_small(run) else (GradientCheck, eps**0.75)
    return kind(size, g.abs(), max(t, 4 * run.rounding.eps), Parabola.start(g))


@dataclass(eq=False)
class AxisCheck(Check):
    """A direction for each axis, conjugate to all before it."""

    def _count(self, run: Run) -> int:
        return len(run.space.axes(run.reached))

    def _source(self, run: Run) -> Tensor:
        return run.space.axes(run.reached)[self.directions] * self.size

    def _length(self, run: Run, direction: Tensor) -> float:
        return run.space.norm(direction / self.size)

    def _take(self, run: Run, probe: Probe, step: Secant | None) -> None:
        if step and not probe.flat and not self._is_swamped(run, step):
            self.swing = self.swing + probe.swing(step)
            self._learn(run, probe, step)
        else:  # Beside stiff directions this may be a curved valley, which a probe soon leaves.
            self._bound(run, probe, least_reach=float(bool(self.model.steps and probe.good)))
        if probe.flat:
            self.flat.append(blamed(run, run.space.axes(run.reached)[self.directions]))

    def _is_swamped(self, run: Run, step: Secant) -> bool:
        """Whether most of the curvature is only a trace of the stiff directions before."""
        model, y = self.model, step.end.g - step.start.g
        overlaps = run.space.dots(*((s, y) for s in model.steps)) if model.steps else []
        return sum(o / b * o for o, b in zip(overlaps, model.bends, strict=True)) > step.bend / 2

    def _has_more(self, run: Run) -> bool:
        return self.newton_steps > _NEWTON_STEPS

    def _renew(self, run: Run) -> bool:
        old = self.model
        self.model = Parabola.start(self._within(run.best.projected))
        for s, y, bend, fall in zip(old.steps, old.changes, old.bends, old.falls, strict=True):
            self.model.falls.append(replace(fall, amount=self.model.extend(run, s, y, bend)))
        return True


@dataclass(eq=False)
class GradientCheck(Check):
    """One direction that moves each entry by its size, and then a few conjugate gradients.

    A last one moves at random the entries that the first has not felt, to confirm a plateau. In the
    first, their gradient may have been exactly 0, or their neighbours' moves may have cancelled.
    """

    UNSEEN = 1e3

    def _count(self, run: Run) -> int:
        return 2 + _IN_GEOMETRY + _IN_SWINGS

    @property
    def _is_last(self) -> bool:
        return self.directions == 1 + _IN_GEOMETRY + _IN_SWINGS

    def _next_probe(self, run: Run) -> Probe | None:
        if not self._is_last:
            return super()._next_probe(run)
        if not run.space.any(unfelt := self._unfelt(run, self.swing) | (self.swing == 0)):
            return None
        random = run.space.gaussian(0, 0, run.reached)
        moves = self._within((random.sign() + random.tanh()) / 2 * self.size * unfelt)
        return Probe(moves, self.t) if run.space.any(moves != 0) else None

    def _source(self, run: Run) -> Tensor:
        residual = self.model.residual
        if self.directions == 0 or not run.best.grad_norm:
            return residual.sign() * self.size
        if self.directions <= _IN_GEOMETRY:
            return run.geometry.apply(run.space, residual / run.best.grad_norm)
        return (residual / self.swing / self.swing).nan_to_num_(0.0, 0.0, 0.0)

    def _length(self, run: Run, direction: Tensor) -> float:
        weights = (direction * self.swing).abs_()
        norm = run.space.norm(weights)
        return norm and norm / (run.space.dot(weights / norm, self.swing * self.size) or math.nan)

    def _take(self, run: Run, probe: Probe, step: Secant | None) -> None:
        if self._is_last:  # It has no slope to speak of, so it adds no fall.
            swing = probe.swing(step) if step else self.swing
            flat = self._unfelt(run, swing) | (swing == 0 if step else probe.flat)
            if run.space.any(flat := flat & (probe.direction != 0)):
                self.flat = [blamed(run, flat.to(swing), partly=True)]
            return None
        if not step or probe.flat:
            return self._bound(run, probe)
        if self.directions == 0:
            self.swing = self.swing + probe.swing(step)
        self.model.steps, self.model.changes, self.model.bends, self.t = [], [], [], probe.t
        self._learn(run, probe, step)

    def _unfelt(self, run: Run, swing: Tensor) -> Tensor:
        """Which entries the loss does not depend on, by this `swing`.

        An entry near 0 is left out, since its size is only a guess. The margin is wide because
        long steps on a plateau inflate all sizes.
        """
        is_faint = swing * self.size < run.rounding.resolution(run.best, 0.0)
        return is_faint & (FAR_MORE * run.best.x.abs() > self.size)

    def _has_more(self, run: Run) -> bool:
        return bool(run.tol) or self._left(run) > MARGIN**2

    def _renew(self, run: Run) -> bool:
        """A few directions say nothing about the gradient that is left, so all are probed anew."""
        if self.is_negligible(run) or self.newton_steps > _NEWTON_STEPS:
            return False
        g = self._within(run.best.projected)
        self.model, self.swing, self.directions = Parabola.start(g), g.abs(), 0
        return True
