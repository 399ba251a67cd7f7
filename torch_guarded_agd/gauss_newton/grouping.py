"""Guessing which residuals can share a backward pass: those that come from different points."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.evaluation.outsiders import sources
from .graph import COPIES, SAME_ORDER, Node, kind

_REARRANGE = {*SAME_ORDER, "Cat", "Stack"}
_ENTRYWISE = {*COPIES, "Add", "Sub", "Rsub", "Mul", "Div", "Neg"}


class ResidualGroup(NamedTuple):
    """Some entries of one of the closure's tensors. Their indices are on the host."""

    part: int
    entries: Tensor


def groupings(parts: Sequence[Tensor], most: int) -> Iterator[list[ResidualGroup]]:
    """Ways to split the residuals into at most `most` groups, the cheapest first.

    The first two undo any `cat` or `flatten` at the closure's end. The last takes each column.
    """
    plain, undone = _plain(parts), terms(parts)
    width: Callable[[Tensor], int]
    tried = []
    for pieces, width in ((undone, lambda _: 1), (undone, _columns), (plain, _columns)):
        shapes = [(piece.numel(), width(piece)) for _, piece in pieces]
        if shapes not in tried and sum(count for _, count in shapes) <= most:
            tried.append(shapes)
            yield [
                ResidualGroup(i, c)
                for i, piece in pieces
                for c in piece.reshape(-1, width(piece)).T
            ]


def term_numbers(parts: Sequence[Tensor]) -> Tensor:
    """On the host, for each residual, the number of the tensor that it was joined from."""
    starts = [0, *accumulate(part.numel() for part in parts)]
    numbers = torch.zeros(starts[-1], dtype=torch.long, device="cpu")
    for number, (i, piece) in enumerate(terms(parts)):
        numbers[piece.flatten() + starts[i]] = number
    return numbers


def _plain(parts: Sequence[Tensor]) -> list[tuple[int, Tensor]]:
    indices = (torch.arange(part.numel(), device="cpu").view(part.shape) for part in parts)
    return [(i, whole) for i, whole in enumerate(indices) if whole.numel()]


def terms(parts: Sequence[Tensor]) -> list[tuple[int, Tensor]]:
    """The tensors that the parts were joined from: each one's part, and its indices there."""
    return [(i, piece) for i, whole in _plain(parts) for piece in _pieces(parts[i].grad_fn, whole)]


def _columns(piece: Tensor) -> int:
    return piece.numel() // len(piece) if piece.dim() else 1


def _pieces(node: Node, entries: Tensor) -> list[Tensor]:
    """`entries` in the shapes of the tensors that `node`'s output was put together from."""
    pieces, waiting = [], [(node, entries)]
    while waiting:
        node, entries = waiting.pop()
        if not entries.numel():
            continue
        if earlier := _undone(node, entries):
            waiting += reversed(earlier)
        else:
            pieces.append(entries)
    return pieces


def _undone(node: Node, entries: Tensor) -> list[tuple[Node, Tensor]]:
    """The nodes before `node`, each with its entries; none if `node` does more than move them."""
    if kind(node) in _ENTRYWISE and len(before := sources(node)) == 1:
        return [(before[0][1], entries)]
    if kind(node) not in _REARRANGE:
        return []
    try:
        moved = node(entries)  # Its backward pass only moves the entries.
    except (RuntimeError, IndexError):  # They were broadcast since.
        return []
    moved = moved if isinstance(moved, tuple) else (moved,)
    if sum(piece.numel() for piece in moved if piece is not None) != entries.numel():
        return []
    pairs = zip(node.next_functions, moved, strict=True)
    return [(source, own) for (source, _), own in pairs if own is not None]
