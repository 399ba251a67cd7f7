"""Options that may be tensors with a graph: bounds, and the scale of a robust loss."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..core.optim.bounds import NO_BOUND, checked_bounds, rounded_bounds


def bounds_with_graphs(group: Mapping[str, Any], index: int, like: Tensor) -> list[Tensor]:
    """The group's `lower` and `upper` as the solvers round them, in the shape of `like`."""
    plain = {key: detached(group.get(key)) for key in NO_BOUND}
    checked = checked_bounds({**group, **plain}, index)
    sides = rounded_bounds(checked, like.dtype.to_real(), lambda side: side.to(like.device))
    found = []
    for key, side in zip(NO_BOUND, sides, strict=True):
        if requires_grad(group.get(key)):
            given = _stacked(group[key], side)
            side = side + (given - given.detach()).nan_to_num(0.0)
        found.append(side.expand((*like.shape, 2) if like.is_complex() else like.shape))
    return found


def with_graph(given: Any, checked: Any) -> Any:
    """A `checked` number, or a dict of them. It is the `given` tensor if that requires grad."""
    if isinstance(given, Mapping):
        return {str(key): with_graph(own, checked[str(key)]) for key, own in given.items()}
    return given.reshape(()) if requires_grad(given) else checked


def requires_grad(value: Any) -> bool:
    """Whether it is a tensor that requires grad, or holds one."""
    return any(True for _ in with_grad(value))


def with_grad(value: Any) -> Iterator[Tensor]:
    """The tensors that require grad in `value`, which may nest lists, tuples and dicts."""
    if isinstance(value, (list, tuple, Mapping)):
        for own in value.values() if isinstance(value, Mapping) else value:
            yield from with_grad(own)
    elif isinstance(value, Tensor) and value.requires_grad:
        yield value


def detached(bound: Any) -> Any:
    """A bound with no graph. It may be a list of tensors."""
    if isinstance(bound, (list, tuple)):
        return [*map(detached, bound)]
    return bound.detach() if isinstance(bound, Tensor) else bound


def _stacked(bound: Any, like: Tensor) -> Tensor:
    if isinstance(bound, (list, tuple)):
        return torch.stack([_stacked(own, like) for own in bound])
    return torch.as_tensor(bound, dtype=like.dtype, device=like.device)
