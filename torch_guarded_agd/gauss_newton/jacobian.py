"""The Jacobian of one call's residuals: read from the graph where that is right, else by passes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import accumulate

import torch
from torch import Tensor

from ..core.vectors.flat import FlatView
from .linearisation import Linearisation
from .passes import GraphPasses, warn_if_slow
from .reading import Reading
from .residuals import Residuals
from .workspace import Workspace


class Jacobian(Linearisation):
    """J, with the weights of a robust loss. Making one is cheap, and `form` does the slow part.

    Its rows are this rank's residuals, in the order of `arrange`.

    Attributes:
        way, note: For the report.
        grouping: That of `Reading`, for the next Jacobian to try first.
    """

    def __init__(
        self, residuals: Residuals, flat: FlatView, workspace: Workspace, grouping: int = 0
    ) -> None:
        self.workspace = workspace
        self.passes = GraphPasses(residuals.parts, flat.params, workspace, residuals.strong_zeros)
        self.rows, self.columns = sum(residuals.sizes), flat.dimension
        self._reading = reading = Reading.of(self.passes, grouping)
        self.grouping = reading.grouping
        stops = list(accumulate(flat.sizes))
        self._spans = [slice(stop - n, stop) for stop, n in zip(stops, flat.sizes, strict=True)]
        self._order = reading.order(residuals.sizes) if reading.blocks else None
        weights = residuals.weights()
        self._weights = None if weights is None else self._ordered(weights)
        self.residuals = self.arrange(residuals)

        self._slow = slow = sorted(reading.doubts)
        self._width = sum(flat.sizes[i] for i in slow)
        short = self.passes.by_columns(slow) if 0 < self._width < self.rows else None
        self._run_passes: Callable[[], Tensor] = short or (lambda: self.passes.by_rows(slow))
        self._count = self._width if short or not slow else self.rows
        self._passed = self._whole = workspace.empty(0, 0)

        ways = ["graph"] * bool(reading.blocks) + ["passes"] * bool(slow)
        self.way, self.note = " and ".join(ways), ""
        if slow:
            worst = max(slow, key=flat.sizes.__getitem__)
            name = f"{flat.names[worst]!r}, of shape {tuple(flat.params[worst].shape)},"
            self.note = f"Parameter {name} {reading.doubts[worst]}."
            if not short and self._width < self.rows:
                self.note += " Some operation has no second derivative, so each residual takes one."

    @property
    def fits(self) -> bool:
        """Whether the columns that come from passes can be kept."""
        return self.workspace.holds(self.rows * self._width)

    @property
    def work(self) -> tuple[float, float]:
        """The operations that grow with the data, and those that do not."""
        passes, single = self.passes, 1 + self._reading.passes + 3 * bool(self._slow)
        forming = self.workspace.prices.forming * self.rows * self.columns
        own = (single + self._count) * passes.work / 2 + forming
        return own, (single + self._count // passes.batch) * passes.overhead / 2

    def warn_if_slow(self) -> None:
        """If each residual takes a pass, for want of a second derivative."""
        warn_if_slow(self._count, self._width)

    def dense(self) -> Tensor:
        """Form all of J, with its rows in their own order. One with a bad slope is NaN."""
        self.form()
        whole = torch.cat([tile for _, tile in self.tiles()])
        whole = whole.masked_fill(self._spoiled, math.nan) if self._slow else whole
        return whole if self._order is None else whole[self._order.argsort()]

    def form(self) -> None:
        """Run the passes, and hold all of J if it fits. The graph is not needed after this."""
        if self._slow:
            self._passed = self._ordered(self._run_passes())
            self._spoiled = ~self._passed.sum(1, keepdim=True).isfinite()
            self._passed.nan_to_num_(0.0, 0.0, 0.0)
        del self.passes, self._run_passes
        if self._width == self.columns and self._weights is None:
            self._whole = self._passed
        elif self.workspace.holds(2 * self.rows * self.columns):
            self._whole = self.workspace.empty(self.rows, self.columns)
            for rows in self._cuts(self.rows):
                self._fill(self._whole[rows], rows)

    def arrange(self, residuals: Residuals) -> Tensor:
        vector = self._ordered(residuals.vector())
        return vector if self._weights is None else vector * self._weights

    def tiles(self, stop: int | None = None) -> Iterator[tuple[slice, Tensor]]:
        """J, some rows at a time, up to row `stop`. Do not change them."""
        for rows in self._cuts(self.rows if stop is None else stop):
            if len(self._whole):
                yield rows, self._whole[rows]
            else:
                tile = self.workspace.empty(rows.stop - rows.start, self.columns)
                yield rows, self._fill(tile, rows)

    def times(self, vector: Tensor) -> Tensor:
        return torch.cat([tile @ vector for _, tile in self.tiles()])

    def transposed_times(self, vector: Tensor) -> Tensor:
        total = self.workspace.empty(self.columns).zero_()
        for rows, tile in self.tiles():
            total.addmv_(tile.T, vector[rows])
        return self.workspace.mean(total)

    def column_squares(self) -> Tensor:
        squares = [tile.square().sum(0) for _, tile in self.tiles()]
        return self.workspace.mean(torch.stack(squares).sum(0))

    def _cuts(self, stop: int) -> list[slice]:
        most, prices = self.workspace.budget / 8 / 16 / self.columns, self.workspace.prices
        height = max(int(min(max(prices.panel, prices.tile / self.columns), most)), 1)
        return [slice(start, min(start + height, stop)) for start in range(0, stop, height)]

    def _ordered(self, rows: Tensor) -> Tensor:
        rows = self.workspace.take(rows)
        return rows if self._order is None else rows[self._order]

    def _fill(self, tile: Tensor, rows: slice) -> Tensor:
        tile.zero_()
        reading, take, first = self._reading, self.workspace.take, 0
        for index, group in enumerate(reading.groups):
            start, stop = max(rows.start, first), min(rows.stop, first + len(group.entries))
            own, first = slice(start - first, stop - first), first + len(group.entries)
            for i, blocks in reading.blocks.items() if start < stop else ():
                if factors := [block.factors(own) for block in blocks[index]]:
                    left, right = (take(torch.cat(side, 1)) for side in zip(*factors, strict=True))
                    target = tile[start - rows.start : stop - rows.start, self._spans[i]]
                    target.copy_((left.mT @ right).flatten(1))
        spans = [self._spans[i] for i in self._slow]
        pieces = self._passed[rows].split([span.stop - span.start for span in spans], 1)
        for span, piece in zip(spans, pieces, strict=True):
            tile[:, span] = piece
        return tile if self._weights is None else tile.mul_(self._weights[rows, None])
