"""The Jacobian of a small fit, with no reading of the graph and no new quote.

uᵀJ is linear in u, so one batched pass through it gives J. With u the slope of the loss in the
residuals, uᵀJ is the gradient too. So a trial needs no backward pass beside that one.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.evaluation.outsiders import nodes_behind
from ..core.evaluation.returned import Traced
from ..core.run import Run
from .graph import is_custom
from .linearisation import Tiled
from .residuals import Residuals
from .systems import Orthogonal, System
from .workspace import Workspace

CHEAP = 3
"""A Jacobian whose price is at most this costs its launches, and next to nothing for its size."""


def pull(residuals: Traced, params: Sequence[Tensor]) -> bool:
    """Set `residuals.pulled` and each `.grad`. False for a graph that needs more care."""
    if not isinstance(residuals, Residuals) or residuals.strong_zeros:
        return False
    parts = residuals.parts
    is_plain = all(own.requires_grad and own.dtype == parts[0].dtype for own in (*parts, *params))
    if not is_plain or any(map(is_custom, nodes_behind(residuals.loss))):
        return False
    each = zip(parts, residuals.squares, residuals.robust, strict=True)
    seeds = [(r + r) * cost.slopes(square) if cost.name else r + r for r, square, cost in each]
    try:
        with torch.enable_grad():
            grads = torch.autograd.grad(
                parts, params, [*map(Tensor.requires_grad_, seeds)], create_graph=True
            )
            residuals.pulled = torch.cat([grad.flatten() for grad in grads]), seeds
    except RuntimeError:
        return False
    for param, grad in zip(params, grads, strict=True):
        param.grad = grad.detach()
    return True


class Direct(Tiled):
    """All of J, with the weights of a robust loss. Its rows are in the residuals' own order."""

    def __init__(self, whole: Tensor, residuals: Residuals, workspace: Workspace) -> None:
        self.workspace, (self.rows, self.columns) = workspace, whole.shape
        self._weights, self._whole = residuals.weights(), whole.nan_to_num(0.0, 0.0, 0.0)
        if self._weights is not None:
            self._weights = workspace.take(self._weights)
            self._whole *= self._weights[:, None]
        self.residuals = self.arrange(residuals)

    @classmethod
    def at_best(cls, run: Run, workspace: Workspace) -> Direct | None:
        """None in any case that is left to `Jacobian`."""
        if not isinstance(residuals := run.oracle.traced(run.best), Residuals):
            return None
        rows, columns = sum(residuals.sizes), run.space.dimension
        is_small = columns < rows <= workspace.prices.tile / columns
        is_small &= System.choose(rows, columns, workspace) is Orthogonal
        if not (is_small and workspace.holds(rows * columns)):
            return None
        if residuals.pulled is None and not pull(residuals, run.oracle.flat.params):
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

    def arrange(self, residuals: Residuals) -> Tensor:
        vector = self.workspace.take(residuals.vector())
        return vector if self._weights is None else vector * self._weights

    def times(self, vector: Tensor) -> Tensor:
        return self._whole @ vector

    def transposed_times(self, vector: Tensor) -> Tensor:
        return vector @ self._whole

    def _tile(self, rows: slice) -> Tensor:
        return self._whole[rows]
