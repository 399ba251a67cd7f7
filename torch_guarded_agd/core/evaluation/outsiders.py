"""Tensors that a loss depends on, but that are not the optimizer's to change."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor

from ..internals import leaf_of


def outsiders(loss: Tensor, params: Sequence[Tensor]) -> list[Tensor]:
    """The leaves other than `params` whose `.grad` a backward pass from `loss` would add to."""
    own, found = set(map(id, params)), []
    nodes, seen = [loss.grad_fn] if loss.grad_fn else [], set()
    while nodes:
        node = nodes.pop()
        edges = node.next_functions
        if not edges and (leaf := leaf_of(node)) is not None and id(leaf) not in own:
            found.append(leaf)
        for source, _ in edges:
            if source is not None and source not in seen:
                seen.add(source)
                nodes.append(source)
    return found


@contextmanager
def untouched(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Their `.grad` ends as it began.

    `backward(inputs=...)` would be shorter, but it breaks DDP, FSDP2 and reentrant checkpoints.
    """
    grads = [tensor.grad for tensor in tensors]
    try:
        for tensor in tensors:
            tensor.grad = None
        yield
    finally:
        for tensor, grad in zip(tensors, grads, strict=True):
            tensor.grad = grad
