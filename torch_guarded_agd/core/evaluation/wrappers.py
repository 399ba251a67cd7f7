"""What DDP and FSDP2 need around a closure call."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.nn import Module
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel


class Wrappers:
    """An optimizer is given no model, so this watches for the modules that a closure runs.

    Attributes:
        eps: The machine epsilon of the coarsest dtype that FSDP2 has cast parameters to.
        broadcasts: The DDP forward passes of the latest call that sent buffers to the other ranks.
    """

    def __init__(self) -> None:
        self.eps, self.broadcasts = 0.0, 0
        self._sharded: dict[int, Any] = {}

    @contextmanager
    def watching(self, first: bool) -> Iterator[None]:
        """Around one call. `eps` is measured in a `first` one."""
        self.broadcasts, self._sharded = 0, {}
        with register_module_forward_pre_hook(self._before):
            if first:
                with register_module_forward_hook(self._note_dtypes):
                    yield
            else:
                yield

    def release(self) -> None:
        """Drop the gathered parameters that FSDP2 has kept, since the shards will change."""
        for module in self._sharded.values():
            module.reshard()

    def _before(self, module: Any, _: object) -> None:
        if isinstance(module, DistributedDataParallel):
            self.broadcasts += module.will_sync_module_buffers()
        elif hasattr(module, "unshard") and id(module) not in self._sharded:
            self._sharded[id(module)] = module
            module.reshard()  # A forward pass outside the closure may have left old values.

    def _note_dtypes(self, module: Module, *_: object) -> None:
        for param in module.parameters(recurse=False) if self._sharded else ():
            if param.is_floating_point():
                self.eps = max(self.eps, torch.finfo(param.dtype).eps)
