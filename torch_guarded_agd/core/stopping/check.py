"""The check before any ending: how far could the loss still fall?

As in MINUIT, the answer is gᵀH⁻¹g/2, which no choice of units changes. H is measured afresh along
conjugate directions, so the answer does not rest on what the method believes. Each direction's fall
is held against the rounding of the entries that it moves, and of no others.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from ..formulas import MARGIN, most_excused
from ..record import Record
from ..run import Run
from ..vectors.box import Box
from ..vectors.point import Point, Secant
from .blame import blamed
from .probe import Probe

FAR_MORE = 100
"""Two quantities that differ by this factor do not have the same cause."""

_SIGNAL = 0.25
"""Newton's step followed the true gradient, and not noise, if it left this share of the slope."""


@dataclass(eq=False)
class Fall(Record):
    """By how much the loss could fall along one direction.

    Attributes:
        stiffness: Rounding the parameters can fake a fall of eps² times this.
        parameter: The parameter that the direction mostly moves; empty if none stands out.
    """

    amount: float
    stiffness: float
    parameter: str


@dataclass(eq=False)
class Parabola(Record):
    """The loss along the directions so far.

    Attributes:
        newton, residual: The step to its minimum, and the gradient there.
        steps, changes, bends: s, y and sᵀy of the probes that later directions are conjugate to.
    """

    newton: Tensor
    residual: Tensor
    falls: list[Fall] = field(default_factory=list)
    steps: list[Tensor] = field(default_factory=list)
    changes: list[Tensor] = field(default_factory=list)
    bends: list[float] = field(default_factory=list)

    @classmethod
    def start(cls, gradient: Tensor) -> Parabola:
        """With no direction yet."""
        return cls(torch.zeros_like(gradient), gradient)

    def extend(self, run: Run, s: Tensor, y: Tensor, bend: float) -> float:
        """Add a direction, and return the fall along it."""
        self.steps, self.changes = [*self.steps, s], [*self.changes, y]
        self.bends, share = [*self.bends, bend], -run.space.dot(self.residual, s) / bend
        self.newton, self.residual = self.newton + s * share, self.residual + y * share
        return share * bend * share / 2


@dataclass(eq=False)
class Check(Record):
    """Measures directions one by one, and then tries Newton's step. `checks` has the two kinds.

    Attributes:
        size: For each entry, |x|, or a small length in its own unit if x is near 0.
        swing: How far each entry of the gradient moves when the parameters change by their `size`.
        t: The relative length of the next direction's first probe.
        unmodelled: Bounds on the fall along the directions that no parabola fits.
        stiffest: The largest curvature, per relative change of the parameters.
        way_down: A lower point to go on from.
        flat: The parameters on which the loss does not depend here.
        movable: With bounds, the entries that are probed.
    """

    UNSEEN: ClassVar[float] = 1.0
    """The directions left out may hold this many times the fall that was found."""

    size: Tensor
    swing: Tensor
    t: float
    model: Parabola
    unmodelled: list[Fall] = field(default_factory=list)
    stiffest: float = 0.0
    way_down: Point | None = None
    flat: list[str] = field(default_factory=list)
    movable: Tensor | None = None
    probe: Probe | None = None
    directions: int = 0
    newton_steps: int = 0
    finished: bool = False

    def complete(self, run: Run, goes_on: bool) -> None:
        """Do the check. `goes_on` says whether a fall that only the gradients show is enough."""
        if isinstance(run.bounds, Box) and self.movable is None:
            self._land(run, run.bounds, goes_on)
        count = self._count(run)
        while not self.finished:
            if self.directions < count:
                self.probe = self.probe or self._next_probe(run)
                if self.probe:
                    self._measure(run, self.probe, goes_on)
                self.probe, self.directions = None, self.directions + 1
            else:
                self.finished = not self._try_newton(run, goes_on)

    def has_converged(self, run: Run) -> bool:
        """Whether all that the loss could still fall is within rounding."""
        return self.way_down is None and self.is_negligible(run)

    def is_negligible(self, run: Run) -> bool:
        """`has_converged`, but a way down counts only if the values show it."""
        weights = (self._weight(run, fall) for fall in self.model.falls + self.unmodelled)
        return not self.visible_way_down(run) and sum(weights) <= 1

    def visible_way_down(self, run: Run) -> Point | None:
        """`way_down`, if the values show it and not only the gradients."""
        lower, rounding = self.way_down, MARGIN * run.rounding.allowance(run.best)
        return lower if lower and lower.f < run.best.f - rounding else None

    def is_noisy(self, run: Run) -> bool:
        """Whether the loss's values have shown errors far beyond those of their dtype."""
        rounding, best = run.rounding, run.best
        of_start = rounding.loss_eps * abs(rounding.start_loss)
        usual = rounding.resolution(best, self.stiffest) + of_start
        return rounding.seen(best) > FAR_MORE * usual

    def worst(self, run: Run) -> Fall:
        """The fall that is furthest beyond its rounding."""
        falls = self.model.falls + self.unmodelled
        return max(falls, key=lambda fall: self._weight(run, fall), default=Fall(0.0, 0.0, ""))

    def _count(self, run: Run) -> int:
        """How many directions there are."""
        raise NotImplementedError

    def _source(self, run: Run) -> Tensor:
        """The next direction, before it is made conjugate."""
        raise NotImplementedError

    def _length(self, run: Run, direction: Tensor) -> float:
        """By what share `direction` changes the entries that it moves."""
        raise NotImplementedError

    def _take(self, run: Run, probe: Probe, step: Secant | None) -> None:
        """Take in a probe that found no way down."""
        raise NotImplementedError

    def _has_more(self, run: Run) -> bool:
        """Whether the work that is left after a Newton step is the method's."""
        raise NotImplementedError

    def _renew(self, run: Run) -> bool:
        """Bring the falls up to date after a Newton step. Returns whether to try another."""
        raise NotImplementedError

    def _weight(self, run: Run, fall: Fall) -> float:
        """`fall` divided by what is negligible. A loss that has come close to 0 falls only to 0."""
        best, rounding, stiffness = run.best, run.rounding, min(fall.stiffness, self.stiffest)
        at_zero = 0 < best.f < rounding.fine_eps * rounding.start_loss
        if at_zero and 2 * sum(own.amount for own in self.model.falls + self.unmodelled) > best.f:
            stiffness = max(stiffness, _stiffness_at_zero(run))
        most = best.f if at_zero and fall.amount < math.inf else max(fall.amount, abs(best.f))
        amount = min(fall.amount * self.UNSEEN, most)
        negligible = MARGIN * rounding.resolution(best, stiffness)
        negligible += rounding.floor(best, stiffness + rounding.lost_stiffness(best))
        has_moved = abs(best.norm - rounding.start_norm) > rounding.fine_eps**0.5 * best.norm
        if has_moved and fall.amount > (excused := most_excused(best.f, rounding.start_loss)):
            negligible = min(negligible, excused)
        return amount / negligible if negligible and amount < math.inf else amount and math.inf

    def _floor(self, run: Run, fall: Fall) -> float:
        """The fall along this direction that even the gradients cannot show."""
        return run.rounding.floor(run.best, min(fall.stiffness, self.stiffest))

    def _noise(self, run: Run) -> float:
        """The change in the loss's value that rounding explains."""
        stiffness = max(self.stiffest, _stiffness_at_zero(run))
        return run.rounding.resolution(run.best, stiffness) + run.rounding.seen(run.best)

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
            self.unmodelled.append(Fall(fall if step.end.ok else math.inf, math.inf, ""))
        self.movable, self.model.residual = movable, self.model.residual * movable

    def _within(self, vector: Tensor) -> Tensor:
        return vector if self.movable is None else vector * self.movable

    def _next_probe(self, run: Run) -> Probe | None:
        """None if nothing is left of the direction once it is conjugate to those before."""
        model, direction = self.model, self._within(self._source(run))
        overlaps = run.space.dots(*((direction, y) for y in model.changes)) if model.steps else []
        for s, bend, overlap in zip(model.steps, model.bends, overlaps, strict=True):
            direction = direction - s * (overlap / bend)
        if not 0 < (length := self._length(run, direction)) < math.inf:
            return None
        most = self.size / run.rounding.fine_eps**2  # An entry that is hardly felt could overflow.
        direction = (direction / length).clamp_(-most, most)
        level = direction / self.size, run.best.x / self.size  # If it is level, go towards 0.
        slope, outwards = run.space.dots((direction, run.best.g), level)
        return Probe(direction * -math.copysign(1.0, slope or outwards), self.t)

    def _measure(self, run: Run, probe: Probe, goes_on: bool) -> None:
        step = probe.bracket(run, self._noise(run))
        if not self._is_way_down(run, probe, goes_on):
            return self._take(run, probe, step)
        self._bound(run, probe)
        self.way_down = self.way_down or probe.lowest
        self.finished |= goes_on  # A last check goes on, to find the parameter to blame.

    def _is_way_down(self, run: Run, probe: Probe, goes_on: bool) -> bool:
        """Whether the values show a way down, or the gradients do over more than a short step."""
        if probe.lowest is None:
            return False
        step = run.oracle.secant(run.best, probe.lowest)
        far = probe.good > run.rounding.fine_eps**0.5 and probe.tries > 2
        faint = far and -step.rise > self._floor(run, self._fall(run, probe))
        return run.best.f - step.end.f > self._noise(run) or (goes_on and faint)

    def _fall(self, run: Run, probe: Probe, amount: float = 0.0) -> Fall:
        swing = run.space.dot(probe.direction.abs(), self.swing)
        return Fall(amount, swing, blamed(run, probe.direction / self.size))

    def _bound(self, run: Run, probe: Probe, least_reach: float = 0.0) -> None:
        """No parabola fits. If the loss is convex, it falls by no more than its slope promises."""
        slope = abs(run.space.dot(self.model.residual, probe.direction))
        reach = max(min(probe.too_long, 1.0), probe.good, self.t, least_reach)
        self.unmodelled.append(self._fall(run, probe, math.inf if probe.failed else slope * reach))
        self.finished = probe.failed

    def _learn(self, run: Run, probe: Probe, step: Secant) -> None:
        s, y = step.end.x - step.start.x, self._within(step.end.g - step.start.g)
        curvature, fall = step.bend / probe.t / probe.t, self._fall(run, probe)
        fall.stiffness *= fall.stiffness / curvature
        # Only x itself is rounded. A `size` above it is a guess, and huge after a far start.
        parts, shares = (s * y).abs_(), (run.best.x / self.size).square_()
        own, guessed = run.space.dots((parts, shares), (parts, 1 - shares))
        self.stiffest = max(self.stiffest, curvature * (own and own / (own + guessed)))
        fall.amount = self.model.extend(run, s, y, step.bend)
        self.model.falls.append(fall)

    def _left(self, run: Run) -> float:
        """The parabola's fall, divided by what even the gradients cannot show."""
        return sum(
            fall.amount / (self._floor(run, fall) or math.ulp(0)) for fall in self.model.falls
        )

    def _try_newton(self, run: Run, goes_on: bool) -> bool:
        """Try the step to the parabola's minimum. Returns whether to try another."""
        best = run.best
        if not self._left(run) > (0.0 if run.tol else 1 / MARGIN):
            return False
        step = run.oracle.probe(best.x + self.model.newton, best)
        is_level = abs(step.end_slope) < -_SIGNAL * step.start_slope
        if is_level and 0 <= step.rise <= self._noise(run) and not self.is_negligible(run):
            step = run.oracle.excuse(step)  # The best value is one that rounding has made low.
        signal = step.rise < 0 and is_level
        self.newton_steps += 1
        more = self._has_more(run)
        if best.f - step.end.f > self._noise(run) or (signal and more and goes_on):
            self.way_down = step.end
            return False
        return signal and run.offer(step) and not more and self._renew(run)


def _stiffness_at_zero(run: Run) -> float:
    """x may shrink with the loss for ever, so that its own rounding would never end the run."""
    return run.rounding.fine_eps * run.rounding.start_loss
