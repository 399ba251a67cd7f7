"""One call of the user's function at the fitted point, and the passes through its graph."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ..core.evaluation.outsiders import nodes_behind, outsiders, sources
from ..core.evaluation.rounding import EPS32
from ..core.internals import entries_of, leaf_of, made_by
from ..gauss_newton.graph import is_custom, kind
from ..gauss_newton.workspace import Workspace


class Call:
    """Vectors are real and float64, with a row for each problem. A single fit has one row.

    Attributes:
        values: The loss and then the constraints, with their graph.
        equalities: A mask of the constraints.
        is_reached: Whether the values depend on the `leaves`.
        is_custom: Whether a custom function lies between the `leaves` and the values.
        is_cut: Whether the backward of such a function has left no graph.
        batch: How many passes may run together.
    """

    def __init__(
        self, leaves: Sequence[Tensor], values: Tensor, equalities: Tensor, workspace: Workspace
    ) -> None:
        refuse_tangent(values)
        self.leaves, self.workspace, self.rows = [*leaves], workspace, len(values)
        self.values, self.equalities = workspace.take(values), equalities.to(workspace.device)
        self.x = self.flat(self.leaves, self.leaves).detach().clone()
        self._nodes = _nodes_between(values, leaves)
        made = [own.dtype for node in self._nodes if (own := made_by(node, 0)) is not None]
        inner = min(max((torch.finfo(dtype).eps for dtype in made), default=0.0), EPS32)
        self.eps = max(inner, *(torch.finfo(leaf.dtype).eps for leaf in leaves))
        self.is_reached = bool(self._nodes)
        self.is_custom, self.is_cut = any(map(is_custom, self._nodes)), False
        entries = sum(map(entries_of, self._nodes)) + self.x.numel()
        self.batch = max(int(workspace.prices.batch_bytes / 8 / entries), 1)

    @property
    def has_inputs(self) -> bool:
        """Whether any other tensor could get a gradient."""
        return bool(outsiders(self.values, self.leaves))

    def gradient(self, multipliers: Tensor) -> Tensor:
        """The Lagrangian's gradient, with its graph."""

        def watch(results: Any, _: Any) -> None:
            for own in (own for own in results if own is not None):
                self.is_cut |= not own.requires_grad or kind(own.grad_fn) == "Error"

        # With seeds that require grad, whatever a differentiable backward returns does so too.
        seeds = self._seeds(multipliers).requires_grad_(self.is_custom)
        with ExitStack() as hooks, torch.enable_grad():
            for node in filter(is_custom, self._nodes):
                hooks.enter_context(node.register_hook(watch))
            return self.pull(self.values, seeds, create_graph=True)

    def slopes(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """The point, and the Lagrangian's gradient with no graph. A `Caller` returns this."""
        return self.x, self.pull(self.values, self._seeds(multipliers))

    def pull(
        self, output: Tensor, seeds: Tensor, inputs: Sequence[Tensor] = (), **options: bool
    ) -> Tensor:
        """One backward pass, by default to the `leaves`. Batched seeds give batched results."""
        inputs, found = inputs or self.leaves, [None] * len(inputs or self.leaves)
        if output.requires_grad:
            seeds = seeds.to(output.device)
            found = torch.autograd.grad(output, inputs, seeds, True, allow_unused=True, **options)  # type: ignore[assignment]
        return self.flat(found, inputs, seeds.shape[:-1])

    def matrix(self, output: Tensor, inputs: Sequence[Tensor] = ()) -> Tensor:
        """For each row, the Jacobian of `output`, at a pass for each of its entries."""
        places, pieces = torch.arange(output.shape[1], device="cpu").to(output.device), []
        for some in places.split(self.batch):
            seeds = (some[:, None, None] == places).to(output).expand(-1, self.rows, -1)
            pieces += self._passes(output, seeds, inputs)
        return torch.cat(pieces).transpose(0, 1)

    def constraint_jacobian(self) -> Tensor:
        """It takes a pass for each constraint, or for each unknown if those are fewer."""
        with torch.enable_grad():
            c = self.values[:, 1:]
            if not c.shape[1]:
                return self.x.new_zeros(self.rows, 0, self.x.shape[1])
            if c.shape[1] <= self.x.shape[1] or self.is_custom:
                return self.matrix(c)
            seeds = torch.zeros_like(c).requires_grad_()
            pulled = self.pull(c, seeds, create_graph=True)
        return self.matrix(pulled, [seeds]).mT

    def flat(
        self, tensors: Sequence[Tensor | None], like: Sequence[Tensor], axes: Sequence[int] = ()
    ) -> Tensor:
        """One vector for each row, or for each place on the leading `axes`. None stands for 0."""
        axes, parts = axes or [self.rows], []
        for tensor, model in zip(tensors, like, strict=True):
            size = model.numel() * (1 + model.is_complex()) // self.rows
            if tensor is None:
                parts.append(self.workspace.empty(*axes, size).zero_())
                continue
            own = tensor.to_dense()
            own = torch.stack([own.real, own.imag], -1) if own.is_complex() else own
            parts.append(self.workspace.take(own).reshape(*axes, size))
        return torch.cat(parts, -1) if parts[1:] else parts[0]

    def _seeds(self, multipliers: Tensor) -> Tensor:
        """1 and −λ, which make the Lagrangian out of the `values`."""
        return torch.cat([torch.ones_like(self.x[:, :1]), -multipliers.to(self.x.device)], 1)

    def _passes(self, output: Tensor, seeds: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
        if len(seeds) > 1 and not self.is_custom:
            try:
                return [self.pull(output, seeds, inputs, is_grads_batched=True)]
            except RuntimeError:  # Some operation cannot be batched.
                pass
        return [self.pull(output, own, inputs)[None] for own in seeds]


Caller = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From a point and multipliers to that point as it is rounded, and the Lagrangian's gradient."""


def refuse_tangent(tensor: Tensor) -> None:
    """Forward mode would lose it in silence."""
    if unpack_dual(tensor).tangent is not None:
        raise NotImplementedError("Forward mode does not go through a solve. Use a backward pass.")


def _nodes_between(output: Tensor, leaves: Sequence[Tensor]) -> list[Any]:
    """The nodes on the paths from `leaves` to `output`.

    The whole graph can be far larger, since it includes whatever made the other tensors.
    """
    nodes, users, own = nodes_behind(output), defaultdict(list), set(map(id, leaves))
    for node in nodes:
        for _, source in sources(node):
            users[source].append(node)
    found = [node for node in nodes if id(leaf_of(node)) in own]
    for node in found:
        found += users.pop(node, ())
    return [*dict.fromkeys(found)]
