"""Finding the weights that are computed from parameters: by `weight_norm`, as eˢ·V, or as slices.

Such a weight is read from the graph like a parameter. The chain rule then carries each row of its
Jacobian through the few nodes that made it. A wrong guess here fails the check of the reading.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..core.evaluation.outsiders import sources
from ..core.internals import leaf_of, made_by
from .graph import PRODUCTS, Edge, Graph, Node, is_product, kind, origin

_FEW = 100
"""Up to this many entries, a pass for each costs less than the chain rule for each residual."""

_BIASES = {"Addmm": 0, "Addmv": 0, "Convolution": 2}
"""The position of the bias among these nodes' operands."""


class Computed(NamedTuple):
    """A weight, with a tensor `like` it that has no data, and the indices of its `params`."""

    edge: Edge
    like: Tensor
    params: frozenset[int]
    is_bias: bool


def computed_weights(graph: Graph, params: Sequence[Tensor]) -> list[Computed]:
    """The weights and biases that come from `params` alone, with no matrix product on the way."""
    if sum(params[i].numel() for i in graph.unknown) <= _FEW:
        return []
    index_of = {id(param): index for index, param in enumerate(params)}
    found: dict[Edge, Computed] = {}

    def is_weight(node: Node, position: int, is_bias: bool = False) -> bool:
        if node.next_functions[position][0] is None:
            return False
        edge, _ = origin(node.next_functions[position])
        if id(leaf_of(edge[0])) in index_of or edge in found:
            return True
        own, like = _params_behind(edge[0], index_of), made_by(*edge)
        # What has more entries than its parameters is data, such as a design matrix.
        if own and like is not None and like.numel() <= sum(params[i].numel() for i in own):
            found[edge] = Computed(edge, like, own, is_bias)
        return edge in found

    for node in graph.nodes:
        if kind(node) in PRODUCTS:
            last = len(node.next_functions) - 1
            if not is_weight(node, last):
                is_weight(node, last - 1)
        elif kind(node) == "Convolution":
            is_weight(node, 1)
    for node in graph.nodes if found else ():
        for position in _biases(node):
            is_weight(node, position, is_bias=True)
    return [*found.values()]


def _biases(node: Node) -> list[int]:
    """The positions at which `node` adds something to a matrix product."""
    if kind(node) == "Add":
        return [1 - i for i, source in sources(node) if is_product(origin((source, 0))[0][0])]
    return [_BIASES[kind(node)]] if kind(node) in _BIASES else []


def _params_behind(start: Node, index_of: dict[int, int]) -> frozenset[int]:
    """Empty if a matrix product or some other leaf is behind it too."""
    nodes, seen, own = [start], {start}, set()
    for node in nodes:
        leaf = leaf_of(node)
        if is_product(node) or (leaf is not None and id(leaf) not in index_of):
            return frozenset()
        if leaf is not None:
            own.add(index_of[id(leaf)])
        nodes += (new := [s for _, s in sources(node) if s not in seen])
        seen.update(new)
    return frozenset(own)
