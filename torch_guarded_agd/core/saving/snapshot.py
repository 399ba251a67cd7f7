"""What `state_dict` hands out: values that later steps cannot change, in no device memory."""

from __future__ import annotations

import weakref
from typing import Any

from torch import Tensor

from ..record import map_tensors

_LARGE = 2**20
"""A CPU tensor of more bytes than this is lent, and not copied."""


class Snapshots:
    """Copies tensors to the host, where each rank can load them onto a device of its own.

    Large ones that are there already are lent. If the borrower still holds one when the next step
    begins, the optimizer goes on with a copy. Most states are saved and dropped before that.
    """

    def __init__(self) -> None:
        self._lent: list[weakref.ref[Tensor]] = []

    def take(self, plain: Any, lend: bool) -> Any:
        """`plain` in new containers. During a step nothing can be lent."""

        def hand_out(tensor: Tensor) -> Tensor:
            if hasattr(tensor, "placements"):  # A sharded bound.
                return tensor.detach().clone()
            if not (lend and tensor.is_cpu and tensor.nbytes > _LARGE):
                return tensor.detach().to("cpu", copy=True)
            self._lent.append(weakref.ref(alias := tensor.detach()))
            return alias

        return map_tensors(plain, hand_out)

    def recall(self) -> bool:
        """End all loans, and say whether any was still open."""
        lent, self._lent = self._lent, []
        return any(reference() is not None for reference in lent)
