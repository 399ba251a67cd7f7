"""What `state_dict` hands out: values that later steps cannot change."""

from __future__ import annotations

import weakref
from typing import Any

from torch import Tensor
from torch.utils.dlpack import from_dlpack

from ..record import Record, encode, map_tensors

_LARGE = 2**16
"""A CPU tensor of more bytes than this is quicker to lend than to copy."""


class Snapshots:
    """Copies tensors to the host, where each rank can load them onto a device of its own.

    Large ones that are there already are lent. If a borrower still holds one when the run is to go
    on, the run moves to a copy. Most states are saved and dropped before that.
    """

    def __init__(self) -> None:
        self._lent: list[weakref.ref[Any]] = []

    def take(self, plain: Any, lend: bool, to_host: bool = True) -> Any:
        """`plain` in new containers. Only the run's own tensors can be lent."""

        def hand_out(tensor: Tensor) -> Tensor:
            if hasattr(tensor, "placements"):  # A sharded bound.
                return tensor.detach().clone()
            if not (lend and _can_be_lent(tensor)):
                return tensor.detach().to("cpu" if to_host else tensor.device, copy=True)
            # The same memory under a new storage, which lives for as long as any view of it.
            loan = from_dlpack(tensor.detach())
            self._lent.append(weakref.ref(loan.untyped_storage()))
            return loan

        return map_tensors(plain, hand_out)

    def recall(self, run: Record | None) -> None:
        """End all loans. This comes after the user's code, and before `run` changes."""
        if self._lent and any(reference() is not None for reference in self._lent):
            map_tensors(encode(run), _move)
        self._lent = []


def _can_be_lent(tensor: Tensor) -> bool:
    return tensor.is_cpu and tensor.nbytes > _LARGE and tensor.is_contiguous()


def _move(tensor: Tensor) -> Tensor:
    if _can_be_lent(tensor):
        tensor.data = tensor.clone()
    return tensor
