"""The options `lower` and `upper`: checking them in a group, and making one box of all groups."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..vectors.box import Bounds, Box
from ..vectors.flat import FlatView
from ..vectors.ranks import local
from ..vectors.space import Space

Bound: TypeAlias = float | Tensor | Sequence[Any] | None
Checked: TypeAlias = float | Tensor | None

NO_BOUND = {"lower": -math.inf, "upper": math.inf}
"""The two options, each with the value that None stands for."""


def checked_bounds(group: Mapping[str, Any], index: int) -> dict[str, Checked]:
    """The bounds of group `index`, as types that any checkpoint can hold."""
    if group.get("lower") is None and group.get("upper") is None:
        return dict.fromkeys(NO_BOUND)
    bounds = {key: _as_bound(key, group.get(key), index) for key in NO_BOUND}
    given = {key: bound for key, bound in bounds.items() if bound is not None}
    names = group.get("param_names", range(len(group["params"])))
    for key, bound in given.items():
        for name, param in zip(names, group["params"], strict=True):
            _check_fit(f"{key} of group {index}", bound, f"parameter {name!r}", param)
    lower, upper = (_whole(given.get(key, none)) for key, none in NO_BOUND.items())
    _check_values(lower, upper.to(lower.device), index)
    return bounds


def bounds_of(groups: Sequence[Mapping[str, Any]], flat: FlatView, space: Space) -> Bounds:
    """The checked bounds of all groups, on the vectors of `flat`."""
    if all(group.get(key) is None for group in groups for key in NO_BOUND):
        return Bounds()
    group_of = {id(param): group for group in groups for param in group["params"]}
    pairs = [
        rounded_bounds(group_of[id(p)], p.dtype.to_real(), partial(_own_entries, param=p))
        for p in flat.params
    ]
    lower, upper = (
        torch.cat([pair[side].to(flat.device, flat.dtype) for pair in pairs]) for side in (0, 1)
    )
    (count,) = space.dots(sums=[(lower.isfinite() | upper.isfinite()).sum(dtype=flat.dtype)])
    return Box(lower, upper, round(count)) if count else Bounds()


def _as_bound(key: str, value: Any, index: int) -> Checked:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    if hasattr(value, "__array__") and not isinstance(value, Tensor):
        value = torch.as_tensor(value)
    elif isinstance(value, (list, tuple)):
        with suppress(TypeError, ValueError, RuntimeError):
            value = torch.tensor(value, dtype=torch.float64, device="cpu")
    is_real = isinstance(value, Tensor) and not (value.is_complex() or value.dtype == torch.bool)
    if not (value is None or is_real):
        raise ValueError(
            f"{key}={value!r} is not allowed in group {index}: {key} must be a real number, a "
            "tensor or a list of them, or None."
        )
    return value


def _check_fit(option: str, bound: float | Tensor, name: str, param: Tensor) -> None:
    if param.is_complex():
        raise ValueError(
            f"{option} cannot apply to {name}, since complex numbers have no order. Put that "
            "parameter into a group without bounds."
        )
    largest, values = torch.finfo(param.dtype).max, _whole(bound)
    inner = values if option.startswith("lower") else -values
    if ((inner > largest) & inner.isfinite()).any():
        raise ValueError(
            f"{option} is beyond the range of {param.dtype}, so {name} cannot meet it."
        )
    shape = tuple(getattr(bound, "shape", ()))
    sides = zip(reversed(shape), reversed(param.shape), strict=False)
    if len(shape) > param.dim() or any(side not in (1, wanted) for side, wanted in sides):
        raise ValueError(
            f"{option} has shape {shape}, which does not broadcast to the shape "
            f"{tuple(param.shape)} of {name}. Give that parameter a group of its own."
        )


def _check_values(lower: Tensor, upper: Tensor, index: int) -> None:
    if ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
        return
    for key, bound in (("lower", lower), ("upper", upper)):
        if bound.isnan().any():
            raise ValueError(
                f"{key}=nan is not allowed in group {index}: each bound must be a number, and no "
                f"NaN. Use {NO_BOUND[key]} for no bound."
            )
        if (bound == -NO_BOUND[key]).any():
            raise ValueError(
                f"{key} of group {index} is {-NO_BOUND[key]}, which no number can meet. Use "
                f"{NO_BOUND[key]} for no bound."
            )
    low, high = (bound[lower > upper][0].item() for bound in torch.broadcast_tensors(lower, upper))
    raise ValueError(f"lower is above upper in group {index}: {low:g} > {high:g}. Swap them.")


def _whole(bound: float | Tensor) -> Tensor:
    """As a plain floating-point tensor, with all its shards."""
    if not isinstance(bound, Tensor):
        return torch.tensor(bound, dtype=torch.float64, device="cpu")
    bound = getattr(bound, "full_tensor", bound.detach)()
    return bound if bound.is_floating_point() else bound.cpu().double()


def rounded_bounds(
    bounds: Mapping[str, Checked], dtype: torch.dtype, place: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Both bounds after `place`, rounded inwards so that a point of that dtype can meet them."""
    sides = []
    for key, none in NO_BOUND.items():
        given = bounds.get(key)
        exact = _whole(none if given is None else given)
        near = exact.to(dtype)
        outside = near < exact if key == "lower" else near > exact
        inner = torch.where(outside, near.nextafter(torch.full_like(near, -none)), near)
        sides.append([place(inner), place(near)])
    (lower, nearest), (upper, _) = sides
    crossed = lower > upper  # The dtype has no number between them, as for a fixed 0.1.
    return torch.where(crossed, nearest, lower), torch.where(crossed, nearest, upper)


def _own_entries(bound: Tensor, param: Any) -> Tensor:
    own = local(param)
    if bound.numel() == 1:
        return bound.to(own.device).reshape(1).expand(own.numel() * (1 + param.is_complex()))
    bound = bound.to(own.device).expand(param.shape)
    if own is not param:
        from torch.distributed.tensor import distribute_tensor  # Slow to import.

        bound = local(distribute_tensor(bound.contiguous(), param.device_mesh, param.placements))
    return bound.flatten()
