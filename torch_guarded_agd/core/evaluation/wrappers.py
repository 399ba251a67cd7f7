"""What DDP and FSDP2 need around a closure call.

An optimizer is given no model. Hooks on all modules would find it, but each new hook makes
`torch.compile` compile the model again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import internals
from ..vectors.ranks import is_sharded


class Shards:
    """The modules of FSDP2 that hold some of `params`.

    Attributes:
        eps: The machine epsilon of the coarsest dtype that they cast parameters to.
    """

    def __init__(self, params: Sequence[Tensor]) -> None:
        own = {id(param) for param in params if is_sharded(param)}
        self._modules = internals.sharded_modules() if own else []
        self.release()  # Only now do the modules list their shards.
        self._modules = [m for m in self._modules if not own.isdisjoint(map(id, m.parameters()))]
        dtypes = [dtype for module in self._modules for dtype in internals.compute_dtypes(module)]
        self.eps = max((torch.finfo(dtype).eps for dtype in dtypes), default=0.0)

    def release(self) -> None:
        """Drop the gathered parameters that a forward pass has left, since the shards change."""
        for module in self._modules:
            module.reshard()


class Traffic:
    """Counts the collectives of a closure call. Where torch does not tell, it assumes the usual."""

    def __init__(self) -> None:
        self._before: int | None = None
        self._fewest = math.inf

    def begin(self) -> None:
        """A call begins."""
        self._before = internals.collectives()

    def note_forward(self) -> None:
        """The closure has returned, and has not failed."""
        self._fewest = min(self._fewest, self._count or 0)

    @property
    def is_silent(self) -> bool:
        """Whether this call has not talked to any other rank."""
        return self._count == 0

    @property
    def is_behind(self) -> bool:
        """Whether this call has begun fewer collectives than every call that did not fail."""
        return (self._count or 0) < self._fewest < math.inf

    @property
    def _count(self) -> int | None:
        now = internals.collectives()
        return None if now is None or self._before is None else now - self._before
