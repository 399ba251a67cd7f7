"""How many vectors the quasi-Newton estimate stores, and when it becomes a full matrix."""

from __future__ import annotations

import math

from ..core.geometry import FACTORS
from ..core.run import Run
from ..core.vectors.capacity import room, too_large
from .pairs import Pairs

_DENSE_BYTES = 48 * 2**20
"""The largest full matrix: 2,508 parameters in float64 and 3,547 in float32. The pairs that come
before it need a quarter as much again."""

_PAIRS_BYTES = 5 * 2**20
"""The memory for pairs, where no full matrix fits. It is small since each step reads them twice."""

_FEWEST_ROWS = 32
"""Pairs get at least this many vectors. With the geometry's 15 and an audit's 16, a large model
stays within 64."""

BOUNDED_ROWS = 60
"""With many bounds, more pairs than these save few calls, and each makes a step dearer."""

_EARLIEST_DENSE = 24
"""The pairs become a full matrix when they fill its rows, and there are at least this many. Until
then they are cheaper, and they follow the geometry while it is being learned."""

_BLOCKING_WORK = 3e7
"""With k bounded entries of d, a step of the full matrix takes about k²d operations on the host.
This many allow 310 parameters that all have bounds, or 110 bounds on 2,500 parameters."""


def empty_pairs(run: Run, history_size: int | None, gamma: float) -> Pairs:
    """H = γP, with all the memory that the estimate will ever use."""
    space, rows = run.space, _stored_rows(run, history_size)
    capacity = int(min(pairs_before_dense(run, rows), rows // 2))
    needed = (rows * sum(space.sizes) + capacity**2) * space.dtype.itemsize
    option, remedy = f"history_size={history_size}", "Lower it, or leave it out."
    if space.ranks.any(needed > room(space.device), space.device):
        raise too_large(option, needed, space.device, remedy)
    try:
        return Pairs.empty(run, rows, capacity, gamma)
    except RuntimeError as error:  # Something else has taken the memory.
        raise too_large(option, needed, space.device, remedy) from error


def most_rows(run: Run) -> int:
    """As many vectors as fit into the memory of the largest full matrix."""
    return _DENSE_BYTES // (run.space.dimension * run.space.dtype.itemsize)


def _stored_rows(run: Run, history_size: int | None) -> int:
    """The number of vectors to allocate."""
    d, itemsize = run.space.dimension, run.space.dtype.itemsize
    for_dense = max(d, 2 * _EARLIEST_DENSE)
    if history_size is not None:
        return min(history_size, for_dense)
    if d * d * itemsize <= _DENSE_BYTES and has_few_bounds(run):
        return for_dense
    if not has_few_bounds(run) and run.geometry.kind != FACTORS:
        for_dense = min(for_dense, BOUNDED_ROWS)
    return min(for_dense, max(_PAIRS_BYTES // (d * itemsize), _FEWEST_ROWS))


def pairs_before_dense(run: Run, rows: int) -> float:
    """How many pairs come before the full matrix; infinite if it does not fit into `rows`."""
    if rows < run.space.dimension or run.space.ranks.shards > 1 or not has_few_bounds(run):
        return math.inf
    return rows // 2


def has_few_bounds(run: Run) -> bool:
    """Whether a full matrix can cope with them."""
    return run.bounds.count**2 * run.space.dimension <= _BLOCKING_WORK
