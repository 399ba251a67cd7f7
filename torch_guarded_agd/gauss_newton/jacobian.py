"""The Jacobian of one call's residuals: read from the graph where that is right, else by passes."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterator
from itertools import accumulate

import torch
from torch import Tensor

from ..core.vectors.flat import FlatView
from .linearisation import Tiled
from .passes import GraphPasses, warn_if_slow
from .reading import Reading
from .residuals import Residuals
from .workspace import Workspace

_ALL = slice(None)


class Jacobian(Tiled):
    """J, with the weights of a robust loss. Making one is cheap, and `form` does the slow part.

    Its rows are this rank's residuals, in the order of `arrange`.

    Attributes:
        way, note: For the report.
        slow, pass_count: The parameters whose columns come from passes, and how many that takes.
        chained: The parameters that make the computed weights that have been read.
        spans: The columns of each parameter.
    """

    def __init__(
        self,
        residuals: Residuals,
        flat: FlatView,
        workspace: Workspace,
        passes: GraphPasses | None = None,
        reading: Reading | None = None,
    ) -> None:
        self.workspace = workspace
        self.passes = passes or GraphPasses.of(residuals, flat, workspace)
        self.reading = reading = reading or Reading.of(self.passes)
        self.rows, self.columns = sum(residuals.sizes), flat.dimension
        stops = list(accumulate(flat.sizes))
        self.spans = [slice(stop - n, stop) for stop, n in zip(stops, flat.sizes, strict=True)]
        self.order = reading.order(residuals.sizes) if reading.blocks else None
        weights = residuals.weights()
        self.weights = None if weights is None else self._ordered(weights)
        self.residuals = self.arrange(residuals)

        self.slow = slow = sorted(reading.doubts)
        made = [own.params for i, own in self.passes.computed.items() if i in reading.blocks]
        self.chained = sorted(frozenset().union(*made) - reading.doubts.keys())
        self._chained_width = sum(flat.sizes[i] for i in self.chained)
        self._width = sum(flat.sizes[i] for i in slow)
        short = self.passes.by_columns(slow) if 0 < self._width < self.rows else None
        self._run_passes: Callable[[], Tensor] = short or (lambda: self.passes.by_rows(slow))
        self.pass_count = self._width if short or not slow else self.rows
        self._passed = self._pulled = self._whole = workspace.empty(0, 0)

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
        """Whether the columns that need the graph can be kept."""
        return self.workspace.holds(self.rows * (self._width + self._chained_width))

    @property
    def work(self) -> tuple[float, float]:
        """The operations that grow with the data, and those that do not."""
        return self.work_for(self.pass_count, self.rows)

    def work_for(self, count: int, rows: int) -> tuple[float, float]:
        """`work`, with this `count` of slow passes, and this many rows to form."""
        passes, single = self.passes, 1 + self.reading.passes + 3 * bool(self.slow)
        own = (single + count) * passes.work / 2 + self.forming(rows)
        return own, (single + count // passes.batch) * passes.overhead / 2

    def forming(self, rows: int) -> float:
        """The operations of forming and using this many rows."""
        return self.workspace.prices.forming * rows * (self.columns + self._chained_width)

    def warn_if_slow(self) -> None:
        """Warn if each residual takes a pass because the graph has no second derivative."""
        warn_if_slow(self.pass_count, self._width)

    def dense(self) -> Tensor:
        """Form all of J, with its rows in their own order. One with a bad slope is NaN."""
        self.form()
        whole = torch.cat([tile for _, tile in self.tiles()])
        whole = whole.masked_fill(self._spoiled, math.nan) if self.slow else whole
        return whole if self.order is None else whole[self.order.argsort()]

    def form(self) -> None:
        """Run the passes, and hold all of J if it fits. The graph is not needed after this."""
        if self.slow:
            self._passed = self.passed()
            self._spoiled = ~self._passed.sum(1, keepdim=True).isfinite()
            self._passed.nan_to_num_(0.0, 0.0, 0.0)
        if self.chained:
            self._pulled = self.workspace.empty(self.rows, self._chained_width).zero_()
            for rows in self._cuts(self.rows):
                for within, shares in self._shares(rows, self.passes.computed):
                    self._pulled[rows][within] = self.passes.by_chain_rule(shares, self.chained)
        del self.passes, self._run_passes
        if self._width == self.columns and self.weights is None:
            self._whole = self._passed
        elif self.workspace.holds(2 * self.rows * self.columns):
            self._whole = self.workspace.empty(self.rows, self.columns)
            for rows in self._cuts(self.rows):
                self._fill(self._whole[rows], rows)

    def passed(self) -> Tensor:
        """Run the passes for the `slow` parameters' columns. Their rows have no `weights` yet."""
        return self._ordered(self._run_passes())

    def add(
        self, tile: Tensor, params: list[int], columns: Tensor, rows: slice | Tensor = _ALL
    ) -> None:
        """Add these parameters' `columns` to their places in some rows of a tile."""
        spans = [self.spans[i] for i in params]
        pieces = columns.split([span.stop - span.start for span in spans], 1)
        for span, piece in zip(spans, pieces, strict=True):
            tile[rows, span] += piece

    def _tile(self, rows: slice) -> Tensor:
        if len(self._whole):
            return self._whole[rows]
        return self._fill(self.workspace.empty(rows.stop - rows.start, self.columns), rows)

    def _shares(
        self, rows: slice, weights: Container[int]
    ) -> Iterator[tuple[slice, dict[int, Tensor]]]:
        """For each group with some of these rows: which of them, and J there for these weights."""
        first, take = 0, self.workspace.take
        for index, group in enumerate(self.reading.groups):
            start, stop = max(rows.start, first), min(rows.stop, first + len(group.entries))
            own, first, shares = slice(start - first, stop - first), first + len(group.entries), {}
            for i, blocks in self.reading.blocks.items() if start < stop else ():
                if i in weights and (factors := [block.factors(own) for block in blocks[index]]):
                    left, right = (take(torch.cat(side, 1)) for side in zip(*factors, strict=True))
                    shares[i] = (left.mT @ right).flatten(1)
            if shares:
                yield slice(start - rows.start, stop - rows.start), shares

    def _fill(self, tile: Tensor, rows: slice) -> Tensor:
        tile.zero_()
        for within, shares in self._shares(rows, range(len(self.spans))):
            for i, share in shares.items():
                tile[within, self.spans[i]] = share
        self.add(tile, self.chained, self._pulled[rows])
        self.add(tile, self.slow, self._passed[rows])
        return tile if self.weights is None else tile.mul_(self.weights[rows, None])
