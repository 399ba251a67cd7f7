"""Tensors that a loss depends on, but that are not the optimizer's to change."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.autograd.function import FunctionCtx

from ..internals import is_older, leaf_of


def sources(node: Any) -> list[tuple[int, Any]]:
    """The autograd nodes that made a node's differentiable operands, with their positions."""
    return [(i, source) for i, (source, _) in enumerate(node.next_functions) if source is not None]


def nodes_behind(loss: Tensor) -> list[Any]:
    """All nodes of the loss's graph. They can still be listed after a backward pass."""
    nodes = [loss.grad_fn] if loss.grad_fn else []
    seen = set(nodes)
    for node in nodes:
        for _, source in sources(node):
            if source not in seen:
                seen.add(source)
                nodes.append(source)
    return nodes


def outsiders(loss: Tensor, params: Sequence[Tensor]) -> list[Tensor]:
    """The leaves other than `params` whose `.grad` a backward pass from `loss` would add to."""
    own, leaves = set(map(id, params)), map(leaf_of, nodes_behind(loss))
    return [leaf for leaf in leaves if leaf is not None and id(leaf) not in own]


@contextmanager
def untouched(tensors: Sequence[Tensor]) -> Iterator[None]:
    """A context that leaves the `.grad` of these tensors as it found it.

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


def sparing(loss: Tensor, params: Sequence[Tensor], made: int, is_wrapped: bool) -> dict[str, Any]:
    """Options of `backward` that spare the graph of a tensor from before the call, if there is one.

    `made` is from `nodes_made`. A custom function may hide parameters, as a checkpoint does.
    """
    nodes = nodes_behind(loss)
    new = [node for node in nodes if not is_older(node, made)]
    if len(new) == len(nodes):
        return {}
    if is_wrapped or any(isinstance(node, FunctionCtx) for node in new):
        return {"retain_graph": True}
    return {"inputs": [param for param in params if param.requires_grad] or None}
