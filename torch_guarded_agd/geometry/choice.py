"""Which kind of geometry to use. Each kind has to earn its place on the problem at hand.

Before a pair of a step s and its gradient change y is learned, it scores each kind by sᵀP⁻¹s·yᵀPy.
That is least when Py is parallel to s, as it would be for the inverse Hessian.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..core.geometry import FACTORS, PLAIN, UNITS
from ..core.record import Record

_PRICE = (0.0, 1.0, 1.2)
"""How much lower than the identity's a kind's score must be, for it to be used."""

_LOYALTY = 0.5
"""The price of the kind in use is lowered by this, so that the choice does not flip back and forth.
Without it, momentum steps on a fit in mixed units can take seven times their usual calls."""

_MEMORY = 0.15
"""The weight of the latest pair in a score."""

_CLIP = 6.0
"""The largest score that one pair can give."""

_WIDE_SPREAD = 1e3
"""Units that differ by more than this are used unless they score badly. The identity can score
well then, since its steps move only the stiffest parameters."""

_WIDE_CREDIT = 3.0
"""The most by which a wide spread lowers their price. On a grid they can be wide and yet wrong."""

_NARROW_SPREAD = 1e2
"""Units that differ by less than this are all of a size."""

_LEAP = 10.0
"""Units whose spread grows by this factor are still being found."""

_EARLY = 40
"""For this many steps, every kind is measured at each step."""

_ALIKE = (8, 4.0)
"""After so many steps, quasi-Newton steps measure units with less than this spread only once in
`_GLANCE` steps. With a spread of 100 here, fits in mixed units take a sixth more calls."""

_GLANCE = 5
"""After `_EARLY` steps, the kinds not in use are measured once in this many, to save time."""

_PRIOR_CREDIT = 3.0
"""Units that were guessed from the starting values begin with a score that is this much better."""

_TRIAL = 160
"""Factors score well only on steps that they have helped to make. So at this step they get a
trial, with the best possible score. Earlier trials slow easy problems."""

_TRIAL_GROWTH = 4
"""Each later trial comes this many times as late."""


@dataclass(eq=False)
class Choice(Record):
    """The simplest kind that scores about as well as the best.

    Attributes:
        richest: The last kind that the parameters' shapes allow.
        scores: For each kind, a running mean of the logarithm of its score over the identity's.
        steps: How many there have been.
        spread: The mean of the units times the mean of their inverses.
        leap_spread, leap_step: The spread at its last leap, and the step at which that was.
        next_trial: The step at which the factors get their next trial.
    """

    richest: int = PLAIN
    kind: int = PLAIN
    scores: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
    steps: int = 0
    spread: float = 1.0
    leap_spread: float = _NARROW_SPREAD
    leap_step: int = 0
    next_trial: int = _TRIAL

    @property
    def measured(self) -> int:
        """The last kind that the next step is to be measured in."""
        if self.steps < _EARLY or self.steps % _GLANCE == 0:
            return self.richest
        return max(self.kind, UNITS if self.spread > _NARROW_SPREAD else PLAIN)

    @property
    def is_plain_enough(self) -> bool:
        """Whether the next step need not be measured, for a method that has its own pairs."""
        has_shown = self.steps >= _ALIKE[0] and self.spread < _ALIKE[1]
        return (
            has_shown and self.kind == PLAIN and self.richest == UNITS and self.steps % _GLANCE > 0
        )

    @property
    def settled_steps(self) -> float:
        """For how many steps the units have been roughly right."""
        return self.steps - self.leap_step if self.leap_step else math.inf

    def trust_units(self) -> None:
        """Start with the units, and keep them until they have had time to score."""
        self.kind, self.scores[UNITS] = UNITS, -_PRIOR_CREDIT

    def update(self, lengths: Sequence[tuple[float, float]], spread: float) -> None:
        """Choose again, given √(sᵀP⁻¹s) and √(yᵀPy) of a pair for each measured kind."""
        if len(lengths) > FACTORS and self.steps >= self.next_trial:
            self.scores[FACTORS] = -_CLIP
            self.next_trial = max(_TRIAL_GROWTH * self.next_trial, _TRIAL)
        plain = math.prod(lengths[PLAIN])
        for kind, (s, y) in enumerate(lengths):
            if 0 < s * y < math.inf and 0 < plain < math.inf:
                score = min(max(2 * (math.log(s * y) - math.log(plain)), -_CLIP), _CLIP)
                self.scores[kind] += _MEMORY * (score - self.scores[kind])
        costs = [self.scores[kind] + _PRICE[kind] for kind in range(len(lengths))]
        costs[self.kind] -= _LOYALTY
        costs[PLAIN] += min(math.log(max(spread / _WIDE_SPREAD, 1.0)), _WIDE_CREDIT)
        self.kind, self.spread = costs.index(min(costs)), spread
        if self.kind == UNITS and spread > _LEAP * self.leap_spread:
            self.leap_spread, self.leap_step = spread, self.steps
