"""AᵀA as a dense matrix, for a sparse A, by batches of dense products.

Rows with like columns are put next to each other, and cut into tiles. A tile is dense over the
columns that any of its rows has. Taller tiles multiply more zeros, but have fewer sums to add.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from ...core.vectors.kernels import product
from ..prices import Prices
from .layout import Layout, indices, on, padded

_TALLER = 4
"""The factor between the heights that are tried."""

_PADDING = 6
"""The tiles may hold this many numbers for each entry."""

_ALIKE = 1.25
"""The widths in a batch differ by at most this factor."""

_PANELS, _NARROWEST = 4, 16
"""A tile is multiplied in so many panels, each only up to the diagonal. That saves a fifth."""


class Gram:
    """Each row of the layout stands for `depth` rows of A.

    Attributes:
        work: The operations of `add`.
    """

    def __init__(self, layout: Layout, depth: int, prices: Prices) -> None:
        self._size, self._batches = layout.shape[1], list[tuple[Tensor, Tensor]]()
        used = indices(np.flatnonzero(layout.counts))
        ends = layout.columns[layout.starts[used + 1] - 1], layout.columns[layout.starts[used]]
        layout, entries = layout.take_rows(used[np.lexsort(ends)])
        self.work, height, tiles = _best_tiles(layout, depth, prices)
        widths, rows = np.diff(tiles.indptr), layout.rows

        # The tiles lie in one table, narrowest first, each as wide as its batch.
        order, batches = np.argsort(widths, kind="stable"), []
        offsets, start, filled = np.zeros(len(widths), dtype=np.int64), 0, 0
        ordered = widths[order]
        while start < len(order):
            width = int(ordered[start])
            most = max(prices.tile // 2 // (width * max(width, height * depth)), 1)
            stop = min(int(np.searchsorted(ordered, _ALIKE * width, "right")), start + most)
            batch, width = order[start:stop], int(ordered[stop - 1])
            offsets[batch] = filled + width * np.arange(len(batch))
            batches.append((filled, len(batch), width))
            start, filled = stop, filled + width * len(batch)
        owners = np.repeat(np.arange(len(widths)), widths)
        slots = offsets[owners] + np.arange(len(owners)) - tiles.indptr[owners]
        columns = np.zeros(filled, dtype=np.int32)
        columns[slots] = tiles.indices
        keys = (rows // height).astype(np.int64) * self._size + layout.columns
        found = np.searchsorted(owners * self._size + tiles.indices, keys)
        table = np.full((filled, height), -1, dtype=np.int32)
        table[slots[found], rows % height] = entries
        for first, count, width in batches:
            own = slice(first, first + count * width)
            sides = columns[own].reshape(count, width), table[own].ravel()
            self._batches.append((on(layout.device, sides[0]), on(layout.device, sides[1])))

    def add(self, square: Tensor, values: Tensor, sign: int) -> None:
        """square += sign·AᵀA, on and below the diagonal. Each entry has `depth` `values`."""
        for columns, table in self._batches:
            tiles, width = padded(values, table).view(*columns.shape, -1), columns.shape[1]
            for start in range(0, width, panel := max(-(-width // _PANELS), _NARROWEST)):
                rows, left = slice(start, start + panel), slice(start + panel)
                places = columns[:, rows, None] * self._size + columns[:, None, left]
                sums = product(tiles[:, rows], tiles[:, left].mT)
                square.view(-1).index_add_(0, places.flatten(), sums.flatten(), alpha=sign)


def _best_tiles(layout: Layout, depth: int, prices: Prices) -> tuple[float, int, csr_array]:
    """Their work, their height, and a row with the columns of each."""
    best, height, tiles = (math.inf, 1, layout.on_host()), 1, layout.on_host()
    while True:
        widths = np.diff(tiles.indptr).astype(float)
        held = widths.sum() * height
        work = widths @ widths * (2 * height * depth + prices.entry) + held * depth * prices.entry
        if work >= best[0] or held > _PADDING * len(layout):
            return best
        best, height = (work, height, tiles), height * _TALLER
        starts = np.r_[tiles.indptr[:-1:_TALLER], tiles.indptr[-1]]
        tiles = csr_array(
            (tiles.data, tiles.indices, starts), shape=(len(starts) - 1, layout.shape[1]), copy=True
        )
        tiles.sum_duplicates()
