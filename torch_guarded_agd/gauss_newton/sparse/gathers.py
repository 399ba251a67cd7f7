"""Reading a sparse Jacobian at the `Cut`, in one backward pass for each group of residuals.

That works if each entry of the cut feeds at most one residual of a group, its *owner*. To find the
owners, passes are seeded with powers of 2 that spell the residuals' numbers. Such a factor is exact
in floating point, so an entry with one owner is multiplied by exactly that power.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from ...core.record import Record
from ..grouping import groupings
from .cut import Cut
from .layout import Indices, Layout, indices, on, picked, spans
from .slopes import Slopes, Value

_MOST_GROUPS = 32
"""With more groups than this, probing is cheaper."""

_CHEAP = 8
"""Up to this many groups, the finest grouping is tried first."""

_FEW = 16
"""So many columns may be left to probing, without a search for better groups."""

_DEPTH = 2
"""Gathers are followed through this many computed tensors. Each multiplies the entries."""

_EXPONENTS = {torch.float64: (512, 2.0**-600), torch.float32: (32, 2.0**-56)}
"""How many exponents the seeds have, and the least seed. That leaves much of the dtype's range to
the slopes. All are small, since the backward pass of `matrix_exp` is linear only for small ones."""


class Changed(Exception):
    """The graph is not the one that a pattern was found for."""


@dataclass(eq=False)
class Gathered(Record):
    """The pattern of one tensor's Jacobian, for the parameters that can be read.

    Attributes:
        groups: The group of each of the tensor's entries.
        sizes: The sizes of the cut's values.
        owners: A row for each group, with the owner of each entry of the cut; −1 for none.
        sources: For each entry of the cut, its column of J. The computed bases' entries follow.
        inner: The pattern of each computed base.
        unread: The parameters that this leaves out.
    """

    ON_HOST = ("groups", "owners", "sources")

    groups: Tensor
    sizes: list[int]
    owners: Tensor
    sources: Tensor
    inner: list[Gathered]
    unread: list[int]

    @classmethod
    def find(cls, slopes: Slopes, output: Value, room: int, depth: int = 0) -> Gathered | None:
        """None if nothing can be read in `room` entries."""
        cut = Cut.of(output, slopes.params)
        sizes, reached = [value.size for value in cut.values], cut.behind[output.edge]
        if not reached or (cut.computed and depth >= _DEPTH):
            return None
        inner = [cls.find(slopes, base, room, depth + 1) for base in cut.computed]
        patterns = [pattern for pattern in inner if pattern]
        if len(patterns) < len(inner):
            return None
        lost = frozenset[int]().union(*(pattern.unread for pattern in patterns))
        best, least = None, _width(slopes, reached)
        for groups in _groupings(output, min(_MOST_GROUPS, room // (sum(sizes) or 1))):
            if found := _owners(slopes, output, cut, groups, lost, least):
                best, least = (groups, *found), _width(slopes, found[1])
                if least <= _FEW + _width(slopes, lost):
                    break
        if best is None:
            return None
        (groups, owners, unread), sources = best, sources_of(slopes, cut)
        owners[:, sources < 0] = -1
        pattern = cls(groups, sizes, owners, sources, patterns, sorted(unread))
        return pattern if pattern.count(slopes) <= room else None

    def entries(self, slopes: Slopes) -> tuple[Indices, Indices]:
        """The row and the column of each of the `values`, as `Layout.of` takes them."""
        rows, columns = self.owners.numpy().ravel(), np.tile(self.sources.numpy(), len(self.owners))
        if self.inner:
            inner, dimension = self._inner_layout(slopes), slopes.flat.dimension
            chained = indices(np.flatnonzero((columns >= dimension) & (rows >= 0)))
            counts = inner.counts[chosen := columns[chained] - dimension]
            outer, within = np.repeat(chained, counts), spans(inner.starts[chosen], counts)
            self._chain = on(inner.device, outer), on(inner.device, within)
            rows = np.r_[np.where(columns < dimension, rows, -1), rows[outer]]
            columns = np.r_[columns.clip(max=dimension - 1), inner.columns[within]]
        if self.unread:
            is_unread = np.isin(np.arange(len(slopes.params)), self.unread)
            rows = np.where(is_unread.repeat(slopes.flat.sizes)[columns], -1, rows)
        return rows, columns

    def values(self, slopes: Slopes, output: Value) -> Tensor:
        """The values of J, in the order of `entries`, which must have been called once."""
        cut = Cut.of(output, slopes.params)
        expected = self.sizes, [len(pattern.groups) for pattern in self.inner]
        if ([v.size for v in cut.values], [base.size for base in cut.computed]) != expected:
            raise Changed
        groups = self.groups.to(slopes.workspace.device)
        with cut.closed():
            seeds = ((groups == group).double() for group in range(len(self.owners)))
            raw = torch.cat([slopes.pull([output], own, cut.values) for own in seeds])
        if not self.inner:
            return raw
        pairs = zip(self.inner, cut.computed, strict=True)
        inner = torch.cat([pattern.values(slopes, base) for pattern, base in pairs])
        inner, (outer, within) = self._inner.assemble(inner, self._places), self._chain
        return torch.cat([raw, picked(raw, outer) * picked(inner, within)])

    @property
    def passes(self) -> int:
        """How many backward passes `values` takes."""
        return len(self.owners) + sum(pattern.passes for pattern in self.inner)

    def _inner_layout(self, slopes: Slopes) -> Layout:
        """The layout of the computed bases' Jacobians, one below another."""
        if "_inner" not in vars(self):
            entries = [pattern.entries(slopes) for pattern in self.inner]
            heights = [len(pattern.groups) for pattern in self.inner]
            self._inner, self._places = stacked(slopes, entries, [0, *accumulate(heights)])
        return self._inner

    def count(self, slopes: Slopes) -> int:
        """The length of `values`."""
        if not self.inner:
            return self.owners.numel()
        chosen = self.sources.numpy() - slopes.flat.dimension
        uses = (self.owners >= 0).sum(0).numpy()[chosen >= 0]
        counts = self._inner_layout(slopes).counts[chosen[chosen >= 0]]
        return self.owners.numel() + int(uses @ counts)


def stacked(
    slopes: Slopes, entries: Sequence[tuple[Indices, Indices]], firsts: Sequence[int]
) -> tuple[Layout, Tensor]:
    """`Layout.of` for pieces whose rows begin at `firsts`. One more number there is the height."""
    rows = [np.where(r < 0, r, r + first) for (r, _), first in zip(entries, firsts, strict=False)]
    columns, shape = [own for _, own in entries], (firsts[-1], slopes.flat.dimension)
    return Layout.of(np.concatenate(rows), np.concatenate(columns), shape, slopes.workspace.device)


def _width(slopes: Slopes, params: frozenset[int]) -> int:
    return sum(slopes.flat.sizes[i] for i in params)


def _groupings(output: Value, most: int) -> Iterator[Tensor]:
    """As for a network. The last ways are for rows that have been flattened along the way."""
    like, numbers = output.like, torch.arange(output.size, dtype=torch.int32, device="cpu")
    shape = (*like.shape, 2) if like.is_complex() else like.shape
    part = torch.empty(shape, device="meta") if like.is_meta or like.is_complex() else like
    for groups in sorted(groupings([part], most), key=lambda own: -len(own) * (len(own) <= _CHEAP)):
        labels = torch.empty_like(numbers)
        for label, group in enumerate(groups):
            labels[group.entries] = label
        yield labels
    yield from (numbers % period for period in (2, 3, 6) if len(shape) == 1 and period <= most)


def _owners(
    slopes: Slopes, output: Value, cut: Cut, groups: Tensor, unread: frozenset[int], most: int
) -> tuple[Tensor, frozenset[int]] | None:
    """`Gathered.owners` and `unread`. None once that has `most` entries."""
    dtypes = {value.like.dtype.to_real() for value in (output, *cut.values)}
    exponents, least = min(_EXPONENTS.get(dtype, (2, 1.0)) for dtype in dtypes)
    base, take, sizes = 2 * exponents, slopes.workspace.take, [value.size for value in cut.values]
    powers = np.ldexp(np.tile([1.0, -1.0], exponents), np.arange(base) // 2)
    owners = np.full((int(groups.max()) + 1, sum(sizes)), -1, dtype=np.int32)

    def pulled(members: Indices, factors: float | np.ndarray) -> np.ndarray:
        seeds = np.zeros(output.size)
        seeds[members] = least * factors
        with cut.closed():
            return slopes.pull([output], take(torch.from_numpy(seeds)), cut.values).cpu().numpy()

    for group, row in enumerate(owners):
        members = indices(np.flatnonzero(groups.numpy() == group))
        plain, place = pulled(members, 1.0), 1
        is_fed, numbers = (plain != 0) & np.isfinite(plain), np.zeros_like(row)
        while place < len(members):
            result = pulled(members, powers[np.arange(len(members)) // place % base])
            with np.errstate(all="ignore"):
                fraction, exponent = np.frexp(result / plain)
            numbers += (2 * exponent - 2 + (fraction < 0)) * place
            is_shared = np.where(is_fed, abs(fraction) != 0.5, (plain == 0) & (result != 0))
            pairs = zip(cut.values, np.split(is_shared, np.cumsum(sizes)[:-1]), strict=True)
            unread = unread.union(*(cut.behind[value.edge] for value, own in pairs if own.any()))
            if _width(slopes, unread) >= most:
                return None
            place *= base
        np.copyto(row, members.take(numbers, mode="clip"), where=is_fed)
    return torch.from_numpy(owners), unread


def sources_of(slopes: Slopes, cut: Cut) -> Tensor:
    """`Gathered.sources`. The entries of a base are numbered, and the cut picks their numbers."""
    bases, sizes = [*slopes.params, *cut.computed], [value.size for value in cut.values]
    sources = torch.full((sum(sizes),), -1, dtype=torch.int32, device="cpu")
    pieces, firsts = sources.split(sizes), accumulate((base.size for base in bases), initial=0)
    for base, first in zip(bases, firsts, strict=False):
        if users := [i for i, own in enumerate(cut.bases) if base.edge in own]:
            push = slopes.pusher([cut.values[i] for i in users], [base])
            from_one = slopes.zeros(base.size).add_(1).cumsum(0)
            numbers = push(from_one).cpu().int().clamp_(0, base.size)
            for i, own in zip(users, numbers.split([sizes[i] for i in users]), strict=True):
                pieces[i].copy_((own + (first - 1)).where(own > 0, pieces[i]))
    return sources
