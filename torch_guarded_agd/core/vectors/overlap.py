"""Refusing parameters that share memory. Writing one would overwrite the other."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from .ranks import local


def check_disjoint(params: Sequence[Tensor], names: Sequence[object]) -> None:
    """Raise ValueError if two parameters hold the same entry. Disjoint views are fine."""
    if len(params) == 1:
        return
    spans = defaultdict(list)
    for index, tensor in enumerate(map(local, params)):
        if tensor.numel() and tensor.data_ptr():  # A wrapper subclass has no memory of its own.
            start = tensor.data_ptr()
            spans[tensor.device].append((start, start + _bytes_spanned(tensor), index))
    for on_device in spans.values():
        reaching: list[tuple[int, int]] = []
        for start, end, index in sorted(on_device):
            reaching = [(other_end, other) for other_end, other in reaching if other_end > start]
            for _, other in reaching:
                if torch.isin(_addresses(params[other]), _addresses(params[index])).any():
                    raise ValueError(
                        f"Parameters {names[other]!r} and {names[index]!r} share memory, so they "
                        "cannot move apart. Pass only one of them, or make one a clone()."
                    )
            reaching.append((end, index))


def _bytes_spanned(tensor: Tensor) -> int:
    if tensor.is_contiguous():
        return tensor.nbytes
    last = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return (last + 1) * tensor.itemsize


def _addresses(param: Tensor) -> Tensor:
    tensor = local(param)
    addresses = torch.tensor(tensor.data_ptr(), device="cpu")
    for n, step in zip(tensor.shape, tensor.stride(), strict=True):
        addresses = addresses[..., None] + torch.arange(n, device="cpu") * (step * tensor.itemsize)
    return addresses
