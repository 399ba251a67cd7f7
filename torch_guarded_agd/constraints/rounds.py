"""The plain method: rounds of the optimizer's own steps on an augmented Lagrangian.

It needs no Jacobian. A few calls along random directions show the units of each constraint. All
ranks' constraints stand in one vector here, on the host, so that the ranks agree.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point
from ..geometry.layers import is_network
from .merit import GAIN, users_loss
from .returned import violations
from .sqp.assessment import tolerance

_PROBES = 4
"""The random directions of a `Gauge`."""

_STIFF = 1e6
"""An entry is stiff if a move by its size would cost so many times the loss and a typical entry."""

_STATIONARY = 0.01
"""A run has not converged while the Lagrangian has more than this share of the loss's slope."""

_FIRST_WEIGHT = 10.0
"""At first the penalty is about this many times as stiff as the loss."""

_GROWTH, _ENOUGH = 4.0, 0.5
"""The weights grow by the first factor, unless a round has cut the violation to the second."""

_SHORTEST, _SETTLED = 6, 0.3
"""A round has at least so many iterations. It ends when its last third has gained less than this
share of what new multipliers would (Rockafellar's relative test)."""

_RETREAT = 100.0
"""If the penalty has not kept the loss from falling for ever, the weights grow by this factor."""

_STALLS, _MOST_GROWTH = 3, 1e14
"""A conflict is looked for after so many rounds in a row with nearly the same violation, once the
weights have grown by the second number. Until then, the loss may be what holds the run."""


@dataclass(eq=False)
class Gauge(Record):
    """How much the loss and each constraint change when every entry moves by about its size.

    Attributes:
        c: The constraints at the best point.
        squares, loss_squares, bend: Sums over the probes so far.
        curved_squares: The same for the part of the Lagrangian's change that is not linear.
        stiff_squares: What the stiff entries change of the constraints. They are probed apart,
            since they would hide all that the others do to the loss.
    """

    ON_HOST = ("c", "squares", "stiff_squares")

    c: Tensor
    squares: Tensor
    loss_squares: float = 0.0
    bend: float = 0.0
    curved_squares: float = 0.0
    probes: int = 0
    stiff_squares: Tensor | None = None

    def complete(
        self, run: Run, sizes: Tensor, multipliers: Tensor, values: Callable[[Point], Tensor]
    ) -> None:
        """A probe that fails shows nothing, which can only make a later test stricter."""
        best, h = run.best, run.rounding.eps ** (1 / 3)
        while self.probes < _PROBES:
            move = run.space.gaussian(1, self.probes, run.reached) * sizes * h
            step = run.oracle.probe(run.bounds.moved(run.best.x, move), best)
            if step.end.ok:
                changes = (values(step.end) - self.c) / h
                own = (users_loss(step.end) - users_loss(best)) / h
                pulled = (multipliers @ changes).item() / run.space.ranks.size
                curved = own - pulled - step.start_slope / h
                self.squares = self.squares + changes.square()
                self.loss_squares += own * own
                self.curved_squares += curved * curved
                self.bend += abs(step.bend) / h / h
            self.probes += 1
            run.oracle.settle()

    @property
    def changes(self) -> Tensor:
        """How much each constraint changes."""
        return (
            self.squares / _PROBES + (0 if self.stiff_squares is None else self.stiff_squares)
        ).sqrt()

    @property
    def loss_change(self) -> float:
        """How much the loss changes, by its slope alone."""
        return math.sqrt(self.loss_squares / _PROBES)

    def worst(self, gaps: Tensor) -> float:
        """The largest of these, over its constraint's change."""
        return (gaps / self.changes).nan_to_num_(0.0, math.inf).max().item()

    def is_stationary(self, slope: float) -> bool:
        """Whether the Lagrangian's `slope` is small. A stiff penalty can hide one that is not."""
        allowed = _STATIONARY * self.loss_change + math.sqrt(self.curved_squares / _PROBES)
        return slope <= allowed or not self.loss_squares


class Standing(NamedTuple):
    """Where a round has ended.

    Attributes:
        multipliers: The next ones. With them, the Lagrangian has the penalised loss's gradient.
        gaps: How far each constraint is from being met, or from being active if it has a price.
    """

    multipliers: Tensor
    gaps: Tensor


@dataclass(eq=False)
class PenaltyRounds(Record):
    """`weights` are 0 until the first `gauge` is complete.

    Attributes:
        multipliers, weights: Those in the penalty.
        growth: The factor by which the weights have grown since the first round; 0 before it.
        start, reach: Where this round began, and the largest size of each entry at such points.
        falls, last_f: The penalised loss's fall in each iteration, and its latest value.
        is_soft: A mask of the entries that are not stiff, once that is known.
        peak: The largest gap at the end of any round, over its constraint's change.
        gap, stalls: The weighted violation of the last round, and how often it has hardly fallen.
    """

    ON_HOST = ("multipliers", "weights", "equalities")

    multipliers: Tensor
    weights: Tensor
    equalities: Tensor
    start: Tensor
    reach: Tensor
    growth: float = 0.0
    falls: list[float] = field(default_factory=list)
    last_f: float = math.inf
    gap: float = math.inf
    stalls: int = 0
    has_jumped: bool = False
    is_soft: Tensor | None = None
    peak: float = 0.0
    gauge: Gauge | None = None

    def measure(self, run: Run, multipliers: Tensor, values: Callable[[Point], Tensor]) -> None:
        """Complete the `gauge`. The stiff entries are found once, while there is no penalty."""
        gauge, sizes, h = self.gauge, self.sizes(run), run.rounding.eps ** (1 / 3)
        assert gauge
        move = run.space.gaussian(1, _PROBES, run.reached).sign() * sizes * h
        if self.is_soft is None:
            end = run.oracle.evaluate(run.bounds.moved(run.best.x, move))
            costs = ((end.g - run.best.g) * move).abs() / h / h if end.ok else 0 * move
            typical = (costs.where(costs > 0, 1.0).log().sum() / (costs > 0).sum()).exp()
            self.is_soft = ~(costs > _STIFF * (typical + abs(run.best.f)))
            run.oracle.settle()
        if gauge.stiff_squares is None and not self.is_soft.all():
            end = run.oracle.evaluate(run.bounds.moved(run.best.x, move * ~self.is_soft))
            gauge.stiff_squares = ((values(end) - gauge.c) / h).square() if end.ok else 0 * gauge.c
            run.oracle.settle()
        gauge.complete(run, sizes * self.is_soft, multipliers, values)

    def note(self, best: Point) -> None:
        """An iteration has ended."""
        self.falls, self.last_f = [*self.falls, max(self.last_f - best.f, 0.0)], best.f

    def is_due(self, best: Point) -> bool:
        """Whether new multipliers would now gain more than further steps."""
        if not self.growth:
            return True
        count, gain = len(self.falls), (best.terms or {}).get(GAIN, 0.0)
        return count >= _SHORTEST and sum(self.falls[-count // 3 :]) < _SETTLED * gain

    def sizes(self, run: Run) -> Tensor:
        """For a `Gauge`. At first, an entry at 0 needs a guess.

        A network's weights are all alike. Any other entry moves the loss as much as the rest do.
        """
        x = run.best.x.abs()
        if self.growth:
            share, floor = tolerance(run.rounding.eps)
            return x.maximum(self.reach * min(floor / share, 1.0))
        x = x.maximum(self.reach)
        slopes = run.best.g.abs()
        if not is_network(run.space.shapes):
            effect = run.space.dot(slopes, x) / len(x) or abs(run.best.f)
            x = x.where(x > 0, (effect / slopes).nan_to_num_(0.0, 0.0))
        return x.where(x > 0, (x.sum() / x.sign().sum()).nan_to_num_(1.0))

    def slope(self, run: Run) -> float:
        """The slope of the penalised loss, as a `Gauge` would measure it."""
        assert self.is_soft is not None
        return run.space.norm(run.best.projected * self.sizes(run) * self.is_soft)

    def standing(self, c: Tensor) -> Standing:
        """Where the round stands, for these values of the constraints."""
        ahead = self.multipliers - self.weights * c
        ahead = ahead.where(self.equalities, ahead.clamp(min=0))
        return Standing(ahead, c.abs().where(ahead != 0, violations(c, self.equalities)))

    def first(self, run: Run, gauge: Gauge) -> PenaltyRounds:
        """The first round, with weights from the `gauge`."""
        scale = gauge.loss_change + gauge.bend / _PROBES or abs(run.best.f) or 1.0
        units = gauge.changes + violations(gauge.c, self.equalities)
        units = units.where(units > 0, gauge.c.abs()).where(units + gauge.c.abs() > 0, 1.0)
        weights = _FIRST_WEIGHT * scale / min(len(units), run.space.dimension) / units.square()
        weights = weights.maximum(_FIRST_WEIGHT * self.multipliers.abs() / units)
        peak = gauge.worst(violations(gauge.c, self.equalities))
        return replace(self._next(run), weights=weights, growth=1.0, peak=peak)

    def after(self, run: Run, standing: Standing, has_ended: bool) -> PenaltyRounds:
        """The next round. The weights grow faster if rounds keep ending in vain."""
        gap = math.sqrt((self.weights @ standing.gaps.square()).item() / self.growth)
        stalls = self.stalls + 1 if gap > 0.9 * self.gap else 0
        power = (gap > _ENOUGH * self.gap) + max(stalls - 1, 0) * has_ended
        grown = self._next(run)._grown(1.0 if self.is_spent else _GROWTH**power)
        return replace(grown, multipliers=standing.multipliers, gap=gap, stalls=stalls)

    def retreated(self) -> PenaltyRounds:
        """The same round again, with a stiffer penalty."""
        return replace(self._grown(_RETREAT), falls=[], gauge=None)

    def jumped(self, run: Run) -> tuple[PenaltyRounds, Tensor]:
        """Afresh from a point nearby. The violation may be stationary at its very maximum."""
        fresh = PenaltyRounds(*(0 * self.weights,) * 2, self.equalities, run.best.x, self.reach)
        move = run.space.gaussian(2, 0, run.reached) * fresh.sizes(run) / 100
        return replace(fresh, has_jumped=True), run.bounds.moved(run.best.x, move)

    def is_blocked(self, run: Run, gauge: Gauge, standing: Standing) -> bool:
        """Whether the violation is stationary, with a penalty beside which the loss is nothing."""
        pull = (standing.multipliers.abs() @ violations(gauge.c, self.equalities)).item()
        is_level = self.slope(run) + gauge.loss_change <= run.rounding.eps ** (1 / 3) * pull
        return self.stalls >= _STALLS and self.is_spent and is_level

    @property
    def is_spent(self) -> bool:
        """Whether the weights have stopped growing."""
        return self.growth >= _MOST_GROWTH

    def _next(self, run: Run) -> PenaltyRounds:
        x = run.best.x
        return replace(self, start=x, reach=self.reach.maximum(x.abs()), falls=[], gauge=None)

    def _grown(self, factor: float) -> PenaltyRounds:
        return replace(self, weights=self.weights * factor, growth=self.growth * factor)
