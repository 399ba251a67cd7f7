"""Which tensors get factors, and how large the factors may be."""

from __future__ import annotations

import math
from collections.abc import Sequence

Shape = tuple[int, int]

FEWEST_ENTRIES = 16
"""A smaller tensor has too few entries to show a structure."""

_LARGEST_BLOCK = 256
"""A factor costs about this many operations for each entry and product, so it must not grow."""

_ASPECT = 2
"""A block is at most this many times the matrix's other side. Then the three arrays of each of the
two sides take at most `_VECTORS` times the matrix's memory."""

_VECTORS = 2 * 3 * _ASPECT

_SMALL_BLOCKS = (128, 64, 32, 16, 8)
"""Narrow matrices get the largest of these blocks at which all factors fit into `_VECTORS`."""

_SMALL_BYTES = 1_000_000
"""The factors may always take this much memory."""


def as_matrix(shape: Sequence[int]) -> Shape | None:
    """A tensor as its first side by all the others; None if it is too small, or is a vector."""
    sides = [side for side in shape if side != 1]
    if len(sides) < 2 or math.prod(sides) < FEWEST_ENTRIES:
        return None
    return sides[0], math.prod(sides[1:])


def block_sizes(shapes: Sequence[Shape], entries: int, itemsize: int) -> dict[Shape, Shape]:
    """For each shape, the size of the diagonal blocks of its two factors.

    `entries` is the length of a flat vector.
    """
    allowed = max(_VECTORS * entries, _SMALL_BYTES // itemsize)
    for small in (*_SMALL_BLOCKS, 1):
        sizes = {(a, b): (_block(a, b, small), _block(b, a, small)) for a, b in shapes}
        if sum(3 * (a * sizes[a, b][0] + b * sizes[a, b][1]) for a, b in shapes) <= allowed:
            break
    return sizes


def batches(matrices: Sequence[Shape | None], shape: Shape, entries: int) -> list[list[int]]:
    """The positions of the matrices of one shape, in batches of up to `entries` entries.

    A batch saves launches. Its scratch space grows with it, and very large arrays are slow to get.
    """
    members = [i for i, other in enumerate(matrices) if other == shape]
    size = max(entries // math.prod(shape), 1)
    return [members[i : i + size] for i in range(0, len(members), size)]


def _block(side: int, other: int, small: int) -> int:
    """The largest allowed divisor of `side`."""
    limit = min(max(_ASPECT * other, small), _LARGEST_BLOCK, side)
    return next(k for k in range(limit, 0, -1) if side % k == 0)
