"""SJ, formed without J.

A weight's gradient is Σ δaᵀ over the rows that feed a residual. For a sum of residuals it is the
same sum over all their rows, with their signs. So one batched product gives SJ, for about the work
of one backward pass, however many residuals there are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...core.vectors.ranks import Ranks
from ..jacobian import Jacobian
from ..linearisation import Tiled
from ..reading import Block
from ..residuals import Residuals
from .sums import Members, Sums

Shares = dict[int, Tensor]
"""Some rows of SJ, by the index of each weight that has been read."""


class Sketch(Tiled):
    """Making one is cheap, and `form` does the slow part. Every rank holds the whole of it."""

    is_exact = False

    def __init__(self, jacobian: Jacobian, rows: int, seed: int) -> None:
        self._jacobian, self._shared = jacobian, jacobian.workspace
        self.workspace = replace(self._shared, ranks=Ranks(False))
        self.rows, self.columns, self.order = rows, jacobian.columns, jacobian.order
        self.sums = self._draw(jacobian, seed)
        self.residuals = self._summed(self.sums.times(jacobian.residuals[:, None])[:, 0])
        if jacobian.weights is not None:
            self.sums.weigh(jacobian.weights)
        self._by_columns = jacobian.pass_count < min(rows, jacobian.rows) and jacobian.fits

    @property
    def work(self) -> tuple[float, float]:
        """As `Jacobian.work`."""
        jacobian, passes = self._jacobian, self._jacobian.passes
        count = jacobian.pass_count if self._by_columns else self.rows
        more, rows = self._effort()
        growing, fixed = jacobian.work_for(count * bool(jacobian.slow), 0)
        fixed += jacobian.forming(rows) + more * passes.overhead / 2
        return growing + (1 + more) * passes.work / 2, fixed

    def form(self) -> None:
        """The graph is not needed after this, and neither is what was read from it."""
        jacobian, passes = self._jacobian, self._jacobian.passes
        self._whole = self.workspace.empty(self.rows, self.columns).zero_()
        for rows, shares in self._shares():
            if computed := {i: shares.pop(i) for i in passes.computed if i in shares}:
                chained = passes.by_chain_rule(computed, jacobian.chained)
                jacobian.add(self._whole, jacobian.chained, chained, rows)
            for i, share in shares.items():
                jacobian.add(self._whole, [i], share, rows)
        if jacobian.slow:
            self._add_slow_columns()
        for rows in self._cuts(self.rows) if self._shared.ranks.size > 1 else ():
            self._whole[rows] = self._summed(self._whole[rows])
        del self._jacobian

    def arrange(self, residuals: Residuals) -> Tensor:
        vector = self._ordered(residuals.vector())
        return self._summed(self.sums.times(vector[:, None])[:, 0])

    def _tile(self, rows: slice) -> Tensor:
        return self._whole[rows]

    def _summed(self, own: Tensor) -> Tensor:
        """Over the ranks, scaled so that its square is the mean of theirs."""
        return self._shared.mean(own) * self._shared.ranks.size**0.5

    def _draw(self, jacobian: Jacobian, seed: int) -> Sums:
        sizes = [len(group.entries) for group in jacobian.reading.groups]
        sizes = sizes if jacobian.reading.blocks else [jacobian.rows]
        return Sums.random(self.rows, sizes, seed, self._shared)

    def _effort(self) -> tuple[int, int]:
        """The passes that `_shares` takes, and the whole rows that it forms."""
        return 0, self.rows

    def _shares(self) -> Iterator[tuple[slice | Tensor, Shares]]:
        jacobian, take = self._jacobian, self.workspace.take
        for rows in self._cuts(self.rows, scratch=jacobian.passes.entries / self.rows):
            members = [Members(indices[rows], signs[rows]) for indices, signs in self.sums.members]
            pairs = {
                i: [(b, own) for own, blocks in zip(members, groups, strict=True) for b in blocks]
                for i, groups in jacobian.reading.blocks.items()
            }
            yield rows, {i: summed(own, take) for i, own in pairs.items() if own}

    def _add_slow_columns(self) -> None:
        jacobian, slow = self._jacobian, self._jacobian.slow
        if self._by_columns:
            columns = jacobian.passed().nan_to_num_(0.0, 0.0, 0.0)
            return jacobian.add(self._whole, slow, self.sums.times(columns))
        back = slice(None) if self.order is None else self.order.argsort()
        for rows in self._cuts(self.rows):

            def spread(vectors: Tensor, rows: slice = rows) -> Tensor:
                return self.sums.spread(rows, vectors)[..., back]

            passed = jacobian.passes.by_sums(slow, rows.stop - rows.start, spread)
            jacobian.add(self._whole[rows], slow, passed.nan_to_num_(0.0, 0.0, 0.0))


def summed(blocks: Sequence[tuple[Block, Members]], take: Callable[[Tensor], Tensor]) -> Tensor:
    """One weight's share of some sums, from its blocks and the sums' members in each."""
    lefts, rights = [], []
    for block, (indices, signs) in blocks:
        left, right = block.factors(indices.to(block.deltas.device))
        lefts.append(take(left).mul_(signs[..., None, None]).flatten(1, 2))
        rights.append(take(right).flatten(1, 2))
    return (torch.cat(lefts, 1).mT @ torch.cat(rights, 1)).flatten(1)
