"""Solving with JᵀJ + t on the device, where most unknowns fall into small blocks that share no row.

The points of a bundle adjustment do. With J = [B A] for the blocks and the rest, BᵀB + t = LLᵀ is
block diagonal. With Z = L⁻¹BᵀA, the rest has the dense Schur complement AᵀA + t − ZᵀZ.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ...core.vectors.kernels import anywhere, product
from ..workspace import Workspace
from .gram import Gram
from .layout import Indices, Layout, indices, on, padded, picked, summed
from .solver import Inverter, Solve

_BLOCK = 16
"""The most unknowns in a block."""

_TRIED = 8
"""The largest so many parameters are tried for blocks."""


class Elimination(Inverter):
    """`blocks` has the block of each column, and −1 for the rest."""

    name = "the elimination of a block-diagonal part"
    first_mu = 1e-4  # As in Ceres. Undamped, a bundle adjustment's first steps fail.

    def __init__(self, layout: Layout, blocks: Indices, workspace: Workspace) -> None:
        device, (height, width), is_rest = layout.device, layout.shape, blocks < 0
        count, rest = int(blocks.max()) + 1, np.flatnonzero(is_rest)
        inside = np.flatnonzero(~is_rest)
        sizes = np.bincount(blocks[inside])
        inside = inside[np.argsort(blocks[inside], kind="stable")]
        places = np.empty(width, dtype=np.int32)  # In its block, or among the rest.
        places[inside] = np.arange(len(inside)) - (sizes.cumsum() - sizes)[blocks[inside]]
        places[rest], depth = np.arange(len(rest)), int(sizes.max())
        members = np.full((count, depth), width)
        members[blocks[inside], places[inside]] = inside
        self._members, self._rest = on(device, members), on(device, rest)

        rows, in_rest = layout.rows, is_rest[layout.columns]
        b, a = (indices(np.flatnonzero(mask)) for mask in (~in_rest, in_rest))
        table, owners = np.full((depth, height), -1), np.zeros(height, dtype=np.int32)
        table[places[layout.columns[b]], rows[b]] = b
        owners[rows[b]] = blocks[layout.columns[b]]
        self._B, self._A, self._owners = on(device, table), on(device, a), on(device, owners)
        starts = indices(np.r_[0, np.bincount(rows[a], minlength=height).cumsum()])
        self._of_A = A = Layout(starts, places[layout.columns[a]], (height, len(rest)), device)
        meets = np.where((table >= 0).any(0), owners, -1).repeat(A.counts)
        self._of_Z, self._places = Layout.of(indices(meets), A.columns, (count, len(rest)), device)
        self._grams = Gram(A, 1, workspace.prices), Gram(self._of_Z, depth, workspace.prices)
        self.work = sum(gram.work for gram in self._grams) + len(rest) ** 3 / 3
        self.work += workspace.prices.entry * depth * (3 * len(layout) + 30 * count)

    @classmethod
    def of(cls, layout: Layout, sizes: Sequence[int], workspace: Workspace) -> Elimination | None:
        """For parameters of these `sizes`. None if the rest is too large for a dense matrix."""
        owners, blocks = np.repeat(np.arange(len(sizes)), sizes), np.full(layout.shape[1], -1)
        for param in np.argsort(sizes, kind="stable")[::-1][:_TRIED]:
            found = _blocks(layout, (blocks >= 0) | (owners == param))
            if 0 < np.bincount(found + 1, minlength=2)[1:].max() <= _BLOCK:
                blocks = found
        rest = int((blocks < 0).sum())
        fits = 2 * rest < len(blocks) and rest < 2**15 and workspace.holds(2 * rest**2)
        return cls(layout, indices(blocks), workspace) if fits else None

    def factor(self, values: Tensor, t: float) -> Solve | None:
        count, depth = self._members.shape
        B = [padded(values, own) for own in self._B]
        A, owners = picked(values, self._A), self._owners
        identity = torch.eye(depth, dtype=A.dtype, device=A.device)
        blocks = t * identity.repeat(count, 1, 1)
        for i in range(depth):
            for j in range(i + 1):
                blocks[:, i, j] += summed(B[i] * B[j], owners, count)
        roots, failed = anywhere(torch.linalg.cholesky_ex, blocks)
        halves = anywhere(torch.linalg.solve_triangular, roots, identity, upper=False)  # L⁻¹.
        Z = []
        for i in range(depth):  # For row i of each block.
            own = torch.zeros_like(B[i])
            for j in range(i + 1):
                own.addcmul_(picked(halves[:, i, j].contiguous(), owners), B[j])
            Z.append(self._of_Z.assemble(self._of_A.at_rows(own).mul_(A), self._places))

        square = A.new_zeros(len(self._rest), len(self._rest))
        square.diagonal().fill_(t)
        self._grams[0].add(square, A, 1)
        self._grams[1].add(square, torch.stack(Z, 1), -1)
        root, info = anywhere(torch.linalg.cholesky_ex, square)
        if info.item() or failed.any():
            return None

        def solve(right: Tensor) -> Tensor:
            right, members = torch.cat([right, right[:1] * 0]), self._members.flatten()
            y = product(halves, picked(right, members).view(count, depth, -1))
            rest = picked(right, self._rest)
            for i, own in enumerate(Z):
                rest -= self._of_Z.transposed_times(own, y[:, i])
            rest = torch.linalg.solve_triangular(root, rest, upper=False)
            rest = torch.linalg.solve_triangular(root.T, rest, upper=True)
            y -= torch.stack([self._of_Z.times(own, rest) for own in Z], 1)
            right[members], right[self._rest] = product(halves.mT, y).flatten(0, 1), rest
            return right[:-1]

        return solve


def _blocks(layout: Layout, is_chosen: np.ndarray) -> Indices:
    """The sets of chosen columns that rows join; −1 for the other columns."""
    entries = np.flatnonzero(is_chosen[layout.columns])
    rows, columns = layout.rows[entries], layout.columns[entries]
    joins = rows[1:] == rows[:-1]
    ends, width = (columns[:-1][joins], columns[1:][joins]), layout.shape[1]
    graph = csr_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(width, width))
    blocks = np.full(width, -1, dtype=np.int32)
    labels = connected_components(graph, directed=False)[1][is_chosen]
    blocks[is_chosen] = np.unique(labels, return_inverse=True)[1]
    return blocks
