"""Solving with JᵀJ + t on the host, by SciPy's SuperLU.

With no pivoting, its LU factors are Cholesky's up to a scaling. The ordering is found once. The
factors' size is counted before any of them is made, since a factor that does not fit could take
hours to fail.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import csc_array, csr_array, diags_array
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


class Factoring(Inverter):
    """`widths` are those of the units, each of which is ordered as a whole.

    Attributes:
        size: The bytes of the factors.
    """

    name = "a sparse Cholesky factor"

    def __init__(self, layout: Layout, widths: Indices) -> None:
        units = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
        shape, marks = (layout.shape[0], len(widths)), np.ones(len(layout), dtype=bool)
        pattern = csr_array((marks, units[layout.columns], layout.starts.copy()), shape=shape)
        pattern.sum_duplicates()
        square = pattern.T.tocsr() @ pattern + diags_array(np.ones(len(widths), bool), dtype=bool)
        square.sort_indices()  # So that equal rows have equal sums below.
        # Units with the same neighbours are one node.
        marks = square @ np.random.default_rng(0).random(len(widths))
        _, firsts, nodes = np.unique(marks, True, True)
        weights = np.bincount(nodes, widths)
        by_position = np.argsort(firsts)  # The ordering is better if it starts from the user's.
        firsts, weights = firsts[by_position], weights[by_position]
        graph = square[firsts][:, firsts]
        order = _minimum_degree(graph)
        below = column_counts(graph[order][:, order], weights[order]).astype(float)
        entries = weights[order] @ (below - (weights[order] - 1) / 2)
        self.size = _BYTES * entries
        self.work = _WORK[0] * (weights[order] @ below**2) + _WORK[1] * entries
        self._order = np.argsort(np.argsort(by_position[order])[nodes[units]], kind="stable")
        self._places = indices(np.argsort(self._order))
        self._layout = Layout(
            layout.starts, self._places[layout.columns], layout.shape, layout.device
        )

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
        square = J.T.tocsr() @ J + diags_array(np.full(J.shape[1], shift))
        return splu(square.T, permc_spec="NATURAL", **_SMALL_PANELS, **_SYMMETRIC)

    def _solve(self, factors: SuperLU, right: Tensor) -> Tensor:
        solution = factors.solve(right.cpu().numpy()[self._order])
        return torch.from_numpy(solution[self._places]).to(right.device)


def _minimum_degree(graph: csr_array) -> np.ndarray:
    """SciPy gives the ordering only with a factor, so this takes one that drops every entry."""
    is_crowded = np.diff(graph.indptr) > _CROWDED * graph.shape[0] ** 0.5
    if not len(plain := np.flatnonzero(~is_crowded)):
        return np.arange(graph.shape[0])
    own = graph[plain][:, plain].astype(float) + diags_array(np.full(len(plain), 1e3 * len(plain)))
    own = csc_array((own.data, indices(own.indices), indices(own.indptr)), shape=own.shape)
    empty = spilu(own, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC)
    return np.r_[plain[np.argsort(empty.perm_c)], np.flatnonzero(is_crowded)]
