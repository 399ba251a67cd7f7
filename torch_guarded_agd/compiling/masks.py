"""Rewriting a graph so that its masks are floats of 0 and 1.

On a CPU, Inductor stores and loads a mask one entry at a time, and converts it for each "and".
A step for rows has hundreds of masks, and would spend up to two thirds of its time on that.
"""

from __future__ import annotations

from typing import Any

import torch
from torch.fx import Graph, Node, map_arg

from .tracer import name_of

aten = torch.ops.aten

_MOVES = (
    "alias",
    "cat",
    "clone",
    "expand",
    "permute",
    "select",
    "slice",
    "squeeze",
    "unsqueeze",
    "view",
)
"""These only move entries, whatever their dtype."""

_BOTH, _EITHER = ("bitwise_and", "logical_and", "mul"), ("bitwise_or", "logical_or")
_NOT = ("bitwise_not", "logical_not")


def with_float_masks(graph: Graph, dtype: torch.dtype) -> Graph:
    """For a graph of pure operations whose nodes know their shapes and dtypes."""
    new, copies = Graph(), dict[Node, Node]()

    def call(like: Node, operation: Any, *args: Any) -> Node:
        node = new.call_function(operation, args)
        node.meta["val"] = like.meta["val"]
        return node

    def as_before(node: Node) -> Node:
        """A mask is made afresh for each use, so that it is never stored."""
        return (
            call(node, aten.gt.Scalar, copies[node], 0) if _is(node, torch.bool) else copies[node]
        )

    def on_floats(node: Node) -> Node | None:
        name, given = name_of(node.target), map_arg(node.args, copies.__getitem__)
        masks = [isinstance(own, Node) and _is(own, torch.bool) for own in node.args]
        if not _is(node, torch.bool):
            takes_floats = name in ("mul", "convert_element_type") and _is(node, dtype)
            return new.node_copy(node, copies.__getitem__) if takes_floats else None
        if name in _MOVES and all(_is(own, torch.bool) for own in node.all_input_nodes):
            return new.node_copy(node, copies.__getitem__)
        if name in _BOTH and all(masks):
            return call(node, aten.mul.Tensor, *given)
        if name in _EITHER and all(masks):
            total, both = (call(node, own, *given) for own in (aten.add.Tensor, aten.mul.Tensor))
            return call(node, aten.sub.Tensor, total, both)
        if name in _NOT and all(masks):
            return call(node, aten.add.Tensor, call(node, aten.neg.default, *given), 1)
        if node.target is aten.any.dim and masks[0]:
            count = call(node, aten.sum.dim_IntList, given[0], [given[1]], *given[2:])
            return call(node, aten.sign.default, count)
        return None

    for node in graph.nodes:
        if not (own := hasattr(node.target, "overloadpacket") and on_floats(node)):
            own = new.node_copy(node, as_before)
            if _is(node, torch.bool):
                own = call(node, torch.ops.prims.convert_element_type.default, own, dtype)
        copies[node] = own
    return new


def _is(node: Node, dtype: torch.dtype) -> bool:
    return getattr(node.meta.get("val"), "dtype", None) == dtype
