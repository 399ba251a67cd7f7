"""The Jacobian of a small fit, in two passes, with no reading of the graph and no new quote."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.evaluation.outsiders import nodes_behind
from .graph import is_custom
from .linearisation import Tiled
from .residuals import Residuals
from .workspace import Workspace

CHEAP = 3
"""A Jacobian whose price is at most this costs its launches, and next to nothing for its size."""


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
    def of(
        cls, residuals: Residuals, params: Sequence[Tensor], workspace: Workspace
    ) -> Direct | None:
        """As `GraphPasses.by_columns`, in one batch. None in any case that needs its care."""
        parts = [part for part in residuals.parts if part.requires_grad]
        is_plain = len(parts) == len(residuals.parts) and not residuals.strong_zeros
        is_plain &= all(own.dtype == parts[0].dtype for own in (*parts, *params))
        if not is_plain or any(map(is_custom, nodes_behind(residuals.loss))):
            return None
        try:
            with torch.enable_grad():
                seeds = [torch.ones_like(part, requires_grad=True) for part in parts]
                grads = torch.autograd.grad(parts, params, seeds, create_graph=True)
                pulled = torch.cat([grad.flatten() for grad in grads])
            axes = pulled.new_ones(len(pulled)).diag()
            columns = torch.autograd.grad(pulled, seeds, axes, True, is_grads_batched=True)
        except RuntimeError:
            return None
        rows = [workspace.take(own).reshape(len(axes), -1) for own in columns]
        return cls(torch.cat(rows, 1).T, residuals, workspace)

    def arrange(self, residuals: Residuals) -> Tensor:
        vector = self.workspace.take(residuals.vector())
        return vector if self._weights is None else vector * self._weights

    def times(self, vector: Tensor) -> Tensor:
        return self._whole @ vector

    def transposed_times(self, vector: Tensor) -> Tensor:
        return vector @ self._whole

    def _tile(self, rows: slice) -> Tensor:
        return self._whole[rows]
