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
_ROWS_KEY = "@rows"
_PLAIN = {float, int, bool, str, type(None), Tensor}
TYPES: dict[str, type[Record]] = {}


class Record:
    """Base of the state dataclasses. Fields hold scalars, tensors, records or lists of them.

    A dict in a field holds only scalars.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    ON_HOST: ClassVar[tuple[str, ...]] = ()
    """Tensor fields that stay on the CPU wherever the parameters are."""

    def __init_subclass__(cls) -> None:
        known = TYPES.get(cls.__name__, cls)
        if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
            raise TypeError(
                f"{cls.__module__} and {known.__module__} both have a record named {cls.__name__}. "
                "A saved state knows a record by its name alone, so rename one."
            )
        TYPES[cls.__name__] = cls

    def rows_in_use(self) -> dict[str, list[tuple[int, int]]]:
        """For matrices that are partly filled: where the filled rows start and stop."""
        return {}


def encode(value: Any, compact: bool = False) -> Any:
    """Turn records into dicts that share their tensors. `compact` keeps only the rows in use."""
    if isinstance(value, list):
        return [encode(item, compact) for item in value]
    if not isinstance(value, Record):
        return value
    name = type(value).__name__
    own = vars(value)
    fields: dict[str, Any] = {TYPE_KEY: name}
    for field in _names(name):  # Every step ends with this, and most fields are plain.
        item = own[field]
        fields[field] = item if type(item) in _PLAIN else encode(item, compact)
    for field, spans in value.rows_in_use().items() if compact else ():
        parts = [[start, fields[field][start:stop]] for start, stop in spans]
        fields[field] = {_ROWS_KEY: len(fields[field]), "parts": parts}
    return fields


def decode(plain: Any, device: torch.device) -> Any:
    """Rebuild records from `encode`'s output, with copies of the tensors on `device`."""
    with torch.inference_mode(False):  # Steps change these tensors in place.
        return _rebuild(plain, _once_per_tensor(lambda tensor: tensor.to(device, copy=True)))


def _rebuild(value: Any, copy: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, Tensor):
        return copy(value)
    if isinstance(value, list):
        return [_rebuild(item, copy) for item in value]
    if isinstance(value, dict) and _ROWS_KEY in value:
        parts = _rebuild(value["parts"], copy)
        matrix = parts[0][1].new_zeros(value[_ROWS_KEY], parts[0][1].shape[1])
        for start, rows in parts:
            matrix[start : start + len(rows)] = rows
        return matrix
    if isinstance(value, dict) and TYPE_KEY in value:
        cls = TYPES[value[TYPE_KEY]]
        copies = {name: _to_host if name in cls.ON_HOST else copy for name in _names(cls.__name__)}
        return cls(**{name: _rebuild(value[name], own) for name, own in copies.items()})
    return dict(value) if isinstance(value, dict) else value


def _to_host(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", copy=True)


def map_tensors(plain: Any, convert: Callable[[Tensor], Any]) -> Any:
    """Plain data in new containers, with `convert` applied once to each tensor."""
    return _map(plain, _once_per_tensor(convert))


def _map(value: Any, convert: Callable[[Tensor], Any]) -> Any:
    """Not a nested function: one that calls itself is a cycle, and would keep the tensors alive."""
    if isinstance(value, dict):
        return {key: _map(item, convert) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return type(value)(_map(item, convert) for item in value)
    return convert(value) if isinstance(value, Tensor) else value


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
