"""Solving with JᵀJ + t on the host, by SciPy's SuperLU.

With no pivoting, its LU factors are Cholesky's up to a scaling. The ordering is found once. The
factors' size is counted before any of them is made, since a factor that does not fit could take
hours to fail.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, spilu, splu
from torch import Tensor

from .fill import column_counts
from .layout import Indices, Layout, indices
from .solver import Inverter, Solve

_SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}

_SMALL_PANELS = {"panel_size": 4, "relax": 1}
"""With SuperLU's own sizes, a planar pose graph's factor takes nearly twice as long."""

_CROWDED = 10
"""An unknown with more than this times √n neighbours comes last. It would slow the ordering."""

_BYTES = 24
"""What L and U take together, for each entry of L."""

_WORK = (2.5, 1500.0)
"""The work of SuperLU, for each multiplication and for each entry of L."""

_SMALL = 2000
"""Parts of a graph are tried first, from about this many nodes up."""

_CUBIC = 8
"""Twice the nodes are taken to need at most this many times the work."""


class Factoring(Inverter):
    """A sparse factor, with the unknowns in this `order`."""

    name = "a sparse Cholesky factor"

    def __init__(self, layout: Layout, order: np.ndarray, work: float) -> None:
        self._order, self._places, self.work = order, indices(np.argsort(order)), work
        self._layout = replace(layout, columns=self._places[layout.columns])

    @classmethod
    def of(cls, layout: Layout, widths: Indices, work: float, size: float) -> Factoring | None:
        """None if it needs more `work` or bytes. Units of these `widths` stay whole."""
        graph, weights, nodes = _graph(layout, widths)
        if not (found := ordering(graph, weights, work, size)):
            return None
        order, own = found
        return cls(layout, np.argsort(np.argsort(order)[nodes], kind="stable"), own)

    def factor(self, values: Tensor, t: float) -> Solve | None:
        try:
            return partial(self._solve, self._factors(values, t))
        except RuntimeError:  # A pivot is exactly 0.
            return None

    def below(self, values: Tensor, t: float) -> tuple[int, Solve]:
        """The count of JᵀJ's eigenvalues below t, by Sylvester's law, and JᵀJ − t's inverse."""
        factors = self._factors(values, -t)
        return int((factors.U.diagonal() < 0).sum()), partial(self._solve, factors)

    def _factors(self, values: Tensor, shift: float) -> SuperLU:
        J = self._layout.on_host(values)
        return ordered_factors(J.T.tocsr() @ J + diags_array(np.full(J.shape[1], shift)))

    def _solve(self, factors: SuperLU, right: Tensor) -> Tensor:
        solution = factors.solve(right.cpu().numpy()[self._order])
        return torch.from_numpy(solution[self._places]).to(right.device)


def ordered_factors(symmetric: csr_array) -> SuperLU:
    """With no pivoting, in the order given."""
    return splu(symmetric.tocsr().T, permc_spec="NATURAL", **_SMALL_PANELS, **_SYMMETRIC)


def ordering(
    graph: csr_array, weights: np.ndarray, work: float, size: float
) -> tuple[np.ndarray, float] | None:
    """An order of the nodes, and the work of its factor. None if that needs more `work` or bytes.

    Ordering a random graph takes minutes, only to find no room. Its parts show that sooner.
    """
    count, last = len(weights), math.inf
    if count > 4 * _SMALL:
        walk = reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1]
        for halvings in range(int(math.log2(count / _SMALL)), 0, -1):
            part = np.sort(walk[: count >> halvings])
            _, own, needed = _ordered(graph[part][:, part], weights[part])
            growth = min(max(own / last, 1), _CUBIC) ** min(halvings, 2)
            if own * growth > work or needed > size:
                return None
            if halvings == 2 and own < _CUBIC / 2 * last < math.inf:  # As in a mesh.
                break
            last = own
    order, own, needed = _ordered(graph, weights)
    if own > work or needed > size:
        return None
    return order, own


def _graph(layout: Layout, widths: Indices) -> tuple[csr_array, np.ndarray, np.ndarray]:
    """The graph of JᵀJ, the unknowns in each node, and the node of each unknown.

    Units with the same neighbours are one node.
    """
    units = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
    shape, marks = (layout.shape[0], len(widths)), np.ones(len(layout), dtype=bool)
    pattern = csr_array((marks, units[layout.columns], layout.starts.copy()), shape=shape)
    pattern.sum_duplicates()
    square = pattern.T.tocsr() @ pattern + diags_array(np.ones(len(widths), bool), dtype=bool)
    square.sort_indices()  # So that equal rows have equal sums below.
    sums = square @ np.random.default_rng(0).random(len(widths))
    _, firsts, alike = np.unique(sums, return_index=True, return_inverse=True)
    firsts, nodes = np.unique(firsts[alike], return_inverse=True)  # In the user's order again.
    return square[firsts][:, firsts], np.bincount(nodes, widths), nodes[units]


def _ordered(graph: csr_array, weights: np.ndarray) -> tuple[np.ndarray, float, float]:
    """An order of the nodes, and the work and the bytes of their factors in that order."""
    order = _minimum_degree(graph)
    weights = weights[order]
    below = column_counts(graph[order][:, order], weights)
    entries = weights @ (below - (weights - 1) / 2)
    return order, _WORK[0] * (weights @ below**2) + _WORK[1] * entries, _BYTES * entries


def _minimum_degree(graph: csr_array) -> np.ndarray:
    """SciPy gives the ordering only with a factor, so this takes one that drops every entry."""
    is_crowded = np.diff(graph.indptr) > _CROWDED * graph.shape[0] ** 0.5
    if not len(plain := np.flatnonzero(~is_crowded)):
        return np.arange(graph.shape[0])
    own = graph[plain][:, plain].astype(float) + diags_array(np.full(len(plain), 1e3 * len(plain)))
    own = csc_array((own.data, indices(own.indices), indices(own.indptr)), shape=own.shape)
    empty = spilu(own, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC)
    return np.r_[plain[np.argsort(empty.perm_c)], np.flatnonzero(is_crowded)]
