"""Buffers of the modules that `validate` runs. They are part of the model that it has judged."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn


class Buffers:
    """Running statistics, as of BatchNorm, which every closure call changes.

    Any other buffer is left alone. It may be large, or hold data that a callback changes.
    """

    def __init__(self) -> None:
        self._found: dict[int, Tensor] = {}

    @contextmanager
    def finding(self) -> Iterator[None]:
        """An optimizer has no model, so this watches which modules are called."""

        def note(module: nn.Module, _: object) -> None:
            for own in module.modules():
                if getattr(own, "track_running_stats", False):
                    self._found |= {id(buffer): buffer for buffer in own.buffers(recurse=False)}

        with nn.modules.module.register_module_forward_pre_hook(note):
            yield

    def copies(self) -> list[Tensor]:
        """Their present values."""
        return [buffer.detach().clone() for buffer in self._found.values()]

    @torch.no_grad()
    def restore(self, copies: Sequence[Tensor]) -> None:
        """Write back what `copies` returned."""
        for buffer, values in zip(self._found.values(), copies, strict=True):
            buffer.copy_(values)
