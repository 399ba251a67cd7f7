"""How far the geometry of a network may be from the identity.

Long steps along directions that the data hardly constrain lower the training loss, and spoil the
model. They show as a growth of the weights. So the geometry gets bolder with each step, and gives
that back whenever the weights grow. Neither depends on the loss's values.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import torch
from torch import Tensor

from ..core.record import Record

_HEAD_START = 10
"""Boldness grows as a power of the steps plus this many, so the first few add little."""

_BOLDEST = 1e7
"""The limit of boldness. Beyond it, the factors could not be inverted in float32."""

_TIMID_FLOOR = 10.0
"""With this floor a factor is close to the identity."""

_OUTPUT_FLOOR = 3.0
"""The first floor of a factor for a layer's outputs. With 10, wide networks take 5% more calls."""

_YOUNG_OUTPUTS = 15.0
"""The most boldness for those factors in a young network; the inputs' factors get none. Factors
make faint features as easy to use as strong ones. Without these limits, an operator network with
few data had up to twelve times the error of torch's L-BFGS."""

_AGEING = 3
"""After a network's youth both limits grow as this power of the steps, which PINNs need."""

_YOUTH = 100
"""A network counts as young for this many steps. Half as many were enough for a PDE's
coefficient, and twice as many gained nothing with few data."""

_SMALL = 800
"""Momentum steps earn more on a network with fewer parameters than this. Such networks can fit
little noise, and they need large weights, which these steps are slow to reach. Quasi-Newton steps
get a full matrix there."""


@dataclass(frozen=True)
class Pace(Record):
    """The boldness follows steps^`gain` / ‖weights‖^`cost`."""

    gain: float
    cost: float


QUASI_NEWTON_PACE = Pace(3.0, 8.0)
"""In the long run this lets the weights grow as steps^(3/8), as they do under torch's L-BFGS. With
less gain, wide networks are slow."""


def momentum_pace(dimension: int) -> Pace:
    """Momentum steps have no pairs to make up for a timid geometry, so they pay less for growth."""
    return Pace(min(3 * max(_SMALL / dimension, 1.0), 4.0), 5.0)


@dataclass(eq=False)
class Trust(Record):
    """The boldness κ ≥ 1, and what it allows.

    Attributes:
        spans: Where the layers start and stop in a flat vector.
        inputs_first: Whether a weight's rows belong to its inputs, and not its columns.
        is_timid: Whether the factors are kept close to the identity.
        norm, steps: That of the layers at the last update, and the steps until then.
    """

    spans: list[list[int]]
    pace: Pace
    inputs_first: bool = False
    is_timid: bool = False
    boldness: float = 1.0
    norm: float = 0.0
    steps: int = 0

    @property
    def floors(self) -> tuple[float, float]:
        """The least shares of their mean variances that the rows' and columns' covariances get."""
        if self.is_timid:
            return _TIMID_FLOOR, _TIMID_FLOOR
        age = max(self.steps / _YOUTH, 1.0) ** _AGEING
        inputs = _TIMID_FLOOR / min(self.boldness, age)
        outputs = _OUTPUT_FLOOR / min(self.boldness, _YOUNG_OUTPUTS * age)
        return (inputs, outputs) if self.inputs_first else (outputs, inputs)

    def square(self, x: Tensor) -> Tensor:
        """The squared norm of this rank's layers, left on the device."""
        first, *rest = [part.dot(part) for part in self._parts(x) or [x[:0]]]
        return sum(rest, first)

    def update(self, steps: int, square: float) -> None:
        """Take in the `steps`-th step, which has ended at layers of that squared norm."""
        norm = math.sqrt(square)
        age = (steps + 1 + _HEAD_START) / (self.steps + 1 + _HEAD_START)
        level = math.log(self.boldness) + self.pace.gain * math.log(age)
        if 0 < norm < math.inf and self.norm:
            level -= self.pace.cost * (math.log(norm) - math.log(self.norm))
        self.boldness = math.exp(min(max(level, 0.0), math.log(_BOLDEST)))
        self.norm, self.steps = norm if norm < math.inf else 0.0, steps

    def limit(self, units: Tensor, numbers: Sequence[Tensor], x: Tensor | None = None) -> None:
        """Keep the layers' units and their factors' numbers c within κ of the smallest c.

        A young network says little about a coefficient beside it, so the unit of that looks huge.
        It would run off, to where the loss no longer feels it. So given the point `x`, the other
        entries have the same upper limit at first, each in proportion to its size.
        """
        parts = self._parts(units)
        if not (parts and (sizes := torch.cat([*numbers] or parts)).numel()):
            return
        least = sizes.min()
        low, high = least / self.boldness, least * self.boldness
        for part in (*parts, *numbers):
            part.clamp_(low, high)
        if x is not None and self.steps < _YOUTH:
            edges = [0, *chain(*self.spans), len(x)]
            for start, stop in zip(edges[::2], edges[1::2], strict=True):
                if start < stop:
                    units[start:stop].clamp_(max=x[start:stop].square().clamp_(min=1).mul_(high))

    def _parts(self, vector: Tensor) -> list[Tensor]:
        return [vector[start:stop] for start, stop in self.spans]
