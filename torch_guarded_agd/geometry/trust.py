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
"""Beyond this, the factors could not be inverted in float32."""

_FIRST_FLOOR = 10.0
"""With this floor a factor is close to the identity."""

_YOUTH = 100
"""For so many steps a network is young. Half as many were enough for a PDE's coefficient."""

_SMALL = 1200
"""Momentum steps earn more on a network with fewer parameters than this, and up to twice as much.
Such networks can fit little noise, and they need large weights, which these steps are slow to
reach. Quasi-Newton steps get a full matrix there."""


@dataclass(frozen=True)
class Pace(Record):
    """The boldness follows steps^`gain` / ‖weights‖^`cost`."""

    gain: float
    cost: float


QUASI_NEWTON_PACE = Pace(3.0, 8.0)
"""In the long run this lets the weights grow as steps^(3/8), as they do under torch's L-BFGS. With
less gain, wide networks are slow."""


def momentum_pace(dimension: int) -> Pace:
    """Momentum steps achieve less than quasi-Newton ones, so they earn less."""
    return Pace(2 * min(max(_SMALL / dimension, 1.0), 2.0), 5.0)


@dataclass(eq=False)
class Trust(Record):
    """The boldness κ ≥ 1, and what it allows.

    Attributes:
        spans: Where the layers start and stop in a flat vector.
        norm: That of the layers, at the last step.
    """

    spans: list[list[int]]
    pace: Pace
    boldness: float = 1.0
    norm: float = 0.0

    @property
    def floor(self) -> float:
        """The least share of its mean variance that a factor's covariance must get added."""
        return _FIRST_FLOOR / self.boldness

    def square(self, x: Tensor) -> Tensor:
        """The squared norm of this rank's layers, left on the device."""
        first, *rest = [part.dot(part) for part in self._parts(x) or [x[:0]]]
        return sum(rest, first)

    def update(self, steps: int, square: float) -> None:
        """Take in the `steps`-th step, which has ended at layers of that squared norm."""
        norm = math.sqrt(square)
        level = math.log(self.boldness) + self.pace.gain * math.log1p(1 / (steps + _HEAD_START))
        if 0 < norm < math.inf and self.norm:
            level -= self.pace.cost * (math.log(norm) - math.log(self.norm))
        self.boldness = math.exp(min(max(level, 0.0), math.log(_BOLDEST)))
        self.norm = norm if norm < math.inf else 0.0

    def limit(self, units: Tensor, numbers: Sequence[Tensor]) -> None:
        """Keep the layers' units and their factors' numbers c within κ of the smallest c."""
        if (least := self._least(units, numbers)) is not None:
            low, high = least / self.boldness, least * self.boldness
            for part in (*self._parts(units), *numbers):
                part.clamp_(low, high)

    def hold_back(self, units: Tensor, numbers: Sequence[Tensor], x: Tensor, steps: int) -> None:
        """Keep the other entries to the layers' limit at first, each in proportion to its size.

        A young network says little about a coefficient beside it, so the unit of that looks huge.
        With such a unit the coefficient would run off, to where the loss no longer feels it.
        """
        edges = [0, *chain(*self.spans), len(x)]
        others = [slice(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]
        if others and steps < _YOUTH and (least := self._least(units, numbers)) is not None:
            for part in others:
                units[part].clamp_(max=x[part].square().clamp_(min=1).mul_(least * self.boldness))

    def _least(self, units: Tensor, numbers: Sequence[Tensor]) -> Tensor | None:
        parts = self._parts(units)
        return sizes.min() if parts and (sizes := torch.cat([*numbers] or parts)).numel() else None

    def _parts(self, vector: Tensor) -> list[Tensor]:
        return [vector[start:stop] for start, stop in self.spans]
