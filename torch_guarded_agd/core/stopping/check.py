"""The check before any ending: how far could the loss still fall?

As in MINUIT, the answer is gᵀH⁻¹g/2, which no choice of units changes. H is measured afresh along
conjugate directions, so the answer does not rest on what the method believes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from ..record import Record
from ..run import Run
from ..vectors.box import Box
from ..vectors.point import Point, Secant
from .blame import blamed
from .probe import Probe

_SIGNAL = 0.25
"""Newton's step followed the true gradient, and not noise, if it left this share of the slope."""


@dataclass(eq=False)
class Findings(Record):
    """What a check has seen.

    Attributes:
        unmodelled: A bound on the fall along the directions that no parabola fits.
        stiffness: The largest curvature, per relative change of the parameters.
        way_down: A lower point to go on from.
        flat: The parameters on which the loss does not depend here.
        worst, suspect: The largest fall of any direction, and the parameter that it moves.
    """

    unmodelled: float = 0.0
    stiffness: float = 0.0
    way_down: Point | None = None
    flat: list[str] = field(default_factory=list)
    worst: float = 0.0
    suspect: str = ""
    newton_steps: int = 0


@dataclass(eq=False)
class Parabola(Record):
    """The loss along the directions so far.

    Attributes:
        newton, residual, fall: The step to its minimum, the gradient there, and the fall to there.
        steps, changes, bends: s, y and sᵀy of the probes that later directions are conjugate to.
    """

    newton: Tensor
    residual: Tensor
    fall: float = 0.0
    steps: list[Tensor] = field(default_factory=list)
    changes: list[Tensor] = field(default_factory=list)
    bends: list[float] = field(default_factory=list)

    def conjugate(self, vector: Tensor, overlaps: list[float]) -> Tensor:
        """`vector` without its part along `steps`, given vectorᵀHs for each."""
        for s, bend, overlap in zip(self.steps, self.bends, overlaps, strict=True):
            vector = vector - s * (overlap / bend)
        return vector

    def extend(self, run: Run, s: Tensor, y: Tensor, bend: float) -> float:
        """Add a direction, and return the fall that it adds."""
        self.steps, self.changes = [*self.steps, s], [*self.changes, y]
        self.bends, share = [*self.bends, bend], -run.space.dot(self.residual, s) / bend
        self.newton, self.residual = self.newton + s * share, self.residual + y * share
        self.fall += (fall := share * bend * share / 2)
        return fall


@dataclass(eq=False)
class Check(Record):
    """Measures directions one by one, and then tries Newton's step. `checks` has the two kinds.

    Attributes:
        size: For each entry, |x|, or a small length in its own unit if x is near 0.
        t: The relative length of the next direction's first probe.
        movable: With bounds, the entries that are probed.
    """

    UNSEEN: ClassVar[float] = 1.0
    """The directions left out may hold this many times the fall that was found."""

    size: Tensor
    t: float
    model: Parabola
    found: Findings = field(default_factory=Findings)
    probe: Probe | None = None
    directions: int = 0
    finished: bool = False
    movable: Tensor | None = None

    def complete(self, run: Run, goes_on: bool) -> None:
        """Do the check. `goes_on` says whether a fall that only the gradients show is enough."""
        if isinstance(run.bounds, Box) and self.movable is None:
            self._land(run, run.bounds, goes_on)
        count = self._count(run)
        while self.directions < count and not self.finished:
            self.probe = self.probe or self._first_probe(run)
            self.probe = self.probe and self._measure(run, self.probe, goes_on)
            self.directions += self.probe is None
        while not self.finished:
            self.finished = not self._try_newton(run, goes_on)

    @property
    def fall(self) -> float:
        """The fall along the directions that were measured."""
        return self.model.fall + self.found.unmodelled

    def remaining(self, run: Run) -> float:
        """The most by which the loss could still fall."""
        fall = self.fall * self.UNSEEN
        return min(fall, run.best.f) if run.best.f >= 0 and fall < math.inf else fall

    def _count(self, run: Run) -> int:
        """How many directions there are."""
        raise NotImplementedError

    def _source(self, run: Run) -> Tensor:
        """The next direction, before it is made conjugate."""
        raise NotImplementedError

    def _relative(self, run: Run, direction: Tensor) -> Tensor:
        """A vector whose norm says by what share `direction` changes the parameters."""
        raise NotImplementedError

    def _take(self, run: Run, probe: Probe, step: Secant | None) -> Probe | None:
        """Take in a probe that found no way down. Returns another, if the direction needs one."""
        raise NotImplementedError

    def _has_more(self, run: Run, floor: float) -> bool:
        """Whether the work that is left after a Newton step is the method's."""
        raise NotImplementedError

    def _renew(self, run: Run) -> bool:
        """Prepare another Newton step from the new best point, if this kind can."""
        return False

    def _noise(self, run: Run) -> float:
        """The change in the loss's value that rounding explains."""
        return run.rounding.resolution(run.best, self.found.stiffness) + run.rounding.seen(run.best)

    def _land(self, run: Run, box: Box, goes_on: bool) -> None:
        """Entries with no room for a probe are tried on their bounds, and then left out."""
        best = run.best
        ahead = best.x - best.projected.sign() * self.size * self.t
        movable = best.restrict(box.free(ahead, best.g))
        landed = torch.where(movable, best.x, box.project(ahead))
        if (fall := run.space.dot(best.x - landed, best.g)) > 0:
            step = run.oracle.probe(landed, best)
            if step.rise < 0 and goes_on:
                self.found.way_down, self.finished = step.end, True
            self.found.unmodelled += fall if step.end.ok else math.inf
        self.movable, self.model.residual = movable, self.model.residual * movable

    def _within(self, vector: Tensor) -> Tensor:
        return vector if self.movable is None else vector * self.movable

    def _first_probe(self, run: Run) -> Probe | None:
        source, changes = self._within(self._source(run)), self.model.changes
        overlaps = run.space.dots(*((source, y) for y in changes)) if changes else []
        return self._probe(run, self.model.conjugate(source, overlaps), self.t)

    def _probe(self, run: Run, direction: Tensor, t: float) -> Probe | None:
        """None if there is no direction left."""
        relative = self._relative(run, direction)
        square, slope = run.space.dots((relative, relative), (direction, run.best.g))
        if not 0 < square < math.inf:
            return None
        uphill = slope or run.space.dot(relative, run.best.x / self.size)  # If level, towards 0.
        return Probe(direction / math.copysign(math.sqrt(square), -uphill), t)

    def _measure(self, run: Run, probe: Probe, goes_on: bool) -> Probe | None:
        step = probe.bracket(run, self._noise(run))
        if not self._is_way_down(run, probe, goes_on):
            return self._take(run, probe, step)
        self._bound(run, probe)
        self.found.way_down = self.found.way_down or probe.lowest
        self.finished |= goes_on  # A last check goes on, to find the parameter to blame.
        return None

    def _is_way_down(self, run: Run, probe: Probe, goes_on: bool) -> bool:
        """Whether the values show it, or the gradients do over more than a short step."""
        if probe.lowest is None:
            return False
        step = run.oracle.secant(run.best, probe.lowest)
        far = probe.good > run.rounding.fine_eps**0.5 and probe.tries > 2
        faint = far and -step.rise > run.rounding.floor(run.best, self.found.stiffness)
        return run.best.f - step.end.f > self._noise(run) or (goes_on and faint)

    def _bound(self, run: Run, probe: Probe) -> None:
        """No parabola fits. If the loss is convex, it falls by no more than its slope promises."""
        slope = abs(run.space.dot(self.model.residual, probe.direction))
        reach = max(min(probe.too_long, 1.0), probe.good, self.t)
        fall = math.inf if probe.failed else slope * reach
        self.found.unmodelled, self.finished = self.found.unmodelled + fall, probe.failed
        self._compare(run, probe, fall)

    def _learn(self, run: Run, probe: Probe, step: Secant) -> None:
        s, y = step.end.x - step.start.x, self._within(step.end.g - step.start.g)
        self.found.stiffness = max(self.found.stiffness, step.bend / probe.t / probe.t)
        self._compare(run, probe, self.model.extend(run, s, y, step.bend))

    def _compare(self, run: Run, probe: Probe, fall: float) -> None:
        if fall > self.found.worst:
            self.found.worst, self.found.suspect = fall, blamed(run, probe.direction / self.size)

    def _try_newton(self, run: Run, goes_on: bool) -> bool:
        """Returns whether to try another."""
        best, floor = run.best, run.rounding.floor(run.best, self.found.stiffness)
        if not self.model.fall > (0.0 if run.tol else floor / 100):
            return False
        step = run.oracle.probe(best.x + self.model.newton, best)
        signal = step.rise < 0 and abs(step.end_slope) < -_SIGNAL * step.start_slope
        self.found.newton_steps += 1
        more = self._has_more(run, floor)
        if best.f - step.end.f > self._noise(run) or (signal and more and goes_on):
            self.found.way_down = step.end
            return False
        return signal and run.offer(step) and not more and self._renew(run)
