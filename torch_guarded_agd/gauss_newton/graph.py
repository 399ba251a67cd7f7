"""Finding, in an autograd graph, the places where each parameter is used.

After `autograd.grad(..., create_graph=True)`, a weight's uses in derivatives are nodes like any
other. This relies on the names of torch's nodes and on what they save. `reading` checks the result,
so a change in torch can cost time, but cannot give a wrong Jacobian.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.internals import leaf_of, made_by, saved_by

Node = Any
Edge = tuple[Node, int]
"""A node, and which of its outputs is meant."""

Saved = Callable[[str], Any]

PRODUCTS = {
    "Mm": ("self", "mat2"),
    "Mv": ("self", "vec"),
    "Addmm": (None, "mat1", "mat2"),
    "Addmv": (None, "mat", "vec"),
}
"""What each kind of product calls its operands. None is a bias."""

_FUSED = {"Linear": (1, "input"), "LinearBackward": (2, "grad_output")}
"""On MPS, `nn.Linear` and its derivative are one node each: the weight's position there, and the
operand that it multiplies."""

_CONVOLUTION = ("input", "weight", "stride", "padding", "dilation", "transposed", "groups")
"""What a convolution's node keeps."""

SAME_ORDER = {"View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze"}
"""These change a tensor's shape, and not the order of its entries."""

COPIES = {"ToCopy", "Clone", "Alias"}

GATHERS = {"Index", "IndexSelect", "Gather", "Embedding", "Take"}
"""These pick entries by a tensor of indices."""

_PICKS = {*GATHERS, "Select", "Slice", "Unbind"}

_MIXES = re.compile("mm$|mv$|conv|linear|rnn|lstm|gru|attention", re.IGNORECASE)
"""Finds the names of the nodes that multiply by a matrix."""


class Use(NamedTuple):
    """A node through which a parameter's gradient is Σ δaᵀ, or Σ aδᵀ if it is `transposed`.

    Attributes:
        inputs: Gives a, with a row for each term of that sum. None stands for 1, as for a bias.
        rows: Gives δ in the same layout, from the gradient of the node's output.
    """

    node: Node
    inputs: Callable[[], Tensor] | None
    rows: Callable[[Tensor], Tensor]
    transposed: bool = False


@dataclass
class Graph:
    """The nodes behind some tensors.

    Attributes:
        nodes: Without those that only pass a parameter on.
        uses: By the parameter's index.
        unknown: For a parameter that has a use of another kind, the name of that node.
        gathered: The parameters of which some node picks rows or entries.
    """

    nodes: list[Node] = field(default_factory=list)
    uses: dict[int, list[Use]] = field(default_factory=dict)
    unknown: dict[int, str] = field(default_factory=dict)
    gathered: set[int] = field(default_factory=set)

    @classmethod
    def behind(
        cls, outputs: Sequence[Tensor], params: Sequence[Tensor], ends: Mapping[Edge, int] = {}
    ) -> Graph:
        """Walk from `outputs` to `params`. Those that are no leaves have their edges in `ends`."""
        graph, index_of = cls(), {id(param): index for index, param in enumerate(params)}
        edges: list[tuple[Node, int, Edge]]
        edges = [(None, 0, torch.autograd.graph.get_gradient_edge(o)[:2]) for o in outputs]
        seen: set[Node] = set()
        while edges:
            user, position, edge = edges.pop()
            node, (start, transposed) = edge[0], origin(edge)
            if (index := index_of.get(id(leaf_of(start[0])), ends.get(start))) is not None:
                use = user and _use(user, position, params[index], transposed)
                if use:
                    graph.uses.setdefault(index, []).append(use)
                else:
                    graph.unknown.setdefault(index, kind(user) if user else "the residuals")
                    graph.gathered |= {index} if kind(user) in _PICKS else set()
            elif node not in seen:
                seen.add(node)
                graph.nodes.append(node)
                edges += [(node, i, e) for i, e in enumerate(node.next_functions) if e[0]]
        return graph

    def has_layers(self, params: Sequence[Tensor]) -> bool:
        """Whether at least two matrices may be the weights of products, and not tables of values.

        A custom function or a fused layer may hide its products.
        """
        matrices = [i for i in self.reached if params[i].dim() > 1 and i not in self.gathered]
        has_products = any(map(is_product, self.nodes))
        return len(matrices) > 1 and (has_products or self.has_custom_function)

    @property
    def has_custom_function(self) -> bool:
        """torch's own nodes have a right second derivative, or raise. A user's may do neither."""
        return any(map(is_custom, self.nodes))

    @property
    def eps(self) -> float:
        """The rounding of the coarsest node. A float64 scalar times float32 data is float32."""
        dtypes = {own.dtype for node in self.nodes if (own := made_by(node, 0)) is not None}
        return max((torch.finfo(dtype).eps for dtype in dtypes), default=0.0)

    @property
    def uses_cudnn(self) -> bool:
        """Whether a GPU would give some of these nodes to cuDNN."""
        return any("Conv" in name or "Rnn" in name for name in map(kind, self.nodes))

    @property
    def reached(self) -> list[int]:
        """The parameters that are used at all."""
        return sorted({*self.uses, *self.unknown})


def kind(node: Node) -> str:
    """Such as "Addmm" for AddmmBackward0."""
    name = type(node).__name__
    return name.rpartition("Backward")[0] or name


def is_custom(node: Node) -> bool:
    """Whether its backward is the user's own."""
    return isinstance(node, torch.autograd.function.FunctionCtx)


def is_product(node: Node) -> bool:
    """Whether it multiplies by a matrix."""
    return bool(_MIXES.search(kind(node)))


def origin(edge: Edge) -> tuple[Edge, bool]:
    """Where the tensor that `edge` only passes on was made, and whether it is transposed."""
    transposed = False
    while (name := kind(edge[0])) in SAME_ORDER or name in COPIES or name in ("T", "Permute"):
        transposed ^= name in ("T", "Permute")
        edge = edge[0].next_functions[0]
    return edge, transposed


def _use(node: Node, position: int, param: Tensor, transposed: bool) -> Use | None:
    name, size = kind(node), param.numel()
    if param.is_complex() or not size:
        return None
    if name in _FUSED:
        return _fused_use(node, position, transposed)
    operands = PRODUCTS.get(name, (None, None) if name == "Add" else ())
    saved = saved_by(node, _CONVOLUTION if name == "Convolution" else operands)
    if saved and name == "Convolution" and not saved("transposed") and saved("groups") == 1:
        inputs = {1: lambda: _patches(saved), 2: None}
        return Use(node, inputs[position], _channels_last) if position else None
    if not (saved and operands):
        return None
    if operands[position] is None:
        return Use(node, None, lambda delta: delta.reshape(-1, size))
    if position == len(operands) - 1:  # As in `nn.Linear`: the other operand has a row a point.
        return Use(node, lambda: _matrix(saved, operands[-2]), _as_matrix, not transposed)
    return Use(node, lambda: _matrix(saved, operands[-1]).T, lambda d: _as_matrix(d).T, transposed)


def _fused_use(node: Node, position: int, transposed: bool) -> Use | None:
    weight, operand = _FUSED[kind(node)]
    if (kind(node), position) == ("Linear", 2):
        return Use(node, None, _by_rows)
    if position != weight or not (saved := saved_by(node, [operand])):
        return None
    is_derivative = kind(node) != "Linear"
    return Use(
        node, lambda: _by_rows(saved(operand).detach()), _by_rows, transposed ^ is_derivative
    )


def _by_rows(tensor: Tensor) -> Tensor:
    return tensor.reshape(-1, tensor.shape[-1])


def _as_matrix(tensor: Tensor) -> Tensor:
    return tensor if tensor.dim() == 2 else tensor[:, None]


def _matrix(saved: Saved, operand: str | None) -> Tensor:
    return _as_matrix(saved(str(operand)).detach())


def _channels_last(images: Tensor) -> Tensor:
    return images.movedim(1, -1).flatten(0, -2)


def _patches(saved: Saved) -> Tensor:
    """A convolution is a product with these: a row for each sample and position."""
    kernel, images = saved("weight").shape[2:], saved("input").detach()
    padding = [side for side in reversed(saved("padding")) for _ in range(2)]
    images = torch.nn.functional.pad(images, padding)
    for axis, (width, stride, gap) in enumerate(
        zip(kernel, saved("stride"), saved("dilation"), strict=True), start=2
    ):
        images = images.unfold(axis, (width - 1) * gap + 1, stride)[..., ::gap]
    return images.movedim(1, 1 + len(kernel)).flatten(0, len(kernel)).flatten(1)
