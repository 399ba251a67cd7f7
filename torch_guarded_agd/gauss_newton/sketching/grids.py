"""The sketch for a `Crossing`: groups of rows times groups of columns.

A cell is one group of each. A pass that is seeded with a group of columns gives the branch's share
of all the cells in it, and likewise for the trunk. So s sums take only a few times √s passes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ...core.vectors.ranks import Ranks
from ..jacobian import Jacobian
from ..reading import Block
from ..workspace import Workspace
from .crossing import Crossing, Sheet
from .sketch import Shares, Sketch, summed
from .sums import Members, Sums

_CELLS = 6
"""Each sum has this many cells. Its steps are then as good as those of plain sums. With one cell,
they fit the few groups that they see, and raise the loss."""


class Grid:
    """The cells of one sheet, whose rows are shared out among the ranks.

    Attributes:
        sides: The groups of rows, and those of columns.
        places: The sum of each cell. None comes twice in a row or a column.
    """

    def __init__(self, sheet: Sheet, count: int, seed: int, workspace: Workspace) -> None:
        self.sheet, self._count, (n, m) = sheet, count, sheet.shape
        rows, cells = sum(workspace.counts(n)), _CELLS * count
        most = min(count, 2 * math.isqrt(cells))  # For a side whose groups take a pass each.
        has_trunk = workspace.ranks.any(bool(sheet.uses[1]), workspace.device)
        a = min(rows, most if has_trunk else count, cells // min(m, math.isqrt(cells)))
        while math.gcd(a, count) > 1:
            a -= 1
        b, alone = min(m, most, cells // a), replace(workspace, ranks=Ranks(False))
        self.sides = Sums.random(a, [n], seed, workspace), Sums.random(b, [m], seed + 1, alone)
        self.places = torch.arange(a * b, device=workspace.device).view(b, a).T % count

    def members(self) -> Members:
        """The residuals in each sum, with their signs."""
        (down, down_signs), (across, across_signs) = (side.members[0] for side in self.sides)

        def dealt(cells: Tensor) -> Tensor:
            cells = cells.flatten(0, 1).flatten(1)
            cells = torch.nn.functional.pad(cells, (0, 0, 0, -len(cells) % self._count))
            return cells.unflatten(0, (-1, self._count)).transpose(0, 1).flatten(1)

        return Members(
            dealt(across[:, None, :, None] + down[:, None] * self.sheet.shape[1]),
            dealt(across_signs[:, None, :, None] * down_signs[:, None]),
        )


class GridSketch(Sketch):
    """For a Jacobian whose reading is a `Crossing`."""

    def _draw(self, jacobian: Jacobian, seed: int) -> Sums:
        assert isinstance(jacobian.reading, Crossing)
        sheets = jacobian.reading.sheets
        self._grids = [
            Grid(sheet, self.rows, 2 * number, jacobian.workspace)
            for number, sheet in enumerate(sheets, seed * len(sheets))
        ]
        self._sizes = [math.prod(sheet.shape) for sheet in sheets]
        return Sums([grid.members() for grid in self._grids], self._sizes)

    def _effort(self) -> tuple[int, int]:
        sides = [
            (grid.sides[1 - axis].count, grid.places.numel())
            for grid in self._grids
            for axis in (0, 1)
            if grid.sheet.uses[axis]
        ]
        return sum(passes for passes, _ in sides), sum(cells for _, cells in sides) // 2

    def _shares(self) -> Iterator[tuple[slice | Tensor, Shares]]:
        weights = self._jacobian.weights
        weights = torch.ones_like(self._jacobian.residuals) if weights is None else weights
        for grid, own in zip(self._grids, weights.split(self._sizes), strict=True):
            for axis in (0, 1):
                yield from self._along(axis, grid, own.view(grid.sheet.shape))

    def _along(self, axis: int, grid: Grid, weights: Tensor) -> Iterator[tuple[Tensor, Shares]]:
        """For the uses that follow one side: a pass for each group of the other."""
        sheet, other = grid.sheet, grid.sides[1 - axis]
        uses, (members,) = sheet.uses[axis], grid.sides[axis].members
        inputs = [use.inputs() if use.inputs else None for _, use in uses]
        for k in range(other.count if uses else 0):
            seeds = other.spread(slice(k, k + 1), weights.new_ones(1)).unsqueeze(axis) * weights
            deltas = sheet.deltas(self._jacobian.passes, seeds, uses)
            blocks: dict[int, list[tuple[Block, Members]]] = {}
            for (i, use), a, delta in zip(uses, inputs, deltas, strict=True):
                assert delta is not None
                block = Block(a, None, delta.unflatten(0, (sheet.shape[axis], -1)), use.transposed)
                blocks.setdefault(i, []).append((block, members))
            shares = {i: summed(own, self.workspace.take) for i, own in blocks.items()}
            yield grid.places.select(1 - axis, k), shares
