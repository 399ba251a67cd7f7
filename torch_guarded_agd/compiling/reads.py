"""Floats that Python reads out of tensors. What it does with them, no trace can show."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_EXPORTS = {Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__}
_LIBRARIES = tuple(str(Path(own).parents[up]) for own, up in ((torch.__file__, 0), (__file__, 1)))


class Read(NamedTuple):
    """The place of the tensor in its trace, and the line of code that has read it."""

    place: int
    line: str

    @classmethod
    def here(cls, place: int) -> Read:
        """By the innermost code that is neither torch's nor this package's."""
        frame: FrameType | None = sys._getframe()
        while frame and frame.f_code.co_filename.startswith(_LIBRARIES):
            frame = frame.f_back
        return cls(
            place,
            f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}" if frame else "backward",
        )

    def __str__(self) -> str:
        return (
            f"At {self.line} it reads a value that depends on the parameters, by .item(), float() "
            "or NumPy. Keep that a tensor, also in an `if`. To log it, return it as a term."
        )


class Exports(TorchFunctionMode):
    """Reports the tensors that leave torch with no kernel, as to NumPy."""

    def __init__(self, report: Callable[[Tensor], None]) -> None:
        super().__init__()
        self._report = report

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in _EXPORTS:
            self._report(args[0])
        return function(*args, **(kwargs or {}))
