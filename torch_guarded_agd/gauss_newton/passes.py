"""Backward passes through a call's graph: one at a time, or in batches for a whole Jacobian."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..core.evaluation.precision import exact_convolutions
from ..core.evaluation.strong_zeros import StrongZeros
from ..core.report import warn
from ..core.vectors.flat import FlatView
from .computed import computed_weights
from .graph import Graph, Node, kind
from .grouping import ResidualGroup
from .residuals import Residuals, as_real, real_size
from .workspace import Workspace

_SLOW = 20
"""Passes by rows get a warning if there are over 20 for each column, and over 20² in all."""


class GraphPasses:
    """The graph of `outputs`, which are seen as one vector. Making this takes one pass.

    Attributes:
        computed: By their indices among the `weights`.
        weights: The parameters, and then a stand-in for each computed weight.
        w: A random vector, which the Jacobian J is checked with.
        truth: wᵀJ, for each weight.
        entries: How many numbers the graph's nodes make.
        work: The operations of a closure call that grow with the data.
    """

    def __init__(
        self,
        outputs: Sequence[Tensor],
        params: Sequence[Tensor],
        workspace: Workspace,
        strong_zeros: StrongZeros | None = None,
    ) -> None:
        self._mode = strong_zeros.passes if strong_zeros else nullcontext
        self.outputs, self.params, self.workspace = outputs, params, workspace
        self.sizes = [output.numel() for output in outputs]
        self._live = [i for i, output in enumerate(outputs) if output.requires_grad]
        self.graph = Graph.behind(live := [outputs[i] for i in self._live], params)
        if any(kind(node) == "CheckpointFunction" for node in self.graph.nodes):
            raise ValueError(
                "A Jacobian cannot be taken through reentrant checkpointing, which hides its part "
                "of the graph. Pass use_reentrant=False to torch.utils.checkpoint."
            )
        self.computed = dict(enumerate(computed_weights(self.graph, params), len(params)))
        self.weights = [*params, *(own.like for own in self.computed.values())]
        if ends := {own.edge: i for i, own in self.computed.items()}:
            self.graph = replace(Graph.behind(live, self.weights, ends), nodes=self.graph.nodes)
        self.w, self.entries, self.work = self.random(sum(self.sizes)), 0, 0.0
        prices = workspace.prices
        self._exact = exact_convolutions if self.graph.uses_cudnn else nullcontext
        products = {
            use.node: self.weights[i]
            for i, uses in self.graph.uses.items()
            for use in uses
            if use.inputs
        }

        def count(node: Any, grads: Sequence[Tensor | None]) -> None:
            entries = sum(grad.numel() for grad in grads if grad is not None)
            self.entries, self.work = self.entries + entries, self.work + prices.entry * entries
            if node in products and entries and (first := grads[0]) is not None:
                width = first.shape[1] if kind(node) == "Convolution" else min(first.shape)
                self.work += prices.product * entries / width * products[node].numel()

        with ExitStack() as hooks:
            for node in self.graph.nodes:
                hooks.enter_context(node.register_prehook(lambda g, node=node: count(node, g)))
            self.truth = self.backward(self.w, range(len(self.weights)))

    @classmethod
    def of(cls, residuals: Residuals, flat: FlatView, workspace: Workspace) -> GraphPasses:
        """For one call's residuals, and all parameters."""
        return cls(residuals.parts, flat.params, workspace, residuals.strong_zeros)

    @property
    def overhead(self) -> float:
        """The operations of a closure call that do not grow with the data."""
        return self.workspace.prices.node * len(self.graph.nodes)

    @property
    def batch(self) -> int:
        """How many passes run together."""
        room = min(self.workspace.prices.batch_bytes, self.workspace.budget / 8)
        return max(int(room / max(self.entries, 1) / self.w.element_size()), 1)

    @property
    def tolerance(self) -> float:
        """The relative error that a Jacobian may show in a check."""
        tensors = (*self.outputs, *self.params)
        return max(torch.finfo(tensor.dtype).eps for tensor in tensors) ** 0.5

    def among_all(self, group: ResidualGroup, seeds: Tensor) -> Tensor:
        """Seeds for all residuals, from those of one group. The others get 0."""
        places = group.entries.to(self.w.device) + sum(self.sizes[: group.part])
        return torch.zeros_like(self.w).index_copy_(0, places, _cast(seeds, self.w))

    def deltas(self, group: ResidualGroup, seeds: Tensor, nodes: list[Node]) -> dict[Node, Tensor]:
        """δ at those of the `nodes` that a pass from one group reaches."""
        output = self.outputs[group.part]
        if not (nodes and output.requires_grad):
            return {}
        whole, places = output.new_zeros(output.numel()), group.entries.to(output.device)
        whole = whole.index_copy_(0, places, _cast(seeds, output)).view(output.shape)
        grads = self.grad(output, [GradientEdge(n, 0) for n in nodes], whole, allow_unused=True)
        return {node: g for node, g in zip(nodes, grads, strict=True) if g is not None}

    def by_rows(self, indices: Sequence[int]) -> Tensor:
        """The columns of J for these parameters, at one pass a residual. This always works."""
        return self.by_sums(indices, len(self.w), lambda units: units)

    def by_sums(
        self, indices: Sequence[int], count: int, spread: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Those columns of SJ, at a pass for each of the `count` rows of S. `spread` is v ↦ vS."""

        def rows(seeds: Tensor, batched: bool) -> Sequence[Tensor]:
            return self.backward(spread(seeds), indices, batched=batched)

        return self._stacked(rows, count, sum(real_size(self.params[i]) for i in indices))

    def by_columns(self, indices: Sequence[int]) -> Callable[[], Tensor] | None:
        """The same at one pass a column, to be run later; None if the graph does not allow it.

        uᵀJ is linear in u, so its derivative by u along v is Jv. A custom function that can be
        differentiated only once may be skipped without an error, so a graph with one is checked.
        """
        u = self.w.clone().requires_grad_()

        def columns(seeds: Tensor, batched: bool) -> Sequence[Tensor]:
            return self.grad(pulled, u, seeds.to(pulled), is_grads_batched=batched)

        try:
            with torch.enable_grad():
                grads = self.backward(u, indices, create_graph=True)
                pulled = torch.cat([as_real(grad).flatten().to(u) for grad in grads])
            # Each entry gets about the same share of wᵀJv, whatever its unit.
            v = (self.random(len(pulled)) / pulled).nan_to_num_(0.0, 0.0, 0.0)
            terms, truth = columns(v, False)[0] * self.w, (pulled * v).nansum()
        except RuntimeError:
            return None
        is_right = (terms.sum() - truth).abs() <= self.tolerance * terms.norm()
        if self.graph.has_custom_function and not is_right:
            return None
        return lambda: self._stacked(columns, len(pulled), len(u)).T

    def by_chain_rule(self, shares: Mapping[int, Tensor], indices: Sequence[int]) -> Tensor:
        """Some rows of J for these parameters, from the same rows for the computed weights."""
        params, weights = [self.params[i] for i in indices], [self.weights[i] for i in shares]
        edges, device = [GradientEdge(*self.computed[i].edge) for i in shares], params[0].device
        seeds = [
            share.to(like.dtype).to(device).view(-1, *like.shape)
            for share, like in zip(shares.values(), weights, strict=True)
        ]

        def pulled(own: Sequence[Tensor], batched: bool) -> Tensor:
            grads = self.grad(edges, params, own, allow_unused=True, is_grads_batched=batched)
            filled = self._filled(grads, indices, batch := own[0].shape[:batched])
            return torch.cat([as_real(grad).reshape(*batch, -1) for grad in filled], -1)

        try:
            rows = pulled(seeds, True)
        except RuntimeError:  # Some operation cannot be batched.
            rows = torch.stack([pulled(own, False) for own in zip(*seeds, strict=True)])
        return self.workspace.take(rows)

    def grad(self, outputs: Any, inputs: Any, seeds: Any, **options: Any) -> Sequence[Tensor]:
        """`torch.autograd.grad`, which keeps the graph."""
        with self._mode(), self._exact():
            return torch.autograd.grad(outputs, inputs, seeds, retain_graph=True, **options)

    def backward(
        self, seeds: Tensor, indices: Sequence[int], batched: bool = False, **options: bool
    ) -> Sequence[Tensor]:
        """seedsᵀJ, for each of these weights."""
        pieces, outputs = seeds.split(self.sizes, -1), [self.outputs[i] for i in self._live]
        shaped = [
            pieces[i].reshape((*seeds.shape[:-1], *output.shape)).to(output)
            for i, output in zip(self._live, outputs, strict=True)
        ]
        inputs = [
            GradientEdge(*self.computed[i].edge) if i in self.computed else self.params[i]
            for i in indices
        ]
        grads = self.grad(
            outputs, inputs, shaped, allow_unused=True, is_grads_batched=batched, **options
        )
        return self._filled(grads, indices, seeds.shape[:-1])

    def _filled(
        self, grads: Sequence[Tensor | None], indices: Sequence[int], batch: Sequence[int]
    ) -> list[Tensor]:
        """Dense gradients, with zeros for the weights that a pass has not reached."""

        def zeros(index: int) -> Tensor:
            like = self.weights[index]
            device = self.w.device if index in self.computed else like.device
            return like.new_zeros((*batch, *like.shape), device=device)

        return [
            zeros(i) if g is None else g.to_dense() for g, i in zip(grads, indices, strict=True)
        ]

    def _stacked(
        self, product: Callable[[Tensor, bool], Sequence[Tensor]], count: int, width: int
    ) -> Tensor:
        """A row for the product with each unit vector."""
        result, batch, start = self.workspace.empty(count, width), self.batch, 0
        while start < count:
            seeds = self.w.new_zeros(min(batch, count - start), count)
            seeds.diagonal(start).fill_(1)
            try:
                pieces = product(seeds, True) if batch > 1 else product(seeds[0], False)
            except RuntimeError:
                if batch == 1:
                    raise
                batch = 1  # Some operation cannot be batched.
                continue
            rows = [self.workspace.take(as_real(piece).reshape(len(seeds), -1)) for piece in pieces]
            torch.cat(rows, dim=1, out=result[start : start + len(seeds)])
            start += len(seeds)
        return result

    def random(self, size: int) -> Tensor:
        """Normal numbers to seed a pass with. They are the same each time."""
        wide = any(output.dtype == torch.float64 for output in self.outputs)
        values = torch.randn(
            size, generator=torch.Generator().manual_seed(0), device="cpu", dtype=torch.float32
        )
        return values.to(self.outputs[0].device, torch.float64 if wide else torch.float32)


def warn_if_slow(residuals: int, columns: int) -> None:
    """Warn if a Jacobian that has to be taken by rows needs far more passes than by columns."""
    if residuals > _SLOW * max(columns, _SLOW):
        warn(
            "Some operation has no second derivative, so a Jacobian takes a pass for each "
            f"of the {residuals:,} residuals, where {columns:,} would do. Its time grows as their "
            "square. Write the backward of any custom function in differentiable torch operations."
        )


def _cast(seeds: Tensor, like: Tensor) -> Tensor:
    """The dtype comes first, since the device may lack that of the seeds."""
    return seeds.flatten().to(like.dtype).to(like.device)
