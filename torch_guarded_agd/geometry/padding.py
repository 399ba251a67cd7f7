"""Matrices of different shapes as one stack, in a fixed number of launches."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


class Padding:
    """Each of the matrices of these `shapes` gets rows and columns of zeros, up to `shape`.

    Attributes:
        sides: The true numbers of rows, and of columns, on the device of `like`.
    """

    def __init__(self, shapes: Sequence[Sequence[int]], shape: Sequence[int], like: Tensor) -> None:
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

    def stack(self, flat: list[Tensor]) -> Tensor:
        """From the flattened matrices."""
        if self._is_needed:
            return torch.cat([self._zero, *flat]).index_select(0, self._sources).view(self._shape)
        return (torch.cat(flat) if len(flat) > 1 else flat[0]).view(self._shape)

    def unstack(self, stack: Tensor) -> Sequence[Tensor]:
        """The reverse."""
        flat = stack.flatten()
        flat = flat.index_select(0, self._places) if self._is_needed else flat
        return flat.split_with_sizes(self._sizes)
