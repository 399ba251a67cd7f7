"""Calling a closure with copies in the place of its parameters.

The graph then holds no parameter. So a later solve may change them before the backward pass, and
that pass leaves their `.grad` alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class StandIns(TorchFunctionMode):
    """Gives each operation the `copies`. It also skips `backward`, which would free the graph."""

    def __init__(self, params: Sequence[Tensor], copies: Sequence[Tensor]) -> None:
        super().__init__()
        self._copies = {id(param): copy for param, copy in zip(params, copies, strict=True)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.backward, torch.autograd.backward):
            return None
        kwargs = {key: self._replaced(value) for key, value in (kwargs or {}).items()}
        return func(*self._replaced(args), **kwargs)

    def _replaced(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._replaced, value))
        return self._copies.get(id(value), value)
