"""The saved form of an optimizer's state.

It sits in `param_groups[0]["run"]`, where torch neither casts tensors nor splits strings:

    {"shard 0 of 1": ({"format": 3, "optimizer": ..., "sizes": [...], "driver": ...},)}

In a `state_dict` it is *sealed*: "driver" gives way to JSON text, a list of the tensors that the
text refers to, and a checksum.

All this serves torch.distributed.checkpoint, which loads only keys that a new optimizer has, and
keeps one copy of each key. The tuple makes the content one value, and the key keeps the shards
apart. Its `full_state_dict` looks into tuples, but not into text.
"""

from __future__ import annotations

import json
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..record import Record, decode, encode, map_tensors
from ..vectors.ranks import shard_of
from . import changes, format_1, format_2
from .integrity import check_types, checksum

_CHANGES = [format_1.CHANGES, format_2.CHANGES]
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
    return {_shard_key(params): (content | {"driver": encode(driver, compact)},)}


def seal(
    packed: dict[str, Any], new_options: Sequence[dict[str, Any]], in_closure: bool
) -> dict[str, Any]:
    """A packed state that will not change any more, in its form for a `state_dict`."""
    ((key, (content,)),) = packed.items()
    body = {"driver": content.pop("driver"), "new_options": new_options}
    # `set_optimizer_state_dict` takes its device from a tensor, so even a new state must have one.
    tensors = [torch.zeros(1, device="cpu")]

    def refer_to(tensor: Tensor) -> Any:
        tensors.append(tensor)
        return {_TENSOR_KEY: len(tensors) - 1}

    sealed = _Draft(content, text=json.dumps(map_tensors(body, refer_to)), tensors=tensors)
    sealed["checksum"] = None
    return {key: (sealed if in_closure else sealed.finished(),)}


class _Draft(dict[str, Any]):
    """Scripts ask for a `state_dict` in the closure, only to read a counter. So such a state moves
    to the host, and gets its checksum, only when it is saved or copied."""

    def finished(self) -> dict[str, Any]:
        tensors = [t if hasattr(t, "placements") else t.cpu() for t in self["tensors"]]
        return self | {"tensors": tensors, "checksum": checksum(self["text"], tensors)}

    def __reduce__(self) -> tuple[Any, ...]:
        return OrderedDict, (), None, None, iter(self.finished().items())


def unseal(content: dict[str, Any]) -> dict[str, Any]:
    """The content of a sealed state, with its "driver" and "new_options" again."""

    def look_up(value: dict[str, Any]) -> Any:
        return content["tensors"][value[_TENSOR_KEY]] if _TENSOR_KEY in value else value

    body = json.loads(content["text"], object_hook=look_up)
    is_old = content["format"] == 2
    found = format_2.checksum(body) if is_old else checksum(content["text"], content["tensors"])
    if content["checksum"] not in (found, None):
        raise ValueError("its checksum does not match")
    return content | body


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
    key = _shard_key(params)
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
    check_types(root)
    return root


def _misfit(name: str, params: Sequence[Tensor], content: dict[str, Any]) -> str:
    """Why a whole state cannot be loaded here, or nothing."""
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


def _shard_key(params: Sequence[Tensor]) -> str:
    return "shard {} of {}".format(*shard_of([p for p in params if hasattr(p, "placements")]))
