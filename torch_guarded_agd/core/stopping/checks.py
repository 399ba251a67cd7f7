"""The two kinds of `Check`: the whole Hessian of a small model, or a part of a large one's."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..run import Run
from ..vectors.point import Secant
from .blame import blamed
from .check import Check, Parabola
from .probe import Probe

_SMALL = 12
"""Up to this many parameters, each gets a direction."""

_REFINEMENTS = 2
"""How often a direction is corrected, if most of its curvature turns out to be the others'."""

_NEWTON_STEPS = 3
"""How many of them may finish a small model. If there is more to do, that is left to the method."""

_IN_GEOMETRY = 6
"""A large model gets so many conjugate gradients in the geometry."""

_IN_SIZES = 2
"""So many more use the sizes of the parameters, in case the geometry has their units wrong."""


def is_small(run: Run) -> bool:
    """Whether a check measures the whole Hessian."""
    return run.space.dimension <= _SMALL


def start_check(run: Run, step_size: float) -> Check:
    """At the best point, given the method's `step_size`."""
    best, rounding, eps = run.best, run.rounding, run.rounding.fine_eps
    fallen = abs(rounding.start_loss - best.f) + abs(best.f) or best.grad_norm**2 * step_size
    near_zero = run.geometry.unit_lengths(best.x, step_size) * math.sqrt(fallen)
    size = torch.maximum(best.x.abs(), near_zero.mul_(25 * math.sqrt(eps)))
    size.clamp_(min=torch.finfo(size.dtype).tiny)
    # A coordinate's probe may be long enough for precise differences. One along the gradient of
    # a large model meets its stiffest direction, where that would raise the loss visibly.
    kind, t = (AxisCheck, 4 * eps**0.5) if is_small(run) else (GradientCheck, eps**0.75)
    return kind(size, max(t, 4 * rounding.eps), Parabola(torch.zeros_like(size), best.projected))


@dataclass(eq=False)
class AxisCheck(Check):
    """A direction for each axis, conjugate to all before it."""

    refinements: int = 0

    def _count(self, run: Run) -> int:
        return len(run.space.axes(run.reached))

    def _source(self, run: Run) -> Tensor:
        self.refinements = 0
        return run.space.axes(run.reached)[self.directions] * self.size

    def _relative(self, run: Run, direction: Tensor) -> Tensor:
        return direction / self.size

    def _take(self, run: Run, probe: Probe, step: Secant | None) -> Probe | None:
        corrected = self._corrected(run, step) if step else None
        if corrected is not None and self.refinements < _REFINEMENTS:
            self.refinements += 1
            if again := self._probe(run, corrected, min(10 * probe.t, 0.1)):
                return again
        elif step and corrected is None and not probe.flat:
            self._learn(run, probe, step)
        elif not probe.flat:
            self._bound(run, probe)
        if probe.flat:
            self.found.flat.append(blamed(run, run.space.axes(run.reached)[self.directions]))
        return None

    def _corrected(self, run: Run, step: Secant) -> Tensor | None:
        """The step without its trace of the stiff directions, if that trace swamps it."""
        model, y = self.model, step.end.g - step.start.g
        if not model.steps:
            return None
        overlaps = run.space.dots(*((s, y) for s in model.steps))
        swamped = sum(o / b * o for o, b in zip(overlaps, model.bends, strict=True)) > step.bend / 2
        return model.conjugate(step.end.x - step.start.x, overlaps) if swamped else None

    def _has_more(self, run: Run, floor: float) -> bool:
        return self.found.newton_steps > _NEWTON_STEPS

    def _renew(self, run: Run) -> bool:
        old = self.model
        self.model = Parabola(old.newton * 0, self._within(run.best.projected))
        for pair in zip(old.steps, old.changes, old.bends, strict=True):
            self.model.extend(run, *pair)
        return True


@dataclass(eq=False)
class GradientCheck(Check):
    """A few conjugate gradients. Each needs only the one before it."""

    UNSEEN = 1e3

    def _count(self, run: Run) -> int:
        return _IN_GEOMETRY + _IN_SIZES

    def _source(self, run: Run) -> Tensor:
        if self.directions < _IN_GEOMETRY:
            return run.geometry.apply(run.space, self.model.residual / run.best.grad_norm)
        return (self.model.residual * self.size).sign_() * self.size

    def _relative(self, run: Run, direction: Tensor) -> Tensor:
        if self.directions >= _IN_GEOMETRY:
            return (direction / self.size).div_(math.sqrt(run.space.dimension))
        units = run.geometry.unit_lengths(direction, 1.0)
        return direction / units / run.space.norm(self.size / units)

    def _take(self, run: Run, probe: Probe, step: Secant | None) -> None:
        if step and not probe.flat:
            self.model.steps, self.model.changes, self.model.bends, self.t = [], [], [], probe.t
            self._learn(run, probe, step)
        elif not probe.flat:
            self._bound(run, probe)

    def _has_more(self, run: Run, floor: float) -> bool:
        return bool(run.tol) or self.model.fall > 100 * floor
