"""Format 2, of release 0.2: its checksum, and what turns it into format 3."""

from __future__ import annotations

import zlib
from typing import Any

import torch
from torch import Tensor

from ..vectors.ranks import local
from .changes import Change, Saved, add, record, without


def checksum(plain: Any) -> int:
    """Format 2's checksum. It adds up each tensor's bits, so it misses changes that cancel."""
    return zlib.crc32(repr(_summary(plain)).encode())


def _summary(value: Any) -> Any:
    if isinstance(value, dict):
        return [(key, _summary(value[key])) for key in sorted(value)]
    if isinstance(value, (list, tuple)):
        return [_summary(item) for item in value]
    if not isinstance(value, Tensor):
        return value
    entries = local(value).cpu().contiguous().view(-1)
    entries = entries.as_strided(entries.shape, (1,))  # A single entry may have any stride.
    bits = entries.view(torch.uint8 if value.itemsize % 4 else torch.int32)
    return list(value.shape), str(value.dtype), bits.sum(dtype=torch.int32).item()


def _run(run: Saved) -> Saved:
    rounding, noise = run["rounding"], ("grad_noise", "measured_norm")
    return without(run, "box") | {
        "bounds": run["box"] or record("Bounds"),
        "rounding": without(rounding, *noise),
        **{key: rounding[key] for key in noise},
    }


def _geometry(geometry: Saved) -> Saved:
    if geometry["units"] is None:
        return record("Geometry")
    return geometry | record("LearnedGeometry", trust=None, period=1, rates=[0.0, 0.0])


def _quasi_newton(steps: Saved) -> Saved:
    rows, columns = steps["pairs"]["rows"].shape
    return steps | {"few_bounds": rows >= columns}


_HESSIAN_METHODS = ("DenseNewton", "TruncatedNewton", "ModelSteps", "CubicSteps", "TrustSteps")

CHANGES: list[Change] = [
    ("Geometry", _geometry),
    ("Factors", lambda saved: saved | {"shapes": [saved["shape"]] * len(saved["members"])}),
    ("Run", _run),
    add("Run", anchor=None, is_stale=False, decay=None, validation_error=None),
    add("Run", jacobians=0, jacobian_way=None, jacobian_note=""),
    ("Point", lambda point: point | {"terms": None, "extent": point["norm"]}),
    ("Rounding", lambda rounding: rounding | {"start_extent": rounding["start_norm"]}),
    ("QuasiNewton", _quasi_newton),
    add("Dense", scale=1.0),
    add("Pairs", restriction=None),
    add("SelfScaling", growth=1.0),
    ("Monitor", lambda monitor: without(monitor, "moved", "retreated", "checked_grad")),
    add("Monitor", looked_inward=False),
    *(add(name, plain_step=0.0) for name in _HESSIAN_METHODS),
]
