"""A last look for the way off a shallow saddle, before a large model's run ends.

That way is the softest direction, which the few conjugate gradients of a check do not reach. In
float64 the method finds it by itself. With fewer digits its steps are lost in rounding first.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from ..evaluation.rounding import EPS32
from ..run import Run
from ..vectors.point import Point
from .check import Check, Parabola
from .checks import GradientCheck

_SHARE, _ROUNDS = 0.1, 4
"""A series has as many directions as this share of the run's iterations, but at most `_ROUNDS` for
each parameter. One for each would do in exact arithmetic, but not with rounding."""

_LEAST = 5
"""A series with fewer directions would see no more than the check."""


@dataclass(eq=False, kw_only=True)
class Series(GradientCheck):
    """`depth` conjugate gradients, with a `unit` for each entry. None uses the run's geometry."""

    unit: Tensor | None
    depth: int

    @classmethod
    def after(cls, run: Run, check: Check) -> list[Series]:
        """Three series, in different units, or none. Each finds ways that the other two miss."""
        depth = min(int(_SHARE * run.iterations), _ROUNDS * run.space.dimension)
        if not isinstance(check, GradientCheck) or depth < _LEAST or run.rounding.eps < EPS32:
            return []
        g = run.best.projected * (1 if check.movable is None else check.movable)
        known = partial(cls, check.size, check.swing, check.t, stiffest=check.stiffest, depth=depth)
        return [
            known(Parabola.start(g), movable=check.movable, unit=unit)
            for unit in (None, 1 / check.swing, check.size)
        ]

    def lower_point(self, run: Run) -> Point | None:
        """A lower point, by a probe or Newton's step. The values must show it: slopes are noisy."""
        best, model = run.best, self.model
        least = run.rounding.allowance(best) + run.rounding.floor(best)
        while self.directions < self.depth:
            self.probe = probe = self.probe or self._next_probe(run)
            step = probe and probe.bracket(run, self._noise(run))
            self.probe, self.directions = None, self.directions + 1 if step else self.depth
            if probe and probe.lowest and probe.lowest.f < best.f - self._noise(run) - least:
                return probe.lowest
            if probe and step:
                model.steps, model.changes, model.bends, self.t = [], [], [], probe.t
                s, y = step.end.x - best.x, self._within(step.end.g - best.g)
                model.extend(run, s, y, step.bend)
                # An entry's first swing may be tiny by chance. Probes then move it much too far.
                self.swing = self.swing.maximum(y.abs() / run.space.norm(s / self.size))
            elif probe:  # No parabola fits, as where the loss bends down.
                model.newton = model.newton + probe.direction * probe.good
        while -run.space.dot(best.g, model.newton) / 2 > least:
            step = run.oracle.probe(best.x + model.newton, best)
            if max(step.end.f - best.f, step.rise) < -least:
                return step.end
            model.newton = model.newton / 2  # A valley bends away from a straight step.
        return None

    @property
    def _is_last(self) -> bool:
        return False  # All of its directions are conjugate gradients.

    def _source(self, run: Run) -> Tensor:
        if self.unit is None:
            return run.geometry.apply(run.space, self.model.residual / run.best.grad_norm)
        return (self.model.residual * self.unit * self.unit).nan_to_num_(0.0, 0.0, 0.0)
