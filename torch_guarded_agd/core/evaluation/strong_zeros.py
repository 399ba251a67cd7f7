"""Backward passes in which 0 times anything is 0.

The chain rule multiplies slopes, and one that is infinite or NaN spoils the whole gradient even if
it meets a 0. That happens with a dose of 0 under a fitted power, and with NaN data that
`torch.where` has masked. Such passes are several times slower, so they run only after a plain one
has failed.
"""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from ..internals import intercepting

_MATRIX_PRODUCTS = ("mm", "bmm", "mv", "dot")


class StrongZeros:
    """Runs such backward passes, and notes whether plain ones would have done."""

    def __init__(self) -> None:
        self._cleared: dict[torch.device, Tensor] = {}

    @property
    def was_needed(self) -> bool:
        """Whether any of its passes has met a 0 that cleared a NaN. This reads from the device."""
        return any(map(bool, self._cleared.values()))

    def passes(self) -> AbstractContextManager[Any]:
        """For backward passes alone: a forward pass must keep its NaN."""
        return intercepting(self._run)

    def _run(self, operation: Any, *args: Any, **kwargs: Any) -> Any:
        result, name = operation(*args, **kwargs), operation.overloadpacket.__name__
        if not (isinstance(result, Tensor) and (result.is_floating_point() or result.is_complex())):
            return result
        if kwargs.get("out") is not None or not all(map(_is_dense, (result, *args))):
            return result
        if name in _MATRIX_PRODUCTS:
            mended = _product(operation, *args)
        elif name == "mul":
            mended = result.where((args[0] != 0) & (args[1] != 0), 0)
        elif name == "div" or (
            name.endswith("_backward") and torch.Tag.pointwise in operation.tags
        ):
            mended = result.where(args[0] != torch.zeros_like(result), 0)
        else:
            return result
        is_cleared = result.isnan() & ~mended.isnan()
        self._cleared[result.device] = is_cleared.any() | self._cleared.get(result.device, False)
        return mended.where(is_cleared, result)


def _product(operation: Any, left: Tensor, right: Tensor) -> Tensor:
    """NaN only where an entry that is not finite has met one that is not 0."""

    def meets(a: Tensor, b: Tensor) -> Tensor:
        return operation(a.to(left.dtype), b.to(left.dtype)) != 0

    is_spoiled = meets(left != 0, ~right.isfinite()) | meets(~left.isfinite(), right != 0)
    finite = (side.where(side.isfinite(), 0) for side in (left, right))
    return operation(*finite).masked_fill(is_spoiled, math.nan)


def _is_dense(value: Any) -> bool:
    return not isinstance(value, Tensor) or value.layout == torch.strided
