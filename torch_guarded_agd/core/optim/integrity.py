"""Noticing that a saved state is damaged, before any of it is used."""

from __future__ import annotations

import dataclasses
import zlib
from typing import Any

import torch
from torch import Tensor

from ..record import TYPE_KEY, Record
from ..report import Status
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

_BASES = {"Subspace": ("basis", "image"), "Metric": ("Q",), "DenseHessian": ("axes",)}
_SQUARES = {"Subspace": ("T",), "Metric": ("M",), "DenseHessian": ("rows",)}
"""The matrices of format 1. All its other tensors are flat vectors, but one that is not read."""

_WORDS = {
    "status": tuple(Status.__members__),
    "phase": ("idle", "move", "review", "stuck"),
    "verdict": ("", "converged", "guilty", "rough", "outside"),
    "memory": ("regenerate", "store"),
}
"""The fields of format 1 that hold one of a few words."""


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


def check_format_1(saved: Any, x: Tensor) -> None:
    """Format 1 has no checksum, so each of its values is held against the best point `x`."""
    if isinstance(saved, list):
        for item in saved:
            check_format_1(item, x)
    if not (isinstance(saved, dict) and TYPE_KEY in saved):
        return
    record = saved[TYPE_KEY]
    failed = record == "Point" and saved["f"] == torch.inf
    for name, value in saved.items():
        if isinstance(value, Tensor):
            fits = _fits(record, name, value, x) and (failed or bool(value.isfinite().all()))
        else:
            fits = value == value or failed or (record, name) == ("Knot", "slope")
            fits &= name not in _WORDS or value in _WORDS[name]
            check_format_1(value, x)
        if not fits:
            raise ValueError(f"{record}.{name} has the wrong shape, dtype or value")
    if record == "Driver":
        _check_driver(saved)
    sides = {len(saved[name]) for name in _BASES.get(record, ())}
    sides |= {len(saved[name]) for name in _SQUARES.get(record, ()) if name != "T"}
    if len(sides) > 1:
        raise ValueError(f"the matrices of {record} do not fit each other")


def _check_driver(saved: dict[str, Any]) -> None:
    """The setup begins with the list of the parameters' indices, unless it is empty."""
    count = saved["setup"].partition("]")[0].count(",") + 1
    if saved["setup"] and [type(flag) for flag in saved["run"]["reached"]] != [bool] * count:
        raise ValueError("Run.reached does not match the parameters")


def _fits(record: str, name: str, value: Tensor, x: Tensor) -> bool:
    if name in _BASES.get(record, ()):
        return value.shape[1:] == x.shape and value.dtype == x.dtype
    if name in _SQUARES.get(record, ()):
        return value.shape == (len(value),) * 2 and value.dtype in (x.dtype, torch.float64)
    return name == "gradient" or (value.shape, value.dtype) == (x.shape, x.dtype)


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
