"""The saved form of an optimizer's state.

It sits in `param_groups[0]["run"]`, where torch neither casts tensors nor splits strings:

    {"shard 0 of 1": ({"format": 4, "optimizer": ..., "sizes": [...], "driver": ...},)}

In a `state_dict` it is *sealed*: "driver" gives way to JSON text, a list of the tensors that the
text refers to, and a checksum.

All this serves torch.distributed.checkpoint, which loads only keys that a new optimizer has, and
keeps one copy of each key. The tuple makes the content one value, and the key keeps the shards
apart. Its `full_state_dict` looks into tuples, but not into text.
"""

from __future__ import annotations

import ctypes
import json
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..record import Record, decode, encode, map_tensors
from ..vectors.ranks import is_sharded, local, shard_of
from . import changes, format_1, format_2, format_3

_CHANGES = [format_1.CHANGES, format_2.CHANGES, format_3.CHANGES]
"""What turns each released format into the next."""

FORMAT = len(_CHANGES) + 1
"""The format that this version writes."""

KEY = "run"
_TENSOR_KEY = "@tensor"
_Root = TypeVar("_Root", bound=Record)


def pack(
    name: str, params: Sequence[Tensor], driver: Record | None, compact: bool = False
) -> dict[str, Any]:
    """The state of optimizer `name` as plain data that shares its tensors."""
    content = {"format": FORMAT, "optimizer": name, "sizes": _sizes(params)}
    return {shard_key(params): (content | {"driver": encode(driver, compact)},)}


def seal(packed: dict[str, Any], new_options: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The content of a packed state as a `state_dict` holds it: a copy on the host."""
    ((content,),) = packed.values()
    body = {"driver": content.pop("driver"), "new_options": new_options}
    # `set_optimizer_state_dict` takes its device from a tensor, so even a new state must have one.
    tensors = [torch.zeros(1, device="cpu")]

    def refer_to(tensor: Tensor) -> Any:
        tensors.append(host_copy(tensor))
        return {_TENSOR_KEY: len(tensors) - 1}

    text = json.dumps(map_tensors(body, refer_to))
    return content | {"text": text, "tensors": tensors, "checksum": checksum(text, tensors)}


def host_copy(tensor: Tensor) -> Tensor:
    """A copy on the CPU, which any rank can load. A sharded bound is copied on its own device."""
    return tensor.detach().to(tensor.device if is_sharded(tensor) else "cpu", copy=True)


def checksum(text: str, tensors: Sequence[Tensor]) -> int:
    """The CRC-32 of the text, and of each tensor's shape, dtype and bytes."""
    total = zlib.crc32(text.encode())
    for tensor in tensors:
        total = zlib.crc32(f"{list(tensor.shape)} {tensor.dtype}".encode(), total)
        if (entries := local(tensor).cpu().contiguous()).numel():
            memory = (ctypes.c_char * entries.nbytes).from_address(entries.data_ptr())
            total = zlib.crc32(memory, total)
    return total


def unseal(content: Mapping[str, Any]) -> dict[str, Any]:
    """The content of a sealed state, with its "driver" and "new_options" again."""

    def look_up(value: dict[str, Any]) -> Any:
        return content["tensors"][value[_TENSOR_KEY]] if _TENSOR_KEY in value else value

    body = json.loads(content["text"], object_hook=look_up)
    is_old = content["format"] == 2
    found = format_2.checksum(body) if is_old else checksum(content["text"], content["tensors"])
    if content["checksum"] not in (found, None):  # Format 3 has none if taken inside a closure.
        raise ValueError("its checksum does not match")
    return {**content, **body}


def migrate(plain: Any, saved_format: int) -> Any:
    """Encoded records of `saved_format` in the current format. `plain` is left as it is."""
    for step in _CHANGES[saved_format - 1 :]:
        plain = changes.apply(step, plain)
    return plain


def unpack(
    name: str, params: Sequence[Tensor], packed: Any, kind: type[_Root]
) -> tuple[_Root | None, list[dict[str, Any]]]:
    """A copy of the run on the parameters' device, and the options that `seal` was given.

    Raises ValueError if the state is damaged or does not fit.
    """
    if not isinstance(packed, dict):
        raise ValueError(
            f"This state was not saved by {name}, nor by any optimizer of torch_guarded_agd. Load "
            "only the model's state, and start a new optimizer from there. LBFGS can load a state "
            "of torch.optim.LBFGS."
        )
    key = shard_key(params)
    if key not in packed:
        raise ValueError(
            f"This state holds {', '.join(packed)}, but this process needs {key}. Resume with "
            "the same sharding, or load only the model's state."
        )
    try:
        (content,) = packed[key]
        if not (misfit := _misfit(name, params, content)):
            content = content if "driver" in content else unseal(content)
            return _read(content, _device(params), kind), content.get("new_options", [])
    except (AttributeError, LookupError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(
            f"This state is damaged: {error!r}. Load an earlier one, or only the model's state."
        ) from error
    raise ValueError(misfit)


def _read(content: dict[str, Any], device: torch.device, kind: type[_Root]) -> _Root | None:
    if content["format"] == 1:
        format_1.check(content["driver"])
    root = decode(migrate(content["driver"], content["format"]), device)
    if not (root is None or isinstance(root, kind)):
        raise ValueError("it holds no run")
    return root


def _misfit(name: str, params: Sequence[Tensor], content: dict[str, Any]) -> str:
    """Why an undamaged state cannot be loaded here; empty if it can."""
    if content["format"] not in range(1, FORMAT + 1):
        return (
            f"This state has format {content['format']}, but this version of torch_guarded_agd "
            f"reads formats up to {FORMAT}. Upgrade the package."
        )
    if content["optimizer"] != name:
        return f"This state was saved by {content['optimizer']}, not by {name}."
    if list(content["sizes"]) != _sizes(params):
        return (
            f"This state is for parameters of sizes {content['sizes']}, but the optimizer's have "
            f"sizes {_sizes(params)}. Build the same model before loading."
        )
    return ""


def _device(params: Sequence[Tensor]) -> torch.device:
    return next((param for param in params if param.requires_grad), params[0]).device


def _sizes(params: Sequence[Tensor]) -> list[int]:
    return [0 if is_lazy(p) else p.numel() * (1 + p.is_complex()) for p in params]


def shard_key(params: Sequence[Tensor]) -> str:
    """The key under which this rank's state is saved."""
    return "shard {} of {}".format(*shard_of([p for p in params if is_sharded(p)]))
