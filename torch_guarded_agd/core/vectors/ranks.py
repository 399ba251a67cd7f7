"""Agreement between the processes of a torch.distributed run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

GroupOption: TypeAlias = "ProcessGroup | Literal[False] | None"
"""A process group; None for the default group, if there is one; False to run alone."""


def local(tensor: Tensor) -> Tensor:
    """This rank's shard of a DTensor. Any other tensor is its own shard."""
    to_local = getattr(tensor, "to_local", None)
    return tensor if to_local is None else to_local()


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor. Importing that class would be slow."""
    return hasattr(tensor, "placements")


def shard_of(params: Sequence[Tensor]) -> tuple[int, int]:
    """Which shard of the parameters this rank holds, and how many different shards there are."""
    layouts = {_shard_of(param) if is_sharded(param) else (0, 1) for param in params}
    if len(layouts) > 1:
        raise ValueError(
            "Some parameters are sharded differently from others, or not at all. "
            "Apply fully_shard to the root module too, with one mesh throughout."
        )
    return layouts.pop() if layouts else (0, 1)


def mesh_device(params: Sequence[Any]) -> str | None:
    """The type of device on which sharded parameters talk; None if none is sharded."""
    return next((p.device_mesh.device_type for p in params if is_sharded(p)), None)


def _shard_of(param: Any) -> tuple[int, int]:
    index, count = 0, 1
    for axis, placement in enumerate(param.placements):
        if not placement.is_replicate():
            size = param.device_mesh.size(axis)
            index, count = index * size + param.device_mesh.get_local_rank(axis), count * size
    return index, count


class Ranks:
    """The processes that minimise one loss together: the mean of their local losses.

    Attributes:
        mesh_device: Where to reduce, since FSDP2 may have offloaded the shards to the CPU.
    """

    def __init__(
        self, group: GroupOption, shard: int = 0, shards: int = 1, mesh_device: str | None = None
    ) -> None:
        self.mesh_device = mesh_device
        together = group is not False and dist.is_available() and dist.is_initialized()
        self.group = group or None
        self.size = dist.get_world_size(self.group) if together else 1
        self.rank = dist.get_rank(self.group) if together else 0
        self.shard, self.shards = shard, shards
        if self.size % shards:
            raise ValueError(
                f"The parameters are split into {shards} shards, but process_group has "
                f"{self.size} rank(s). Pass the group that holds all the shards."
            )

    def leave(self) -> None:
        """Go on alone."""
        self.size, self.rank = 1, 0

    def total(self, partial: Tensor) -> Tensor:
        """Sum over the shards. Replicas are averaged, so every rank gets the same bits."""
        if self.size == 1:
            return partial
        total = (partial * (self.shards / self.size)).to(self._device(partial.device))
        dist.all_reduce(total, group=self.group)
        return total.to(partial.device)

    def highest(self, values: Sequence[float], device: torch.device) -> list[float]:
        """The largest of each value over the ranks."""
        if self.size == 1:
            return list(values)
        tensor = torch.tensor(values, dtype=torch.float32, device=self._device(device))
        dist.all_reduce(tensor, dist.ReduceOp.MAX, group=self.group)
        return tensor.tolist()

    def any(self, flag: bool, device: torch.device) -> bool:
        """Whether `flag` holds on some rank."""
        return self.highest([float(flag)], device)[0] > 0

    def _device(self, own: torch.device) -> torch.device:
        return own if self.mesh_device in (None, own.type) else torch.device(str(self.mesh_device))
