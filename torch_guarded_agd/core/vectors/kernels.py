"""Kernels that work on any device, and in any autocast region."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def has_float64(device: torch.device) -> bool:
    """Whether the device can hold float64 tensors. MPS cannot."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def is_autocast(device: torch.device) -> bool:
    """Whether an autocast region applies to this device."""
    kind = device.type
    return torch.amp.autocast_mode.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


def anywhere(function: Callable[..., Any], *tensors: Tensor, **options: Any) -> Any:
    """A function of `torch.linalg`. It runs on the host if the tensors' device refuses it."""
    try:
        return function(*tensors, **options)
    except RuntimeError:
        if tensors[0].is_cpu:
            raise
    result, device = function(*(tensor.cpu() for tensor in tensors), **options), tensors[0].device
    if isinstance(result, Tensor):
        return result.to(device)
    return type(result)([part.to(device) for part in result])


def as_written(kernel: Callable[..., Any], *given: Tensor | float, **fixed: Any) -> Any:
    """`Space.fused` with no compiler."""
    return kernel(*given, **fixed)


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right, for two matrices or two batches. `out=` keeps autocast from applying."""
    out = right.new_empty(*left.shape[:-1], right.shape[-1])
    if left.shape[-1] == 1:
        return torch.mul(left, right, out=out)
    return (torch.mm if left.dim() == 2 else torch.bmm)(left, right, out=out)
