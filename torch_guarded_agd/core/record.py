"""Records: dataclasses that convert to and from what `torch.load(weights_only=True)` accepts.

All state that outlives a closure call is a tree of records. Their class names and field names
are saved with them, so a change to either needs a line in the latest `saving/format_*.py`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import torch
from torch import Tensor

TYPE_KEY = "@type"
TYPES: dict[str, type[Record]] = {}


class Record:
    """Base of the state dataclasses. Fields hold scalars, tensors, records or lists of them."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    ON_HOST: ClassVar[tuple[str, ...]] = ()
    """Tensor fields that stay on the CPU wherever the parameters are."""

    def __init_subclass__(cls) -> None:
        TYPES[cls.__name__] = cls


def encode(value: Any) -> Any:
    """Turn records into dicts. Tensors are shared, not copied."""
    if isinstance(value, Record):
        fields = {name: encode(getattr(value, name)) for name in _names(type(value).__name__)}
        return {TYPE_KEY: type(value).__name__, **fields}
    if isinstance(value, list):
        return [encode(item) for item in value]
    return value


def decode(plain: Any, device: torch.device) -> Any:
    """Rebuild records from `encode`'s output, with copies of the tensors on `device`."""
    to_device = _once_per_tensor(lambda tensor: tensor.to(device, copy=True))

    def rebuild(value: Any, on_host: bool = False) -> Any:
        if isinstance(value, Tensor):
            return value.to("cpu", copy=True) if on_host else to_device(value)
        if isinstance(value, list):
            return [rebuild(item) for item in value]
        if isinstance(value, dict) and TYPE_KEY in value:
            cls = TYPES[value[TYPE_KEY]]
            return cls(
                **{name: rebuild(value[name], name in cls.ON_HOST) for name in _names(cls.__name__)}
            )
        return value

    return rebuild(plain)


def map_tensors(plain: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    """Plain data in new containers, with `convert` applied once to each tensor."""
    once = _once_per_tensor(convert)

    def copy(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: copy(item) for key, item in value.items()}
        if isinstance(value, (list, tuple)):
            return type(value)(copy(item) for item in value)
        return once(value) if isinstance(value, Tensor) else value

    return copy(plain)


@cache
def _names(type_name: str) -> list[str]:
    return [field.name for field in dataclasses.fields(TYPES[type_name])]


def _once_per_tensor(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Keep a tensor that two records share shared after `convert`."""
    converted: dict[int, Tensor] = {}

    def cached(tensor: Tensor) -> Tensor:
        if id(tensor) not in converted:
            converted[id(tensor)] = convert(tensor)
        return converted[id(tensor)]

    return cached
