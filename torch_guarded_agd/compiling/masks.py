"""Rewriting a graph so that its masks are floats of 0 and 1.

On a CPU, Inductor stores and loads a mask one entry at a time, and converts it for each "and".
A step for rows has hundreds of masks, and would spend up to two thirds of its time on that.
"""

from __future__ import annotations

import math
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
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge", "isnan", "isinf")


def with_float_masks(graph: Graph, dtype: torch.dtype) -> Graph:
    """For a graph of pure operations on a CPU, whose nodes know their shapes and dtypes."""
    new, copies = Graph(), dict[Node, Node]()

    def call(like: Node, operation: Any, *args: Any) -> Node:
        node = new.call_function(operation, args)
        node.meta["val"] = like.meta["val"]
        return node

    def as_before(node: Node) -> Node:
        """A mask is made afresh for each use, so that it is never stored."""
        if not _is(node, torch.bool):
            return copies[node]
        return compared(node) if _compares(node) else call(node, aten.gt.Scalar, copies[node], 0)

    def compared(node: Node) -> Node:
        """Inductor tests for NaN and infinity one entry at a time, but compares whole vectors."""
        name, source = name_of(node.target), node.all_input_nodes[0]
        if name == "isnan":
            return call(node, aten.ne.Tensor, copies[source], copies[source])
        if name == "isinf":
            size = call(source, aten.abs.default, copies[source])
            return call(node, aten.eq.Scalar, size, math.inf)
        return new.node_copy(node, copies.__getitem__)

    def as_floats(like: Node, mask: Node) -> Node:
        """A conversion would be shorter, but the C++ compiler makes a call of each one."""
        options: dict[str, Any] = {"dtype": dtype, "device": torch.device("cpu")}
        values = (new.call_function(aten.full.default, ([], own), options) for own in (1.0, 0.0))
        return call(like, aten.where.self, mask, *values)

    def on_floats(node: Node) -> Node | None:
        name, given = name_of(node.target), map_arg(node.args, copies.__getitem__)
        masks = [isinstance(own, Node) and _is(own, torch.bool) for own in node.args]
        if _is_exact_count(node, dtype):
            count = call(node, aten.sum.dim_IntList, *given)
            return call(node, torch.ops.prims.convert_element_type.default, count, torch.int64)
        if not _is(node, torch.bool):
            takes_floats = name in ("mul", "convert_element_type") and _is(node, dtype)
            return new.node_copy(node, copies.__getitem__) if takes_floats else None
        if _compares(node):
            return as_floats(node, compared(node))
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
            own = as_floats(node, own) if _is(node, torch.bool) else own
        copies[node] = own
    new.eliminate_dead_code()
    return new


def _compares(node: Node) -> bool:
    """Whether it is a comparison of real floats."""
    if not (hasattr(node.target, "overloadpacket") and name_of(node.target) in _COMPARISONS):
        return False
    return all(own.meta["val"].is_floating_point() for own in node.all_input_nodes)


def _is_exact_count(node: Node, dtype: torch.dtype) -> bool:
    """Whether it sums a mask that has too few entries for `dtype` to round the sum."""
    if node.target is not aten.sum.dim_IntList or not _is(node, torch.int64):
        return False
    mask = node.all_input_nodes[0]
    return _is(mask, torch.bool) and mask.meta["val"].numel() < 1 / torch.finfo(dtype).eps


def _is(node: Node, dtype: torch.dtype) -> bool:
    return getattr(node.meta.get("val"), "dtype", None) == dtype
