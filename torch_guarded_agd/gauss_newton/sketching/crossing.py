"""Reading a term with many rows and many columns, such as an operator network's.

There a row of the branch feeds a whole row of residuals, and a row of the trunk a whole column.
This finds which side each use of a weight follows. `grids` makes a sketch from that.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import Use
from ..grouping import ResidualGroup, terms
from ..passes import GraphPasses
from ..reading import Block, Reading, agrees

Uses = list[tuple[int, Use]]
"""Each with the index of its weight."""


class Sheet(NamedTuple):
    """A term, seen as a matrix. `uses` has those whose rows follow its rows, then its columns."""

    group: ResidualGroup
    shape: tuple[int, int]
    uses: tuple[Uses, Uses]

    def deltas(self, passes: GraphPasses, seeds: Tensor, uses: Uses) -> list[Tensor | None]:
        """δ for each use, from one pass."""
        grads = passes.deltas(self.group, seeds, [use.node for _, use in uses])
        return [use.rows(grads[use.node]) if use.node in grads else None for _, use in uses]


@dataclass
class Crossing(Reading):
    """It holds no δ, since those depend on the sketch. Each of its `groups` is a sheet's."""

    sheets: list[Sheet] = field(default_factory=list)

    @classmethod
    def better_than(cls, reading: Reading, passes: GraphPasses, sums: int) -> Crossing | None:
        """One that reads more weights, if there is one. All ranks must ask."""
        workspace, graph = passes.workspace, passes.graph
        is_left = reading.doubts.keys() - graph.unknown.keys()
        if not workspace.ranks.any(bool(is_left), workspace.device):
            return None
        self = cls()
        if len(terms(passes.outputs)) ** 2 <= sums:  # Else a pass for each sum is about as cheap.
            with suppress(Exception):  # Whatever is wrong, the passes can still do the work.
                self = cls.find(passes)
        self.grouping, self.passes = reading.grouping, self.passes + reading.passes
        is_better = self.size(passes) > reading.size(passes)
        counts = workspace.counts(len(self.sheets) * is_better)
        return self if min(counts) == max(counts) > 0 else None

    @classmethod
    def find(cls, passes: GraphPasses) -> Crossing:
        """Find which side each use follows. That takes four passes for each term."""
        graph, self = passes.graph, cls()
        uses = [(i, use) for i, own in graph.uses.items() if i not in graph.unknown for use in own]
        for part, entries in terms(passes.outputs):
            sheets, failed = self._sorted(passes, part, [entries], uses)
            if failed and entries.dim() > 2:  # The last axis may be the model's outputs.
                other = self._sorted(passes, part, [*entries.unbind(-1)], uses)
                sheets, failed = min((sheets, failed), other, key=lambda found: len(found[1]))
            self.sheets += sheets
            self.doubts |= dict.fromkeys(failed, "feeds several residuals from one row")
        self.groups = [sheet.group for sheet in self.sheets]
        self.blocks = {i: [] for i, _ in uses if i not in self.doubts}
        self.settle(passes)
        for own in (own for sheet in self.sheets for own in sheet.uses):
            own[:] = [(i, use) for i, use in own if i in self.blocks]
        return self

    def _sorted(
        self, passes: GraphPasses, part: int, pieces: list[Tensor], uses: Uses
    ) -> tuple[list[Sheet], set[int]]:
        """The sheets, and the weights that follow neither side of one.

        A use follows the rows if a factor for each row of the seeds is one for its δ too.
        """
        sheets, failed = [], set()
        for entries in pieces:
            n, m = torch.atleast_1d(entries).unsqueeze(-1).flatten(1).shape
            sheet = Sheet(ResidualGroup(part, entries.flatten()), (n, m), ([], []))
            u, v = passes.random(n + m).split([n, m])
            both, *alone = (
                sheet.deltas(passes, seeds.expand(n, m), uses)
                for seeds in (u.outer(v), v, u[:, None])
            )
            for use, whole, by_rows, by_columns in zip(uses, both, *alone, strict=True):
                if whole is None or not whole.any():
                    continue
                if _is_scaled(whole, by_rows, u, passes.tolerance):
                    sheet.uses[0].append(use)
                elif _is_scaled(whole, by_columns, v, passes.tolerance):
                    sheet.uses[1].append(use)
                else:
                    failed.add(use[0])
            failed |= _misread(passes, sheet, u.outer(v), uses, both)
            sheets.append(sheet)
            self.passes += 4
        return sheets, failed


def _misread(
    passes: GraphPasses, sheet: Sheet, seeds: Tensor, uses: Uses, deltas: list[Tensor | None]
) -> set[int]:
    """The weights for which Σ δaᵀ is not the true gradient."""
    blocks: dict[int, list[Block]] = {i: [] for i, _ in uses}
    for (i, use), delta in zip(uses, deltas, strict=True):
        if delta is not None:
            inputs = use.inputs() if use.inputs else None
            blocks[i].append(Block(inputs, None, delta[None], use.transposed))
    truths = passes.backward(passes.among_all(sheet.group, seeds), [*blocks])
    pairs, one = zip(blocks.items(), truths, strict=True), passes.w.new_ones(1)
    return {i for (i, own), truth in pairs if not agrees([own], [one], truth, passes.tolerance)}


def _is_scaled(whole: Tensor, plain: Tensor | None, factors: Tensor, tolerance: float) -> bool:
    if plain is None or len(plain) % len(factors):
        return False
    scaled = plain.reshape(len(factors), -1) * factors.to(plain)[:, None]
    return bool((scaled.view(whole.shape) - whole).norm() <= tolerance * whole.norm())
