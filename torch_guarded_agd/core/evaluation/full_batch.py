"""An exact closure over data that does not fit in memory at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..options import PROCESS_GROUP
from ..vectors.ranks import GroupOption, Ranks


def full_batch(
    chunk_loss: Callable[[Any], Tensor],
    chunks: Iterable[Any],
    *,
    model: torch.nn.Module | None = None,
    size: Callable[[Any], float] | None = None,
    process_group: GroupOption = None,
) -> Callable[[], Tensor]:
    """A closure for the mean loss over all chunks, with the memory of one chunk.

    Chunks are weighted by their sizes, over all ranks, so a short last chunk or an unequal shard
    counts for what it holds. The weights sum to 1: a penalty added in `chunk_loss` counts once.
    The closure accumulates into `.grad`, which this package's optimizers clear before each call.

    Args:
        chunk_loss: Maps a chunk to its *mean* loss, moving it to the device if need be.
        chunks: A DataLoader, list or other iterable that gives the same examples on every pass.
            It is read once now, to count them.
        model: Under DDP, the wrapped model, so that gradients are synchronised once a call.
        size: Maps a chunk to its weight. The default is the length of its first tensor.
        process_group: As for the optimizer.

    Example:
        >>> from torch_guarded_agd import GuardedQuasiNewton, minimize
        >>> mean = torch.zeros((), requires_grad=True)
        >>> closure = full_batch(lambda c: (c - mean).square().mean(), torch.arange(7.0).split(3))
        >>> report = minimize(GuardedQuasiNewton([mean], tol=1e-5), closure)
        >>> round(mean.item(), 4)
        3.0
    """
    if not isinstance(chunks, Iterable) or isinstance(chunks, Iterator):
        raise TypeError(
            f"chunks is a {type(chunks).__name__}, but it must allow one pass per closure call. "
            "Pass a DataLoader or a list, not a generator or iter(...)."
        )
    size_of = size or _rows
    ranks = Ranks(PROCESS_GROUP.check("process_group", process_group))
    sizes = [size_of(chunk) for chunk in chunks]
    count, own = len(sizes), sum(sizes)
    shards = [own]
    if ranks.size > 1:
        shards *= ranks.size
        dist.all_gather_object(shards, own, group=ranks.group)
    if not min(shards) > 0:
        raise ValueError(f"chunks must hold examples on every rank, but the counts are {shards}.")
    per_example = ranks.size / sum(shards)  # DDP and FSDP2 take the mean over ranks.
    last = max(index for index, weight in enumerate(sizes, start=1) if weight)
    unsynchronised = getattr(model, "no_sync", nullcontext)
    must_record = bool(getattr(model, "static_graph", False))

    def closure() -> Tensor:
        nonlocal must_record
        if must_record:  # DDP records a static graph in its first pass, which must be synchronised.
            (0 * chunk_loss(next(chunk for chunk in chunks if size_of(chunk)))).backward()
            must_record = False
        losses, seen = [], []
        for chunk in chunks:
            seen.append(size_of(chunk))
            if seen[-1] == 0:
                continue
            with nullcontext() if len(seen) == last else unsynchronised():
                loss = chunk_loss(chunk)
                if not isinstance(loss, Tensor) or loss.numel() != 1:
                    rule = "chunk_loss must return the chunk's mean loss, as a scalar."
                    raise TypeError(getattr(loss, "REFUSAL", rule))
                loss = loss * (seen[-1] * per_example)
                loss.backward()
            losses.append(loss.detach())
        if len(seen) != count or not math.isclose(sum(seen), own):
            raise ValueError(
                f"chunks gave {sum(seen)} examples in {len(seen)} chunks, but {own} in {count} "
                "when full_batch was called. Call it again when the data changes size."
            )
        return torch.stack(losses).sum()

    return closure


def _rows(chunk: Any) -> int:
    first = chunk
    while isinstance(first, (Mapping, Sequence)) and not isinstance(first, str) and first:
        first = next(iter(first.values() if isinstance(first, Mapping) else first))
    if not getattr(first, "shape", ()):
        raise TypeError(
            f"Cannot tell how many examples a chunk of type {type(chunk).__name__} holds, since it "
            "does not start with a batch tensor. Pass size=lambda chunk: ..."
        )
    return len(first)
