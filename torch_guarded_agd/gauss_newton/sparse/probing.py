"""Finding the pattern of any Jacobian from its products with vectors.

A row that does not depend on the entries of v has exactly 0 in Jv. At first all columns are one
range. Each range is split in four, and a row keeps the parts that it answers to. Ranges of one
colour are probed together. That goes on until each range is one *unit*: an entry of a parameter, or
a short row of one, whose entries are guessed to go together.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...core.record import Record
from ...geometry.layers import Shapes
from .colouring import colours
from .layout import Indices, indices, picked, spans
from .slopes import Slopes, Value

LONG = 64
"""A row with more units than this counts as dense."""

_PARTS = 4
"""Each round splits a range into this many parts."""

_SHORT = 12
"""A parameter's rows are units if they have at most this many entries."""

_SAMPLES = 12
"""A row is dense if it answers to this many samples, each of one unit in `LONG`."""

_FEW = 32
"""So many rows get a pass each, which is less than probing would take."""


@dataclass(eq=False)
class Probed(Record):
    """The pattern of one tensor's Jacobian for some `params`, whose entries are numbered in a row.

    Attributes:
        rows, columns: The entries that come from a product for each colour.
        dense: The rows that come from a backward pass each.
    """

    ON_HOST = ("rows", "columns", "colours", "dense")

    params: list[int]
    rows: Tensor
    columns: Tensor
    colours: Tensor
    dense: Tensor

    @classmethod
    def find(cls, slopes: Slopes, output: Value, params: list[int], room: int) -> Probed | None:
        """None if it has more entries than `room`."""
        widths = unit_widths([slopes.flat.shapes[i] for i in params])
        width, inputs = int(widths.sum()), [slopes.params[i] for i in params]
        rows = units = indices([])
        dense, can_push = indices(np.arange(output.size)), output.size > _FEW
        if can_push:
            try:
                search = _Search(slopes.pusher([output], inputs), slopes, widths, output.size)
                rows, units, dense = search.run(room)
            except RuntimeError:  # With no second derivative, each row takes a pass.
                can_push = False
        if len(dense) * width + widths[units].sum() > room:
            return None
        if len(dense) > width and can_push:  # A pass for each column is cheaper.
            rows, units = np.r_[rows, dense.repeat(len(widths))], np.r_[units, _all(dense, widths)]
            dense = dense[:0]
        # Each colour of the units becomes as many as its widest unit has entries.
        own = colours(rows, units, (output.size, len(widths)))
        most = np.zeros(own.max() + 2, dtype=np.int32)
        np.maximum.at(most, own[own >= 0] + 1, widths[own >= 0])
        by_column = np.where(own.repeat(widths) < 0, -1, spans(indices(most.cumsum())[own], widths))
        columns = spans(indices(widths.cumsum() - widths)[units], widths[units])
        arrays = rows.repeat(widths[units]), columns, by_column, dense
        return cls(params, *(torch.from_numpy(indices(array)) for array in arrays))

    def entries(self, slopes: Slopes) -> tuple[Indices, Indices]:
        """The row and the column of each of the `values`."""
        sizes, dense = indices(slopes.flat.sizes), self.dense.numpy()
        own = spans(indices(sizes.cumsum() - sizes)[self.params], sizes[self.params])
        rows = np.r_[self.rows.numpy(), dense.repeat(len(own))]
        return rows, np.r_[own[self.columns.numpy()], np.tile(own, len(dense))]

    def values(self, slopes: Slopes, output: Value) -> Tensor:
        """The values of J that the colours give, and then those of the dense rows."""
        inputs, device = [slopes.params[i] for i in self.params], slopes.workspace.device
        pieces = [slopes.zeros(0)]
        if len(self.rows):
            push, own = slopes.pusher([output], inputs), self.colours.to(device)
            products = torch.cat([push(own == c) for c in range(int(self.colours.max()) + 1)])
            places = self.colours[self.columns].long() * output.size + self.rows
            pieces.append(picked(products, places.to(device)))
        return torch.cat([*pieces, *slopes.rows(output, self.dense, inputs)])

    def count(self, slopes: Slopes) -> int:
        """The length of `values`."""
        return len(self.rows) + len(self.dense) * len(self.colours)

    @property
    def passes(self) -> int:
        """How many passes `values` takes."""
        return int(self.colours.max()) + 2 + len(self.dense)


class _Search:
    """Finds the units that each of `height` rows depends on. The units have these `widths`."""

    def __init__(
        self, push: Callable[[Tensor], Tensor], slopes: Slopes, widths: Indices, height: int
    ) -> None:
        self._push, self._take = push, slopes.workspace.take
        self._widths, self._height, self._random = widths, height, np.random.default_rng(0)
        self._seeds = 1 + self._random.random(widths.sum())  # So that no slopes cancel.

    def run(self, room: int) -> tuple[Indices, Indices, Indices]:
        """The row and the unit of each entry, and the dense rows. It stops when out of `room`."""
        count, width = len(self._widths), len(self._seeds)
        is_dense, samples = np.ones(self._height, dtype=bool), self._random.permutation(count)
        for sample in range(_SAMPLES):
            if is_dense.any():
                is_dense &= self._answers(samples % LONG == sample) & (count > LONG)
        rows = indices(np.flatnonzero(~is_dense))
        ranges, length = 0 * rows, _PARTS ** math.ceil(math.log(count, _PARTS) - 1e-9)
        while length > 1 and len(rows) and len(rows) + is_dense.sum() * width <= room:
            length //= _PARTS
            rows, ranges = self._split(rows, ranges, np.arange(count) // length)
            is_dense |= np.bincount(rows, minlength=self._height) > LONG
            rows, ranges = rows[is_kept := ~is_dense[rows]], ranges[is_kept]
        return rows, ranges, indices(np.flatnonzero(is_dense))

    def _split(self, rows: Indices, ranges: Indices, parts: np.ndarray) -> tuple[Indices, Indices]:
        """`parts` has the new range of each unit."""
        own = colours(rows, ranges, (self._height, parts[-1] // _PARTS + 1))
        labels, found = own[parts // _PARTS] * _PARTS + parts % _PARTS, []
        for colour in range(own.max() + 1):
            r, c = rows[is_in := own[ranges] == colour], ranges[is_in]
            for part in range(_PARTS):
                is_kept = self._answers(labels == colour * _PARTS + part)[r]
                found.append((r[is_kept], c[is_kept] * _PARTS + part))
        return np.concatenate([r for r, _ in found]), np.concatenate([c for _, c in found])

    def _answers(self, units: np.ndarray) -> np.ndarray:
        """Which rows depend on any of these units."""
        if not units.any():
            return np.zeros(self._height, dtype=bool)
        seeds = torch.from_numpy(self._seeds * units.repeat(self._widths))
        return (self._push(self._take(seeds)).abs() > 0).cpu().numpy()


def unit_width(shape: Sequence[int]) -> int:
    """The entries in each unit of a parameter."""
    tails = (math.prod(shape[axis:]) for axis in range(1, len(shape) + 1))
    return next((tail for tail in tails if 0 < tail <= _SHORT), 1)


def unit_widths(shapes: Shapes) -> Indices:
    """The same for each unit of some parameters."""
    widths = indices([*map(unit_width, shapes)])
    return widths.repeat([*map(math.prod, shapes)] // widths)


def _all(rows: Indices, widths: Indices) -> Indices:
    return np.tile(indices(np.arange(len(widths))), len(rows))
