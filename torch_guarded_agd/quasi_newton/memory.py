"""How many vectors the quasi-Newton estimate stores, and when it becomes a full matrix."""

from __future__ import annotations

import math

from ..core.vectors.space import Space

_DENSE_BYTES = 48 * 2**20
"""The largest full matrix: 2,508 parameters in float64 and 3,547 in float32. The pairs that come
before it need a quarter as much again."""

_PAIRS_BYTES, _FEWEST_ROWS = 5 * 2**20, 32
"""Otherwise the pairs get this much, since each step reads them twice; but at least so many rows.
With the geometry's 15 vectors and an audit's 16, a large model stays within 64."""

_EARLIEST_DENSE = 24
"""The pairs become a full matrix when they fill its rows, and there are at least this many. Until
then they are cheaper, and they follow the geometry while it is being learned."""


def stored_rows(space: Space, history_size: int | None) -> int:
    """The number of vectors to allocate."""
    d, itemsize = space.dimension, space.dtype.itemsize
    for_dense = max(d, 2 * _EARLIEST_DENSE)
    if history_size is not None:
        return min(history_size, for_dense)
    if d * d * itemsize <= _DENSE_BYTES:
        return for_dense
    return max(_PAIRS_BYTES // (d * itemsize), _FEWEST_ROWS)


def pairs_before_dense(space: Space, rows: int) -> float:
    """How many pairs come before the full matrix; infinite if it does not fit into `rows`."""
    if rows < space.dimension or space.ranks.shards > 1:
        return math.inf
    return rows // 2
