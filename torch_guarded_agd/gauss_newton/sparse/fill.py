"""Counting the entries of a Cholesky factor, in about the time that it takes to read the matrix.

Row i of the factor is a subtree of the elimination tree, spanned by the entries of the matrix's row
i. Each subtree marks its leaves, and the places where their paths to i meet. A column's count is
then the sum of the marks below it.

Reference:
    Gilbert, Ng and Peyton, "An efficient algorithm to compute row and column counts for sparse
    Cholesky factorization", 1994.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, tril
from scipy.sparse.csgraph import minimum_spanning_tree


def column_counts(graph: csr_array, weights: np.ndarray) -> np.ndarray:
    """For a symmetric pattern with a full diagonal. Each row counts as many times as its weight."""
    count, lower = graph.shape[0], tril(graph, format="coo")
    parents = _elimination_tree(lower.row, lower.col, count)
    places, sizes = _preorder(parents)
    above = np.empty(count + 1, dtype=np.int64)  # From here on, nodes go by their places.
    above[places] = places[parents]

    keys = np.sort(lower.row.astype(np.int64) * (count + 1) + places[lower.col])
    rows, leaves = np.divmod(keys, count + 1)
    pairs = np.flatnonzero(rows[1:] == rows[:-1])
    meetings = _least(above, leaves[pairs] + 1, leaves[pairs + 1] + 1)
    marks = np.bincount(leaves, weights[rows], count + 1)
    marks -= np.bincount(meetings, weights[rows[pairs]], count + 1)
    marks -= np.bincount(above[places[:-1]], weights, count + 1)
    sums = np.r_[0, marks.cumsum()]
    return (sums[places + sizes] - sums[places])[:-1]


def _elimination_tree(rows: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """The parent of each node, and of one more that joins the roots.

    Of the edges, only a spanning tree that takes the earliest rows first can make a difference.
    """
    tree = minimum_spanning_tree(csr_array((rows + 1.0, (rows, columns)), (count, count))).tocoo()
    late, early = np.maximum(tree.row, tree.col), np.minimum(tree.row, tree.col)
    order = np.argsort(late)
    parents, roots = [count] * (count + 1), [*range(count)]
    for row, node in zip(late[order].tolist(), early[order].tolist(), strict=True):
        while (next_ := roots[node]) != node:
            roots[node], node = row, next_
        parents[node] = roots[node] = row
    return np.array(parents)


def _preorder(parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of each node in a walk from the root, and the size of its subtree."""
    edges = [*enumerate(parents[:-1].tolist())]
    sizes, places = [1] * len(parents), [0] * len(parents)
    for node, parent in edges:
        places[node] = sizes[parent]  # Counted from the parent's place.
        sizes[parent] += sizes[node]
    for node, parent in reversed(edges):
        places[node] += places[parent]
    return np.array(places), np.array(sizes)


def _least(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The least value in each range, from two overlapping ranges whose length is a power of 2."""
    result, levels = np.empty_like(starts), np.frexp(stops - starts)[1] - 1
    for level in range(levels.max(initial=0) + 1):
        own, length = np.flatnonzero(levels == level), 2**level
        result[own] = np.minimum(values[starts[own]], values[stops[own] - length])
        values = np.minimum(values[:-length], values[length:])
    return result
