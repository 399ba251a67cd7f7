"""Where a sparse matrix has entries. This is worked out on the host, and used on any device."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor

Indices = NDArray[np.int32]


def indices(numbers: object) -> Indices:
    """The numbers as 32-bit integers, since indices take most of a large pattern's memory."""
    return np.asarray(numbers, dtype=np.int32)


def on(device: torch.device, numbers: object) -> Tensor:
    """`indices`, as a tensor."""
    return torch.from_numpy(np.ascontiguousarray(indices(numbers))).to(device)


def spans(starts: Indices, counts: Indices) -> Indices:
    """The ranges that begin at `starts`, one after another."""
    ends = counts.cumsum(dtype=np.int32)
    return np.repeat(starts - ends + counts, counts) + np.arange(counts.sum(), dtype=np.int32)


def picked(values: Tensor, places: Tensor) -> Tensor:
    """Those rows of `values`. On the host, NumPy is three times faster."""
    if values.is_cpu:
        return torch.from_numpy(values.numpy().take(places.numpy(), 0))
    return values.index_select(0, places)


def padded(values: Tensor, places: Tensor) -> Tensor:
    """`picked`, with 0 where the place is −1."""
    rows = picked(values, places.clamp(min=0))
    return rows.masked_fill_((places < 0).view(-1, *[1] * (rows.dim() - 1)), 0)


def summed(values: Tensor, places: Tensor, count: int) -> Tensor:
    """`count` sums, of the `values` that have each place."""
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, places, values)


@dataclass(eq=False)
class Layout:
    """Compressed rows: row i has the `columns` from `starts[i]` to `starts[i + 1]`, in order.

    A matrix is a layout and a vector of values on its `device`.
    """

    starts: Indices
    columns: Indices
    shape: tuple[int, int]
    device: torch.device

    @classmethod
    def of(
        cls, rows: Indices, columns: Indices, shape: tuple[int, int], device: torch.device
    ) -> tuple[Layout, Tensor]:
        """From entries in any order, and the place of each. Some may share one.

        An entry whose row is −1 is left out. Its place is the one after the last.
        """
        live = indices(np.flatnonzero(rows >= 0))
        marks = np.ones(len(live), dtype=bool)
        by_rows = csr_array((marks, (rows[live], live)), shape=(shape[0], len(rows) + 1))
        order, starts = by_rows.indices, by_rows.indptr
        sorter = csr_array((order, columns[order], starts), shape=shape)
        sorter.sort_indices()
        marks[1:] = sorter.indices[1:] != sorter.indices[:-1]
        marks[starts[starts < len(live)]] = True
        before = np.zeros(len(live) + 1, dtype=np.int32)
        np.cumsum(marks, out=before[1:])
        places = np.full(len(rows), before[-1])
        places[sorter.data] = before[1:] - 1
        layout = cls(before[starts], indices(sorter.indices[marks]), shape, device)
        return layout, on(device, places)

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def counts(self) -> Indices:
        """The entries of each row."""
        return np.diff(self.starts)

    @property
    def rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), self.counts)

    def take_rows(self, rows: Indices) -> tuple[Layout, Indices]:
        """Those rows alone, and which entries they have."""
        counts = self.counts[rows]
        entries, starts = spans(self.starts[rows], counts), indices(np.r_[0, counts.cumsum()])
        shape = len(rows), self.shape[1]
        return Layout(starts, self.columns[entries], shape, self.device), entries

    def assemble(self, raw: Tensor, places: Tensor) -> Tensor:
        """The values, from those of the entries that `of` was given."""
        return summed(raw, places, len(self) + 1)[:-1]

    def on_host(self, values: Tensor | None = None) -> csr_array:
        """As SciPy's matrix. With no values, it has True for each entry."""
        data = np.ones(len(self), dtype=bool) if values is None else values.cpu().numpy()
        return csr_array((data, self.columns, self.starts), shape=self.shape)

    def at_columns(self, vector: Tensor) -> Tensor:
        """For each entry, the number that `vector` has for its column."""
        return picked(vector, self._device_columns)

    def at_rows(self, vector: Tensor) -> Tensor:
        """The same for its row."""
        return picked(vector, self._device_rows)

    def times(self, values: Tensor, right: Tensor) -> Tensor:
        """The product with a vector or a matrix."""
        if right.is_cpu:  # SciPy is five times faster there.
            return torch.from_numpy(self.on_host(values) @ right.numpy())
        return summed(_each(values, self.at_columns(right)), self._device_rows, self.shape[0])

    def transposed_times(self, values: Tensor, right: Tensor) -> Tensor:
        """The same for the transpose."""
        if right.is_cpu:
            return torch.from_numpy(self.on_host(values).T @ right.numpy())
        return summed(_each(values, self.at_rows(right)), self._device_columns, self.shape[1])

    @cached_property
    def _device_rows(self) -> Tensor:
        return on(self.device, self.rows)

    @cached_property
    def _device_columns(self) -> Tensor:
        return on(self.device, self.columns)


def _each(values: Tensor, rows: Tensor) -> Tensor:
    return rows.mul_(values if rows.dim() == 1 else values[:, None])
