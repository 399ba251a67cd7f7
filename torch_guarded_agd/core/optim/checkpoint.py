"""The saved form of an optimizer's state.

It sits in `param_groups[0]["run"]`, where torch neither casts tensors nor splits strings:

    {"shard 0 of 1": ({"format": 2, "optimizer": ..., "sizes": [...], "driver": ...},)}

Both wrappers serve torch.distributed.checkpoint, which loads only keys that a fresh optimizer has
and keeps one copy of each key. The tuple makes the content one opaque value, and the key keeps
the shards apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..record import decode, encode
from ..vectors.ranks import shard_of
from .driver import Driver
from .migration import FORMAT, migrate

KEY = "run"


def pack(name: str, params: Sequence[Tensor], driver: Driver | None) -> dict[str, Any]:
    """The state of optimizer `name` as plain data that shares its tensors."""
    content = {
        "format": FORMAT,
        "optimizer": name,
        "sizes": _sizes(params),
        "driver": encode(driver),
    }
    return {_shard_key(params): (content,)}


def unpack(name: str, params: Sequence[Tensor], packed: Any) -> Driver | None:
    """A copy of packed state on the parameters' device; ValueError if it does not fit them."""
    if not isinstance(packed, dict):
        raise ValueError(
            f"This state was not saved by {name}, nor by any optimizer of torch_guarded_agd. Load "
            "only the model's state, and start a new optimizer from there."
        )
    key = _shard_key(params)
    if key not in packed:
        raise ValueError(
            f"This state holds {', '.join(packed)}, but this process needs {key}. Resume with "
            "the same sharding, or load only the model's state."
        )
    try:
        (content,) = packed[key]
        _check_fit(name, params, content)
        plain = migrate(content["driver"], content["format"])
        driver: Driver | None = decode(plain, _device(params))
    except (AttributeError, KeyError, SyntaxError, TypeError) as error:
        raise ValueError(f"This state is damaged: {error!r} while reading it.") from error
    return driver


def _check_fit(name: str, params: Sequence[Tensor], content: dict[str, Any]) -> None:
    if content["format"] not in range(1, FORMAT + 1):
        raise ValueError(
            f"This state has format {content['format']}, but this version of torch_guarded_agd "
            f"reads formats up to {FORMAT}. Upgrade the package."
        )
    if content["optimizer"] != name:
        raise ValueError(f"This state was saved by {content['optimizer']}, not by {name}.")
    if list(content["sizes"]) != _sizes(params):
        raise ValueError(
            f"This state is for parameters of sizes {content['sizes']}, but the optimizer's have "
            f"sizes {_sizes(params)}. Build the same model before loading."
        )


def _device(params: Sequence[Tensor]) -> torch.device:
    return next((param for param in params if param.requires_grad), params[0]).device


def _sizes(params: Sequence[Tensor]) -> list[int]:
    return [param.numel() * (1 + param.is_complex()) for param in params]


def _shard_key(params: Sequence[Tensor]) -> str:
    return "shard {} of {}".format(*shard_of([p for p in params if hasattr(p, "placements")]))
