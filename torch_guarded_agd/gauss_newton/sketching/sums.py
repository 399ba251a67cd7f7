"""The random matrix S of a sketch. It puts each residual into one sum, with a random sign.

The residuals are cut into runs, with one residual for each sum, and each run is turned round by a
random amount. So the sums are equally long, and neighbours never share one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..workspace import Workspace


class Members(NamedTuple):
    """A row for each sum: some residuals of one group, and their signs. A gap has a sign of 0."""

    indices: Tensor
    signs: Tensor


class Sums:
    """The `members` of `count` sums, for each group. `sizes` are this rank's shares of those."""

    def __init__(self, members: Sequence[Members], sizes: Sequence[int]) -> None:
        self.members, self._sizes, self.count = members, [*sizes], len(members[0].indices)

    @classmethod
    def random(cls, count: int, sizes: Sequence[int], seed: int, workspace: Workspace) -> Sums:
        """Within a group the ranks' shares follow each other, so S is that of a single process."""
        ranks = workspace.ranks
        (groups,) = ranks.highest([len(sizes)], workspace.device)
        table = workspace.empty(int(groups), ranks.size).zero_()
        table[: len(sizes), ranks.rank] = table.new_tensor(sizes) * ranks.size
        table = workspace.mean(table).round().long().cpu()
        starts = table.flatten().cumsum(0).view_as(table) - table
        runs, generator = int(table.sum()) // count + 1, torch.Generator().manual_seed(seed)
        turns = torch.randint(count, (runs,), generator=generator, device="cpu")
        signs = 2 * torch.randint(2, (runs, count), generator=generator, device="cpu") - 1
        members = []
        for start, size in zip(starts[:, ranks.rank].tolist(), sizes, strict=False):
            own = torch.arange(start // count, -(-(start + size) // count), device="cpu")
            places = (torch.arange(count, device="cpu")[:, None] + turns[own]) % count
            indices = own * count + places - start
            inside = (indices >= 0) & (indices < size)
            own_signs = workspace.take(signs[own].T * inside)
            members.append(Members((indices * inside).to(workspace.device), own_signs))
        return cls(members, sizes)

    def weigh(self, weights: Tensor) -> None:
        """Multiply each residual by its weight from now on."""
        for (indices, signs), own in zip(self.members, weights.split(self._sizes), strict=True):
            signs.mul_(own[indices])

    def times(self, matrix: Tensor) -> Tensor:
        """SM, for a matrix with a row for each of this rank's residuals."""
        total = matrix.new_zeros(self.count, 1, matrix.shape[1])
        for (indices, signs), own in zip(self.members, matrix.split(self._sizes), strict=True):
            total.baddbmm_(signs[:, None], own[indices])
        return total[:, 0]

    def spread(self, rows: slice, vectors: Tensor) -> Tensor:
        """vS for these rows of S, and for vectors along the last axis."""
        pieces = []
        for (indices, signs), size in zip(self.members, self._sizes, strict=True):
            values = (vectors.to(signs)[..., None] * signs[rows]).flatten(-2)
            empty = values.new_zeros(*values.shape[:-1], size)
            pieces.append(empty.index_add_(-1, indices[rows].flatten(), values))
        return torch.cat(pieces, -1)
