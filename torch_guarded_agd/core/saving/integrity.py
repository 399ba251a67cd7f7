"""Noticing that a saved state is damaged, before any of it is used."""

from __future__ import annotations

import ctypes
import dataclasses
import zlib
from collections.abc import Sequence
from typing import Any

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


def checksum(text: str, tensors: Sequence[Tensor]) -> int:
    """The CRC-32 of the text, and of each tensor's shape, dtype and bytes."""
    total = zlib.crc32(text.encode())
    for tensor in tensors:
        total = zlib.crc32(f"{list(tensor.shape)} {tensor.dtype}".encode(), total)
        if (entries := local(tensor).cpu().contiguous()).numel():
            memory = (ctypes.c_char * entries.nbytes).from_address(entries.data_ptr())
            total = zlib.crc32(memory, total)
    return total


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
