"""The check before any ending: how far could the loss still fall?

As in MINUIT, the answer is gᵀH⁻¹g/2, which no choice of units changes. H is measured afresh along
conjugate directions, so the answer does not rest on what the method believes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..record import Record
from ..run import Run
from ..vectors.box import Box
from ..vectors.point import Point, Secant
from .blame import blamed
from .probe import Probe

_SMALL = 12
"""Up to this many parameters, each gets a direction, and H is measured whole."""

_IN_GEOMETRY, _IN_SIZES = 6, 2
"""A larger model gets so many conjugate gradients in the geometry, and then so many in the sizes of
its parameters, in case the geometry has their units wrong."""

_UNSEEN = 1e3
"""The directions left out may then hold this many times the fall that was found."""

_REFINEMENTS = 2
"""How often a direction is corrected, if most of its curvature turns out to be the others'."""

_SIGNAL = 0.25
"""Newton's step followed the true gradient, and not noise, if it left this share of the slope."""

_NEWTON_STEPS = 3
"""How many of them may finish a run. If there is more to do, that is left to the method."""


@dataclass(eq=False)
class Check(Record):
    """Measures the directions one by one, and then tries Newton's step.

    Attributes:
        size: For each entry, |x|, or a small length in its own unit if x is near 0.
        t: The relative length of the next direction's first probe.
        steps, changes, bends: s, y and sᵀy of the probes that later directions are conjugate to.
        newton, residual: Newton's step in the directions so far, and the gradient that it leaves.
        modelled, unmodelled: The fall that it promises, and a bound for the directions that no
            parabola fits.
        stiffness: The largest curvature found, per relative change of the parameters.
        movable: With bounds, the entries that are probed.
        way_down: A lower point to go on from.
        flat: The parameters on which the loss does not depend here.
        worst, suspect: The largest fall of any direction, and the parameter that it moves.
    """

    size: Tensor
    t: float
    newton: Tensor
    residual: Tensor
    probe: Probe | None = None
    directions: int = 0
    refinements: int = 0
    newton_steps: int = 0
    steps: list[Tensor] = field(default_factory=list)
    changes: list[Tensor] = field(default_factory=list)
    bends: list[float] = field(default_factory=list)
    modelled: float = 0.0
    unmodelled: float = 0.0
    stiffness: float = 0.0
    way_down: Point | None = None
    flat: list[str] = field(default_factory=list)
    worst: float = 0.0
    suspect: str = ""
    finished: bool = False
    movable: Tensor | None = None

    @classmethod
    def start(cls, run: Run, step_size: float) -> Check:
        """At the best point. `step_size` is the method's, along the raw gradient."""
        best, rounding = run.best, run.rounding
        fallen = abs(rounding.start_loss - best.f) + abs(best.f) or best.grad_norm**2 * step_size
        near_zero = run.geometry.unit_lengths(best.x, step_size) * math.sqrt(fallen)
        size = torch.maximum(best.x.abs(), near_zero.mul_(25 * math.sqrt(rounding.fine_eps)))
        # A coordinate's probe may be long enough for precise differences. One along the gradient of
        # a large model meets its stiffest direction, where that would raise the loss visibly.
        t = 4 * rounding.fine_eps**0.5 if is_small(run) else rounding.fine_eps**0.75
        size.clamp_(min=torch.finfo(size.dtype).tiny)
        return cls(size, max(t, 4 * rounding.eps), torch.zeros_like(size), best.projected)

    def complete(self, run: Run, goes_on: bool) -> None:
        """Do the check. `goes_on` says whether a fall that only the gradients show is enough."""
        if run.box and self.movable is None:
            self._land(run, run.box, goes_on)
        count = len(_axes(run)) if is_small(run) else _IN_GEOMETRY + _IN_SIZES
        while self.directions < count and not self.finished:
            self._measure(run, goes_on)
        while not self.finished:
            self._try_newton(run, goes_on)

    def remaining(self, run: Run) -> float:
        """The most by which the loss could still fall."""
        fall = (self.modelled + self.unmodelled) * (1 if is_small(run) else _UNSEEN)
        return min(fall, run.best.f) if run.best.f >= 0 and fall < math.inf else fall

    def noise(self, run: Run) -> float:
        """The change in the loss's value that rounding explains."""
        return run.rounding.resolution(run.best, self.stiffness) + run.rounding.seen(run.best)

    def _land(self, run: Run, box: Box, goes_on: bool) -> None:
        """Entries with no room for a probe are tried on their bounds, and then left out."""
        best = run.best
        ahead = best.x - best.projected.sign() * self.size * self.t
        movable = best.restrict(box.free(ahead, best.g))
        landed = torch.where(movable, best.x, box.project(ahead))
        if (fall := run.space.dot(best.x - landed, best.g)) > 0:
            step = run.oracle.probe(landed, best)
            if step.rise < 0 and goes_on:
                self.way_down, self.finished = step.end, True
            self.unmodelled += fall if step.end.ok else math.inf
        self.movable, self.residual = movable, self.residual * movable

    def _within(self, vector: Tensor) -> Tensor:
        return vector if self.movable is None else vector * self.movable

    def _measure(self, run: Run, goes_on: bool) -> None:
        probe = self.probe = self.probe or self._probe(run, self._next_direction(run), self.t)
        step = probe.bracket(run, self.noise(run)) if probe else None
        corrected, self.probe = self._corrected(run, step) if step else None, None
        if probe and self._is_way_down(run, probe, goes_on):
            self._bound(run, probe)
            self.way_down = self.way_down or probe.lowest
            self.finished |= goes_on  # A last check goes on, to find the parameter to blame.
        elif probe and corrected is not None and self.refinements < _REFINEMENTS:
            self.probe = self._probe(run, corrected, min(10 * probe.t, 0.1))
        elif probe and step and corrected is None and not probe.flat:
            self._learn(run, probe, step)
        elif probe and not probe.flat:
            self._bound(run, probe)
        if self.probe:
            self.refinements += 1
            return
        if probe and probe.flat and is_small(run):
            self.flat.append(blamed(run, _axes(run)[self.directions]))
        self.directions, self.refinements = self.directions + 1, 0

    def _next_direction(self, run: Run) -> Tensor:
        if is_small(run):
            source = _axes(run)[self.directions] * self.size
        elif self.directions < _IN_GEOMETRY:
            source = run.geometry.apply(run.space, self.residual / run.best.grad_norm)
        else:
            source = (self.residual * self.size).sign_() * self.size
        source = self._within(source)
        overlaps = run.space.dots(*((source, y) for y in self.changes)) if self.changes else []
        return self._conjugate(source, overlaps)

    def _conjugate(self, vector: Tensor, overlaps: list[float]) -> Tensor:
        for s, bend, overlap in zip(self.steps, self.bends, overlaps, strict=True):
            vector = vector - s * (overlap / bend)
        return vector

    def _probe(self, run: Run, direction: Tensor, t: float) -> Probe | None:
        """None if there is no direction left."""
        relative = direction / self.size
        if not is_small(run) and self.directions < _IN_GEOMETRY:
            units = run.geometry.unit_lengths(direction, 1.0)
            relative = direction / units / run.space.norm(self.size / units)
        elif not is_small(run):
            relative /= math.sqrt(run.space.dimension)
        square, slope = run.space.dots((relative, relative), (direction, run.best.g))
        if not 0 < square < math.inf:
            return None
        uphill = slope or run.space.dot(relative, run.best.x / self.size)  # If level, towards 0.
        return Probe(direction / math.copysign(math.sqrt(square), -uphill), t)

    def _is_way_down(self, run: Run, probe: Probe, goes_on: bool) -> bool:
        """Whether the values show it, or the gradients do over more than a short step."""
        if probe.lowest is None:
            return False
        step = run.oracle.secant(run.best, probe.lowest)
        far = probe.good > run.rounding.fine_eps**0.5 and probe.tries > 2
        faint = far and -step.rise > run.rounding.floor(run.best, self.stiffness)
        return run.best.f - step.end.f > self.noise(run) or (goes_on and faint)

    def _corrected(self, run: Run, step: Secant) -> Tensor | None:
        """The step without its trace of the stiff directions, if that trace swamps it."""
        if not (is_small(run) and self.steps):
            return None
        y = step.end.g - step.start.g
        overlaps = run.space.dots(*((s, y) for s in self.steps))
        swamped = sum(o / b * o for o, b in zip(overlaps, self.bends, strict=True)) > step.bend / 2
        return self._conjugate(step.end.x - step.start.x, overlaps) if swamped else None

    def _bound(self, run: Run, probe: Probe) -> None:
        """No parabola fits. If the loss is convex, it falls by no more than its slope promises."""
        slope = abs(run.space.dot(self.residual, probe.direction))
        reach = max(min(probe.too_long, 1.0), probe.good, self.t)
        fall = math.inf if probe.failed else slope * reach
        self.unmodelled, self.finished = self.unmodelled + fall, probe.failed
        self._compare(run, probe, fall)

    def _learn(self, run: Run, probe: Probe, step: Secant) -> None:
        s, y = step.end.x - step.start.x, self._within(step.end.g - step.start.g)
        if not is_small(run):
            self.steps, self.changes, self.bends, self.t = [], [], [], probe.t
        self.steps.append(s)
        self.changes.append(y)
        self.bends.append(step.bend)
        self.stiffness = max(self.stiffness, step.bend / probe.t / probe.t)
        self._compare(run, probe, self._descend(run, s, y, step.bend))

    def _descend(self, run: Run, s: Tensor, y: Tensor, bend: float) -> float:
        """Extend Newton's step to the minimum along s. Returns the fall that this adds."""
        share = -run.space.dot(self.residual, s) / bend
        self.newton, self.residual = self.newton + s * share, self.residual + y * share
        self.modelled += (fall := share * bend * share / 2)
        return fall

    def _compare(self, run: Run, probe: Probe, fall: float) -> None:
        if fall > self.worst:
            self.worst, self.suspect = fall, blamed(run, probe.direction / self.size)

    def _try_newton(self, run: Run, goes_on: bool) -> None:
        best, floor = run.best, run.rounding.floor(run.best, self.stiffness)
        if not self.modelled > (0.0 if run.tol else floor / 100):
            self.finished = True
            return
        step = run.oracle.probe(best.x + self.newton, best)
        signal = step.rise < 0 and abs(step.end_slope) < -_SIGNAL * step.start_slope
        self.newton_steps += 1
        if is_small(run):
            more = self.newton_steps > _NEWTON_STEPS
        else:
            more = bool(run.tol) or self.modelled > 100 * floor
        if best.f - step.end.f > self.noise(run) or (signal and more and goes_on):
            self.way_down, self.finished = step.end, True
        elif signal and run.offer(step) and is_small(run) and not more:
            g = self._within(run.best.projected)
            self.newton, self.residual, self.modelled = self.newton * 0, g, 0.0
            for pair in zip(self.steps, self.changes, self.bends, strict=True):
                self._descend(run, *pair)
        else:
            self.finished = True


def is_small(run: Run) -> bool:
    """Whether a check measures the whole Hessian."""
    return run.space.dimension <= _SMALL


def _axes(run: Run) -> Tensor:
    return run.space.axes(run.reached)
