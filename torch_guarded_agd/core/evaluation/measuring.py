"""The numbers that are wanted of a point and its secants. They are gathered for a single read."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from torch import Tensor

from ..geometry import Geometry
from ..vectors.box import Bounds
from ..vectors.point import Point, Secant, pair_between
from ..vectors.space import Space


class Gauges(NamedTuple):
    """What else to measure a secant with: a geometry, and an earlier pair s̄, ȳ."""

    geometry: Geometry | None = None
    earlier: tuple[Tensor, Tensor] | None = None


NO_GAUGES = Gauges()


class PendingSecant:
    """A secant whose inner products (`pairs`) and `sums` have yet to be read."""

    def __init__(
        self, space: Space, bounds: Bounds, start: Point, end: Point, gauges: Gauges
    ) -> None:
        self._start, self._end, (geometry, earlier) = start, end, gauges
        s, y = pair_between(start, end)
        self.pairs = [(s, s), (start.g, s), (y, s), (y, y)]
        if earlier:
            self.pairs += [(s, earlier[1]), (earlier[0], y)]
        if (stranded := bounds.stranded(end.x, end.g, start.g)) is not None:
            self.pairs.append((stranded, s))
        self._crossed = 2 if earlier else 0
        self._reading = geometry and geometry.read(space, start, end, s, y)
        self.sums: list[Tensor] = self._reading.sums if self._reading else []

    def finish(self, dots: Iterator[float], sums: Iterator[float]) -> Secant:
        """Take its share of the results. `rise` is left to the rounding model."""
        ss, gs, ys, yy, *rest = islice(dots, len(self.pairs))
        secant = Secant(self._start, self._end, math.sqrt(ss), gs, ys, math.sqrt(yy))
        secant.crossed, secant.stranded = rest[: self._crossed], sum(rest[self._crossed :])
        secant.reading, secant.sums = self._reading, list(islice(sums, len(self.sums)))
        return secant
