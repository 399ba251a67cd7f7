"""Picking and merging rows of tuples and records whose tensors have a row for each problem."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ...core.record import Record

_Rows = TypeVar("_Rows")


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product of each row."""
    return (a * b).sum(-1)


def largest(sizes: Tensor) -> Tensor:
    """The largest entry of each row; 0 if the rows are empty."""
    return sizes.amax(1) if sizes.shape[1] else sizes.sum(1)


def turned(step: Tensor, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """A step from x, in which each entry that would cross a bound goes the other way."""
    ahead = x + step
    return step.where((lower <= ahead) & (ahead <= upper), -step)


def index_of(mask: Tensor) -> Tensor:
    """The indices of the rows where it is true."""
    return mask.cpu().nonzero()[:, 0].to(mask.device)


def taken(rows: _Rows, index: Tensor) -> _Rows:
    """Those rows of each tensor, in their order. Sparse matrices have one row, and stay whole."""
    if isinstance(rows, Tensor):
        return rows if index.shape[0] == rows.shape[0] else _picked(rows, index)  # type: ignore[return-value]
    parts = _parts(rows)
    return rows if parts is None else type(rows)(*(taken(own, index) for own in parts))


def merged(rows: _Rows, index: Tensor, some: Any) -> _Rows:
    """A copy in which the rows at `index` are `some`."""
    if isinstance(rows, Tensor):
        return some if index.shape[0] == rows.shape[0] else rows.index_copy(0, index, some)  # type: ignore[return-value]
    pairs = zip(_parts(rows) or (), _parts(some) or (), strict=True)
    return type(rows)(*(merged(own, index, new) for own, new in pairs))


def chosen(mask: Tensor, first: _Rows, second: Any) -> _Rows:
    """The rows of `first` in the mask, and those of `second` elsewhere."""
    if isinstance(first, Tensor):
        spread = mask.view(-1, *[1] * (first.dim() - 1))
        return torch.where(spread, first, second)  # type: ignore[return-value]
    if (parts := _parts(first)) is None:  # A number that all rows share.
        return first
    pairs = zip(parts, _parts(second) or (), strict=True)
    found = [chosen(mask, a, b) for a, b in pairs]
    return tuple(found) if type(first) is tuple else type(first)(*found)  # type: ignore[return-value]


def _picked(rows: Tensor, index: Tensor) -> Tensor:
    return rows.index_select(0, index.to(rows.device))


def _parts(rows: Any) -> Iterable[Any] | None:
    if isinstance(rows, Record):
        return vars(rows).values()
    return rows if isinstance(rows, tuple) else None
