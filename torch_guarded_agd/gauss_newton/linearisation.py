"""What a Gauss-Newton step needs to know of J."""

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from .residuals import Residuals
from .workspace import Workspace


class Linearisation(Protocol):
    """J at one point. It stays right when the parameters are written.

    Attributes:
        residuals: Those of this rank at that point, one for each row.
        order: The indices that sort the residuals as J takes them. None changes nothing.
        weights: Those of a robust loss, if there is one and each row is one residual.
        is_exact: Whether Jᵀr is the loss's own gradient, as it is not for a sketch.
    """

    workspace: Workspace
    residuals: Tensor
    order: Tensor | None = None
    weights: Tensor | None = None
    is_exact: bool = True

    def arrange(self, residuals: Residuals) -> Tensor:
        """Any call's residuals as a vector, ordered and weighted as the rows are."""
        vector = self._ordered(residuals.vector())
        return vector if self.weights is None else vector * self.weights

    def times(self, vector: Tensor) -> Tensor:
        """Jv."""

    def transposed_times(self, vector: Tensor) -> Tensor:
        """Jᵀv, as the mean over the ranks."""

    def column_squares(self) -> Tensor:
        """The diagonal of JᵀJ, as the mean over the ranks."""

    def _ordered(self, rows: Tensor) -> Tensor:
        rows = self.workspace.take(rows)
        return rows if self.order is None else rows[self.order]


class Tiled(Linearisation):
    """The kinds that can give their rows as dense tiles: `Direct`, `Jacobian` and `Sketch`."""

    rows: int
    columns: int

    def tiles(self, stop: int | None = None) -> Iterator[tuple[slice, Tensor]]:
        """Some rows at a time, up to row `stop`. Do not change them."""
        return (
            (rows, self._tile(rows)) for rows in self._cuts(self.rows if stop is None else stop)
        )

    def times(self, vector: Tensor) -> Tensor:
        return torch.cat([tile @ vector for _, tile in self.tiles()])

    def transposed_times(self, vector: Tensor) -> Tensor:
        total = self.workspace.empty(self.columns).zero_()
        for rows, tile in self.tiles():
            total.addmv_(tile.T, vector[rows])
        return self.workspace.mean(total)

    def column_squares(self) -> Tensor:
        squares = [tile.square().sum(0) for _, tile in self.tiles()]
        return self.workspace.mean(torch.stack(squares).sum(0))

    def _cuts(self, stop: int, scratch: float = 0) -> list[slice]:
        """The rows of each tile, up to `stop`. A row may need `scratch` more numbers of space."""
        prices = self.workspace.prices
        most = self.workspace.budget / 8 / 16 / (self.columns + scratch)
        height = max(int(min(max(prices.panel, prices.tile / self.columns), most)), 1)
        return [slice(start, min(start + height, stop)) for start in range(0, stop, height)]

    def _tile(self, rows: slice) -> Tensor:
        raise NotImplementedError
