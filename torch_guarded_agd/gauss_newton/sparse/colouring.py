"""Colouring columns so that no row has two of one colour. One product then gives all of a colour.

Reference:
    Curtis, Powell and Reid, "On the estimation of sparse Jacobian matrices", 1974.
"""

from __future__ import annotations

import numpy as np

from .layout import Indices, indices


def colours(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Indices:
    """The colour of each column; −1 if it has no entry. A colour takes as many columns as it can.

    As in Luby's method, a column joins if it comes first in all of its rows. The fullest come
    first, and ties are broken at random, so a few rounds are enough.
    """
    counts = np.bincount(columns, minlength=shape[1])
    ranks = indices(np.argsort(np.argsort(counts + np.random.default_rng(0).random(shape[1]))))
    result, colour = np.full(shape[1], -1, dtype=np.int32), 0
    while len(rows):
        r, c = rows, columns
        while len(r):
            first, own = np.full(shape[0], -1, dtype=np.int32), ranks[c]
            np.maximum.at(first, r, own)
            joins = ~_marked(c[first[r] != own], shape[1])[c]
            result[c[joins]] = colour
            is_open = ~_marked(c[_marked(r[joins], shape[0])[r]], shape[1])[c]
            r, c = r[is_open], c[is_open]
        is_left = result[columns] < 0
        rows, columns, colour = rows[is_left], columns[is_left], colour + 1
    return result


def _marked(places: Indices, size: int) -> np.ndarray:
    marks = np.zeros(size, dtype=bool)
    marks[places] = True
    return marks
