"""The Jacobian of a small fit, with no reading of the graph and no quote.

uᵀJ is linear in u, so one batched pass through it gives J. With u the slope of the loss in the
residuals, uᵀJ is the gradient too. So a trial needs no backward pass beside that one.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.evaluation.returned import Traced
from ..core.internals import entries_of
from ..core.vectors.flat import FlatView
from .graph import Graph
from .linearisation import Tiled
from .residuals import Residuals
from .systems import Orthogonal, System
from .workspace import Workspace

PRICE = 3
"""What such a Jacobian costs, in closure calls. Launching kernels is nearly all of that."""


def is_small(residuals: Residuals, graph: Graph, columns: int, workspace: Workspace) -> bool:
    """Whether the passes for all columns cost no more than `PRICE`.

    The weight of a matrix product is read more quickly, and a custom function needs a check.
    """
    has_weights = any(use.inputs for own in graph.uses.values() for use in own)
    if has_weights or graph.has_custom_function or not _fits(residuals, columns, workspace):
        return False
    prices = workspace.prices
    growing = prices.entry * sum(map(entries_of, graph.nodes))
    return (columns - 2) * growing <= 2 * (prices.node * len(graph.nodes) + prices.own)


class Direct(Tiled):
    """All of J, with the weights of a robust loss. Its rows are in the residuals' own order."""

    def __init__(self, whole: Tensor, residuals: Residuals, workspace: Workspace) -> None:
        self.workspace, (self.rows, self.columns) = workspace, whole.shape
        self.weights, self._whole = residuals.weights(), whole.nan_to_num(0.0, 0.0, 0.0)
        if self.weights is not None:
            self.weights = workspace.take(self.weights)
            self._whole *= self.weights[:, None]
        self.residuals = self.arrange(residuals)

    @classmethod
    def of(cls, residuals: Traced | None, flat: FlatView, workspace: Workspace) -> Direct | None:
        """None if this way cannot be used. `Jacobian` then does the work."""
        columns = flat.dimension
        if not (isinstance(residuals, Residuals) and _fits(residuals, columns, workspace)):
            return None
        if residuals.pulled is None and not residuals.pull(flat.params):
            return None
        assert residuals.pulled
        pulled, seeds = residuals.pulled
        try:
            axes = pulled.new_ones(columns).diag()
            found = torch.autograd.grad(pulled, seeds, axes, True, is_grads_batched=True)
        except RuntimeError:
            return None
        pieces = [workspace.take(own).reshape(columns, -1) for own in found]
        return cls(torch.cat(pieces, 1).T, residuals, workspace)

    def system(self) -> System:
        """The system to solve steps with, as `Quote.system` gives one."""
        return Orthogonal(self)

    def times(self, vector: Tensor) -> Tensor:
        return self._whole @ vector

    def transposed_times(self, vector: Tensor) -> Tensor:
        return vector @ self._whole

    def _tile(self, rows: slice) -> Tensor:
        return self._whole[rows]


def _fits(residuals: Residuals, columns: int, workspace: Workspace) -> bool:
    """Whether J is one tall tile, on one rank."""
    rows = sum(residuals.sizes)
    if workspace.ranks.size > 1 or not columns < rows <= workspace.prices.tile / columns:
        return False
    return workspace.holds(rows * columns) and System.choose(rows, columns, workspace) is Orthogonal
