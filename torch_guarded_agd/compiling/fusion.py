"""The optimizer's own chains of small operations, each as one piece of compiled code."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.vectors.kernels import as_written
from .template import Run, compiled
from .trace import Untraceable


class Fusion:
    """What `Space.fused` is under `compile=True`. What cannot be compiled runs as it is.

    That needs no note: it gives the same results, and the closure is still compiled.
    """

    def __init__(self) -> None:
        self._runs: dict[object, Run | None] = {}

    def __call__(
        self, kernel: Callable[..., Sequence[Tensor]], *given: Tensor | float, **fixed: Any
    ) -> Sequence[Tensor]:
        like = given[0]
        assert isinstance(like, Tensor)
        largest = torch.finfo(like.dtype).max
        tensors = [
            own if isinstance(own, Tensor) else like.new_full((), max(min(own, largest), -largest))
            for own in given
        ]
        key = (kernel, len(given), like.shape, *fixed.values())
        if key not in self._runs:
            self._runs[key], setting = None, (kernel.__module__, kernel.__name__, fixed)
            with suppress(Untraceable):
                self._runs[key] = compiled(partial(kernel, **fixed), tensors, setting)
        found = run(tensors) if (run := self._runs[key]) else None
        return as_written(kernel, *given, **fixed) if found is None else found
