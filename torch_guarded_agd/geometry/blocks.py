"""Which tensors get factors, how large those may be, and which are worked on together."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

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

_CUTS = 16
"""About so many places are tried for cutting a batch in two."""


def as_matrix(shape: Sequence[int]) -> Shape | None:
    """A tensor as its first side by all the others; None if it is too small, or is a vector."""
    sides = [side for side in shape if side != 1]
    if len(sides) < 2 or math.prod(sides) < FEWEST_ENTRIES:
        return None
    return sides[0], math.prod(sides[1:])


class Batch(NamedTuple):
    """Matrices that are padded to one `shape`, whose two factors have diagonal `blocks`."""

    members: list[int]
    shape: Shape
    blocks: Shape

    @property
    def work(self) -> int:
        """The multiplications in a product with both factors."""
        return len(self.members) * math.prod(self.shape) * sum(self.blocks)

    @property
    def stored(self) -> int:
        """The entries of its factors."""
        (a, b), (j, k) = self.shape, self.blocks
        return 3 * len(self.members) * (a * j + b * k)


def batches(shapes: Sequence[Sequence[int]], itemsize: int, block: int) -> list[Batch]:
    """The matrices among tensors of these shapes, in few batches of up to `block` entries.

    A batch's launches cost about as much as `block` multiplications, so that much may go into
    padding. The number of batches then depends on the model's size, and not on its shapes.
    """
    matrices = {i: matrix for i, shape in enumerate(shapes) if (matrix := as_matrix(shape))}
    allowed = max(_VECTORS * sum(map(math.prod, shapes)), _SMALL_BYTES // itemsize)
    for small in (*_SMALL_BLOCKS, 1):
        if sum(_batch({i: shape}, small).stored for i, shape in matrices.items()) <= allowed:
            break
    for waste in (block, block / 4, block / 16, 0):
        found = list(_parts(matrices, small, waste)) if matrices else []
        if sum(batch.stored for batch in found) <= allowed:
            break
    # Scratch space grows with a batch, and very large arrays are slow to get.
    sizes = [max(block // math.prod(batch.shape), 1) for batch in found]
    return [
        batch._replace(members=batch.members[i : i + size])
        for batch, size in zip(found, sizes, strict=True)
        for i in range(0, len(batch.members), size)
    ]


def _parts(matrices: dict[int, Shape], small: int, waste: float) -> Iterator[Batch]:
    """Part the small matrices from the large, for as long as that saves more than `waste`."""
    whole = _batch(matrices, small)
    cuts = (
        [{i: s for i, s in matrices.items() if (s[side] <= cut) == low} for low in (True, False)]
        for side in (0, 1)
        for cut in _some(sorted({shape[side] for shape in matrices.values()})[:-1])
    )
    works = [(sum(_batch(half, small).work for half in halves), halves) for halves in cuts]
    work, halves = min(works, key=lambda pair: pair[0], default=(math.inf, []))
    if works and (not waste or whole.work - work > waste):
        for half in halves:
            yield from _parts(half, small, waste)
    else:
        yield whole


def _some(cuts: list[int]) -> list[int]:
    return cuts[:: 1 + len(cuts) // _CUTS]


def _batch(matrices: dict[int, Shape], small: int) -> Batch:
    shapes = set(matrices.values())
    a, b = (max(sides) for sides in zip(*shapes, strict=True))
    (a, j), (b, k) = (_side(*sides, small, len(shapes) > 1) for sides in ((a, b), (b, a)))
    return Batch(list(matrices), (a, b), (j, k))


def _side(side: int, other: int, small: int, is_padded: bool) -> Shape:
    """A side's length, and the largest allowed block that divides it."""
    limit = min(max(_ASPECT * other, small), _LARGEST_BLOCK, side)
    if not is_padded:
        return side, next(k for k in range(limit, 0, -1) if side % k == 0)
    count = math.ceil(side / limit)
    return count * math.ceil(side / count), math.ceil(side / count)
