"""Rewriting a graph so that its rows are the last axis in memory.

A CPU's vectors are filled along the last axis, and a row's few unknowns would leave them mostly
empty. Each operation is done on permuted tensors, and its result is permuted back. Those
permutations cost nothing, and the result is the same whichever axis is taken for the rows.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch.fx import Graph, Node, map_arg

from .tracer import name_of

aten = torch.ops.aten

_PRODUCTS = (aten.mm.default, aten.addmm.default)
_ENTRYWISE = ("convert_element_type", "copy", "clone")
_REDUCTIONS = ("sum", "amax", "amin", "any", "mean")
_RESHAPES = (aten.view.default, aten._unsafe_view.default, aten.reshape.default)

_JOINS = {"cat": 1, "slice_scatter": 2}
"""For each, the position of its axis among the arguments."""


def with_rows_last(graph: Graph, rows: int | None) -> Graph:
    """For a graph of pure operations whose nodes know their shapes.

    The rows are any axis of this length. None looks for a network's data, and 0 changes nothing.
    """
    rows = _data_of_layers(graph) if rows is None else rows
    if not rows or any(map(_needs_its_layout, graph.nodes)):
        return graph
    new, copies = Graph(), dict[Node, Node]()
    for node in graph.nodes:
        is_plain = hasattr(node.target, "overloadpacket") and rows in _shape(node)[:-1]
        turned = _turned(new, copies, node, rows) if is_plain else None
        copies[node] = turned or new.node_copy(node, copies.__getitem__)
        if copies[node].target in _RESHAPES:  # The new layout may not allow a view.
            copies[node].target = aten.reshape.default
    return new


def _needs_its_layout(node: Node) -> bool:
    """Complex numbers are views of pairs of reals, and `as_strided` reads memory as it lies."""
    dtype = getattr(node.meta.get("val"), "dtype", torch.bool)
    return dtype.is_complex or "as_strided" in str(node.target)


def _data_of_layers(graph: Graph) -> int:
    """The height of the tall matrix products. Tanh networks then run 10 to 50% faster."""
    if any(len(_shape(node)) > 3 or node.target is aten.bmm.default for node in graph.nodes):
        return 0  # Convolutions and attention need their own layouts.
    products = [_shape(own) for own in graph.nodes if own.target in _PRODUCTS]
    rows, columns = max(products, key=math.prod, default=(0, 0))
    return rows if rows > columns else 0


def _turned(graph: Graph, copies: dict[Node, Node], node: Node, rows: int) -> Node | None:
    """What computes `node` with its rows last. None if it is of no kind that is known here."""
    operation: Any = node.target
    name, shape, args = name_of(operation), _shape(node), list[Any](node.args)
    axis = shape.index(rows)
    source = _shape(args[0]) if args and isinstance(args[0], Node) else shape
    order = _order(len(shape), axis)

    if operation in _PRODUCTS and not node.kwargs:  # AB is the transpose of BᵀAᵀ.
        args[-2:], given = args[:-3:-1], order
    elif operation in _RESHAPES and rows in source:
        own = source.index(rows)
        if math.prod(source[:own]) != math.prod(shape[:axis]):
            return None
        operation, given = aten.reshape.default, _order(len(source), own)
        args[1] = [shape[i] for i in order]
    elif name in _REDUCTIONS and args[1:] and args[1] not in (None, []):
        is_list = isinstance(args[1], (list, tuple))
        summed = [i % len(source) for i in (args[1] if is_list else [args[1]])]
        kept = [i for i in range(len(source)) if i not in summed or len(source) == len(shape)]
        given = _order(len(source), kept[axis])
        args[1] = [*map(given.index, summed)] if is_list else given.index(summed[0])
    elif name in _JOINS and args[_JOINS[name] :]:
        args[_JOINS[name]], given = order.index(args[_JOINS[name]] % len(shape)), order
    elif name in _ENTRYWISE or torch.Tag.pointwise in operation.tags:
        given = order
    else:
        return None

    def permuted(operand: Node) -> Node:
        own, axes = copies[operand], len(_shape(operand))
        for _ in range(len(given) - axes if axes else 0):
            own = graph.call_function(aten.unsqueeze.default, (own, 0))
        return graph.call_function(aten.permute.default, (own, given)) if axes else own

    kwargs = {key: own for key, own in node.kwargs.items() if key != "memory_format"}
    result = graph.call_function(operation, *map_arg((tuple(args), kwargs), permuted))
    back = [order.index(i) for i in range(len(shape))]
    return graph.call_function(aten.permute.default, (result, back))


def _order(axes: int, last: int) -> list[int]:
    return [*(i for i in range(axes) if i != last), last]


def _shape(node: Node) -> tuple[int, ...]:
    return tuple(getattr(node.meta.get("val"), "shape", ()))
