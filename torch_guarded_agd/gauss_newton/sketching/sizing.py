"""How many sums a sketch should have, and whether the whole matrix is better.

A damped step fits only so many directions, say k. Fitted to s sums, it leaves about k/(s − k) more
of the loss than the whole matrix would. So s grows with k, and as the steps begin to earn less.
Where the residuals stay large, that leads to the whole matrix, if it fits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...core.record import Record
from ..systems import System
from ..workspace import Workspace

_SPARE = 1.7
"""A sketch has at least this many sums for each direction, since k grows from step to step."""

_FEWEST = 64
"""With fewer sums than this, a step fits too little to be worth its calls."""

_REST = 8
"""The closure calls that a step costs beside its matrices: reading the graph, and the trials."""

_WORTH = 1.5
"""A sketch must make a step this many times cheaper. With less, small PINNs are slower by it."""


@dataclass(eq=False)
class Sizing(Record):
    """What the next sketch is to be.

    Attributes:
        wanted: The sums that the last step has asked for.
        seed: It changes only once a step has ended, so a resumed step gets the same sketch.
    """

    wanted: int = 0
    seed: int = 0

    def enter(self, rows: int, directions: float, earned: float) -> None:
        """A step on this many rows has lowered the logarithm of the loss by `earned`."""
        enough = directions * (_SPARE + 1 / math.expm1(earned)) if earned > 0 else math.inf
        self.wanted, self.seed = round(min(2 * rows, enough)), self.seed + 1

    def sums(
        self, rows: int, columns: int, call: float, workspace: Workspace, whole_fits: bool
    ) -> int:
        """0 if the whole matrix is better, or no sketch fits. A closure has `call` operations."""

        def calls(size: int) -> float:
            return (System.work(size, columns) + workspace.prices.forming * size * columns) / call

        size = max(self.wanted, _FEWEST)
        while calls(size) < 1:  # Up to here, more sums cost almost nothing.
            size += size // 10
        if whole_fits and calls(rows) + _REST < _WORTH * (calls(size) + _REST):
            return 0
        size = min(size, rows)
        # The sketch takes the quarters of J and of the factor, which shares the square matrix's.
        while size and not workspace.holds(max(size * columns / 2, 2 * min(size, columns) ** 2)):
            size = size * 9 // 10
        return size if size >= _FEWEST else 0
