"""Cutting a graph where the picking of entries ends, and the arithmetic begins.

In `f(points[index])` the cut is at `points[index]`. Each entry there is a copy of one entry of a
*base*, here `points`. A base is a parameter, or a computed tensor that an index picks from. This
goes by the names of torch's nodes. A wrong guess fails the check of the Jacobian.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from ...core.internals import leaf_of
from ..graph import COPIES, GATHERS, SAME_ORDER, Edge, Node, kind
from .slopes import Value

_MOVES = {
    *(*SAME_ORDER, *COPIES, "T", "Transpose", "Permute", "ViewAsReal", "ViewAsComplex"),
    *("Select", "Slice", "Unbind", "Split", "SplitWithSizes", "Diagonal", "Unfold", "AsStrided"),
    *("Cat", "Stack", "Expand", "Repeat", "Roll", "Flip", "ConstantPadNd"),
}
"""Each entry of their outputs is an entry of an input, or a constant."""


class Cut(NamedTuple):
    """Every path from an output to a parameter crosses one of the `values`.

    Attributes:
        bases: Those behind each value.
        behind: For the output, each value and each base, the indices of its parameters.
    """

    values: list[Value]
    bases: list[frozenset[Edge]]
    computed: list[Value]
    behind: dict[Edge, frozenset[int]]

    @classmethod
    def of(cls, output: Value, params: Sequence[Value]) -> Cut:
        """The graph behind `output`, as far as the first bases."""
        index_of = {param.edge[0]: i for i, param in enumerate(params)}
        reach: dict[Node, frozenset[int]] = {}
        picks: dict[Node, frozenset[Edge]] = {}  # The bases of the nodes that only pick entries.
        computed: dict[Edge, None] = {}
        for node in _inputs_first(output.edge[0]):
            edges = [edge for edge in node.next_functions if reach.get(edge[0])]
            reach[node] = frozenset().union(*(reach[source] for source, _ in edges))
            if node in index_of:
                reach[node], picks[node] = frozenset([index_of[node]]), frozenset([(node, 0)])
            elif kind(node) in GATHERS or (
                kind(node) in _MOVES and all(source in picks for source, _ in edges)
            ):
                picks[node] = frozenset().union(*(picks.get(e[0], {e}) for e in edges))
                computed |= dict.fromkeys(edge for edge in edges if edge[0] not in picks)

        cut: dict[Edge, None] = {}
        edges, seen = [output.edge], set()
        for edge in edges:
            if not reach[node := edge[0]] or node in seen:
                continue
            if node in picks:
                cut[edge] = None
            else:
                seen.add(node)
                edges += [own for own in node.next_functions if own[0] is not None]
        bases = [picks[node] for node, _ in cut]
        used = [edge for edge in computed if any(edge in own for own in bases)]
        behind = {edge: reach[edge[0]] for edge in (output.edge, *cut, *used)}
        return cls([*map(Value.at, cut)], bases, [*map(Value.at, used)], behind)

    @contextmanager
    def closed(self) -> Iterator[None]:
        """Backward passes end at the cut. One value there may be picked from another."""
        with ExitStack() as hooks:
            for node in {value.edge[0] for value in self.values}:
                if leaf_of(node) is None:
                    hooks.enter_context(node.register_prehook(lambda grads: (None,) * len(grads)))
            yield


def _inputs_first(root: Node) -> Iterator[Node]:
    waiting, seen = [(root, False)], set()
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            waiting += [(node, True), *((s, False) for s, _ in node.next_functions if s)]
