"""The geometry's long chains of small operations, as functions for `Space.fused`.

Under `compile=True` each is one piece of compiled code, and its numbers arrive as tensors.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .factors import Kronecker
from .padding import Padding
from .units import Units


def apply_factors(
    vector: Tensor,
    scale: float,
    p: Tensor,
    changes: Tensor,
    *tensors: Tensor,
    sizes: Sequence[int],
    paddings: Sequence[Padding],
) -> list[Tensor]:
    """`scale`·P·vector. Parameters with no factors have their units `p`."""
    # The factors mix entries. Those whose gradient never changes, as under a mask, stay out.
    diagonal, live = p * vector, changes.sign()
    work = vector * live
    given, pieces = work.split_with_sizes(sizes), [*diagonal.split_with_sizes(sizes)]
    for own, padding in zip(Kronecker.each_of(tensors), paddings, strict=True):
        padding.unstack(own.apply(padding.stack(given)), pieces)
    return [scaled(diagonal.lerp_(torch.cat(pieces, out=work), live), scale)]


def learn_factors(
    change: Tensor, *tensors: Tensor, sizes: Sequence[int], paddings: Sequence[Padding]
) -> list[Tensor]:
    """`Kronecker.learn`, from a gradient's change of length 1."""
    pieces = change.split_with_sizes(sizes)
    for own, padding in zip(Kronecker.each_of(tensors), paddings, strict=True):
        own.learn(own.sample(padding.stack(pieces)))
    return []


def learn_units(
    x: Tensor, weight: float, lowest: float, highest: float, *vectors: Tensor, least_share: float
) -> list[Tensor]:
    """`Units.learn` for one block, at the point `x`."""
    steps, changes, p, all_steps, all_changes, *free = vectors
    # A step that rounding has swallowed counts as half a unit in the last place. Otherwise an
    # entry whose unit is too small to move it would get a smaller unit still.
    steps.addcdiv_(changes.sign().mul_(x).mul_(torch.finfo(x.dtype).eps / 2).square_(), p)
    part = Units(p, all_steps, all_changes, lowest, highest)
    part.learn(steps, changes, weight, least_share, *free)
    return []


def in_units(p: Tensor, step: Tensor, change: Tensor) -> list[Tensor]:
    """s²/p and p·y², and then the first four `sums` of a `Measurement`."""
    total, inverses = p.sum(), (inverse := p.reciprocal()).sum()
    steps, changes = inverse.mul_(step).mul_(step), (change * p).mul_(change)
    return [steps, changes, total, inverses, steps.sum(), changes.sum()]


def scaled(vector: Tensor, scale: Tensor | float) -> Tensor:
    """In place."""
    return vector if not isinstance(scale, Tensor) and scale == 1 else vector.mul_(scale)
