"""Matrices of different shapes as one stack, in a fixed number of launches."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


class Padding:
    """The parameters that are `members` have these `shapes`, and get zeros up to `shape`.

    Attributes:
        sides: The true numbers of rows, and of columns, on the device of `like`.
    """

    def __init__(
        self, members: list[int], shapes: list[list[int]], shape: list[int], like: Tensor
    ) -> None:
        self._members, self._shapes = members, shapes
        self._shape, self._sizes = (len(shapes), *shape), [a * b for a, b in shapes]
        sides = torch.tensor(shapes, device="cpu").T
        self.sides = sides.to(like.dtype).to(like.device).unbind()
        self._is_needed = any(tuple(own) != tuple(shape) for own in shapes)
        if self._is_needed:
            rows, columns = (
                torch.arange(length, device="cpu") < own[:, None]
                for length, own in zip(shape, sides, strict=True)
            )
            is_true = (rows[:, :, None] & columns[:, None, :]).flatten()
            self._zero = like.new_zeros(1)
            self._sources = (is_true.cumsum(0) * is_true).int().to(like.device)
            self._places = is_true.nonzero()[:, 0].int().to(like.device)

    def __repr__(self) -> str:  # Compiled code is known by this.
        return f"Padding({self._members}, {self._shapes}, {self._shape})"

    def stack(self, pieces: Sequence[Tensor]) -> Tensor:
        """From a flat vector that has been split by parameter."""
        flat = [pieces[member] for member in self._members]
        if self._is_needed:
            return torch.cat([self._zero, *flat]).index_select(0, self._sources).view(self._shape)
        return (torch.cat(flat) if len(flat) > 1 else flat[0]).view(self._shape)

    def unstack(self, stack: Tensor, pieces: list[Tensor]) -> None:
        """The reverse: replace the members' `pieces`."""
        flat = stack.flatten()
        flat = flat.index_select(0, self._places) if self._is_needed else flat
        for member, piece in zip(self._members, flat.split_with_sizes(self._sizes), strict=True):
            pieces[member] = piece
