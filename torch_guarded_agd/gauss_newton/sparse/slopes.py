"""Products with the Jacobian of one tensor, by passes through its graph."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ...core.evaluation.precision import exact_convolutions
from ...core.evaluation.strong_zeros import StrongZeros
from ...core.internals import leaf_of, made_by
from ...core.vectors.flat import FlatView
from ..graph import Edge
from ..residuals import as_real, real_size
from ..workspace import Workspace


class Value(NamedTuple):
    """A tensor of the graph, and one `like` it. A complex entry counts as two real ones."""

    edge: Edge
    like: Tensor

    @classmethod
    def of(cls, tensor: Tensor) -> Value:
        """For a tensor that requires grad."""
        with torch.enable_grad():
            return cls(get_gradient_edge(tensor)[:2], tensor)

    @classmethod
    def at(cls, edge: Edge) -> Value:
        """For a tensor inside the graph, which may have been freed."""
        like = made_by(*edge) if (leaf := leaf_of(edge[0])) is None else leaf
        if like is None:
            raise RuntimeError("torch does not tell the shapes inside a graph")
        return cls(edge, like)

    @property
    def size(self) -> int:
        """How many real entries it has."""
        return real_size(self.like)


class Slopes:
    """Passes through one call's graph. Seeds and results are flat and real.

    Attributes:
        params: The parameters, as values of the graph.
        batch: How many `rows` are taken together.
    """

    def __init__(
        self, flat: FlatView, workspace: Workspace, zeros: StrongZeros | None, batch: int = 1
    ) -> None:
        self.flat, self.workspace, self.batch = flat, workspace, batch
        self.params = [*map(Value.of, flat.params)]
        self._mode = zeros.passes if zeros else nullcontext

    def pull(self, outputs: Sequence[Value], seeds: Tensor, inputs: Sequence[Value]) -> Tensor:
        """seedsᵀJ. The seeds may be a matrix. If they require grad, the result has a graph."""
        pieces, batch = seeds.split([output.size for output in outputs], -1), seeds.shape[:-1]
        shaped = [*map(self._shaped, pieces, outputs)]
        edges = [[GradientEdge(*value.edge) for value in side] for side in (outputs, inputs)]
        options = {"create_graph": seeds.requires_grad, "is_grads_batched": bool(batch)}
        grads = self._grad(edges[0], edges[1], shaped, **options)
        parts = []
        for grad, value in zip(grads, inputs, strict=True):
            part = seeds.new_zeros(*batch, value.size) if grad is None else as_real(grad.to_dense())
            parts.append(part.to(seeds.device).to(seeds.dtype).reshape(*batch, -1))
        return torch.cat(parts, -1)

    def rows(self, output: Value, numbers: Tensor, inputs: Sequence[Value]) -> Iterator[Tensor]:
        """Those rows of J, some at a time and joined."""
        places = torch.arange(output.size, device=self.workspace.device)
        for some in numbers.to(places.device).split(self.batch) if len(numbers) else ():
            seeds = (some[:, None] == places).double()
            try:
                yield self.pull([output], seeds.squeeze(0), inputs).flatten()
            except RuntimeError:  # Some operation cannot be batched.
                yield from (self.pull([output], own, inputs) for own in seeds)

    def pusher(
        self, outputs: Sequence[Value], inputs: Sequence[Value]
    ) -> Callable[[Tensor], Tensor]:
        """v ↦ Jv. uᵀJ is linear in u, so that is its derivative by u along v.

        It raises a RuntimeError if some operation has no second derivative.
        """
        u = self.zeros(sum(output.size for output in outputs)).requires_grad_()
        with torch.enable_grad():
            pulled = self.pull(outputs, u, inputs)

        def push(v: Tensor) -> Tensor:
            (grad,) = self._grad(pulled, u, v.to(pulled)) if pulled.requires_grad else [None]
            return torch.zeros_like(u) if grad is None else grad

        return push

    def zeros(self, size: int) -> Tensor:
        """A vector for seeds."""
        return self.workspace.empty(size).zero_()

    def _shaped(self, seeds: Tensor, output: Value) -> Tensor:
        like = output.like
        device = self.flat.device if like.is_meta else like.device
        own = seeds.to(like.dtype.to_real()).to(device)
        own = torch.complex(own[..., 0::2], own[..., 1::2]) if like.is_complex() else own
        return own.reshape((*seeds.shape[:-1], *like.shape))

    def _grad(self, outputs: Any, inputs: Any, seeds: Any, **options: Any) -> Sequence[Any]:
        exact = nullcontext if self.flat.device.type == "cpu" else exact_convolutions
        with self._mode(), exact():
            return torch.autograd.grad(outputs, inputs, seeds, True, allow_unused=True, **options)
