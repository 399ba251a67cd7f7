"""Noticing that a saved state is damaged, before any of it is used."""

from __future__ import annotations

import dataclasses
import zlib
from typing import Any

import torch
from torch import Tensor

from ..record import Record
from ..vectors.ranks import local

_PLAIN: dict[str, type | tuple[type, ...]] = {
    "float": (float, int),
    "int": int,
    "bool": int,
    "str": str,
    "Tensor": Tensor,
    "list": list,
    "dict": dict,
}


def checksum(plain: Any) -> int:
    """A number that changes with any field, shape, dtype or entry of encoded records."""
    return zlib.crc32(repr(_summary(plain)).encode())


def _summary(value: Any) -> Any:
    if isinstance(value, dict):
        return [(key, _summary(value[key])) for key in sorted(value)]
    if isinstance(value, (list, tuple)):
        return [_summary(item) for item in value]
    if not isinstance(value, Tensor):
        return value
    # A sum of the bits as integers is exact, so it is the same in any order and on any machine.
    entries = local(value).cpu().contiguous().view(-1)
    entries = entries.as_strided(entries.shape, (1,))  # A single entry may have any stride.
    bits = entries.view(torch.uint8 if value.itemsize % 4 else torch.int32)
    return list(value.shape), str(value.dtype), bits.sum(dtype=torch.int32).item()


def check_types(value: Any) -> None:
    """Hold each field of decoded records against its annotation."""
    for item in value if isinstance(value, list) else ():
        check_types(item)
    for field in dataclasses.fields(value) if isinstance(value, Record) else ():
        item, kinds = getattr(value, field.name), str(field.type).split(" | ")
        expected = _PLAIN.get(kinds[0].partition("[")[0], Record)
        if not (isinstance(item, expected) or (item is None and "None" in kinds)):
            raise ValueError(f"{type(value).__name__}.{field.name} is {item!r}, not {field.type}")
        check_types(item)
