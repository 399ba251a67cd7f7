"""Choosing the cheapest `Inverter` that fits, once for a layout.

A few dense rows would fill any factor. They are left out of it, and joined by Woodbury's identity.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...core.vectors.kernels import anywhere, product
from ...geometry.layers import Shapes
from ..workspace import Workspace
from .elimination import Elimination
from .factoring import Factoring
from .layout import Layout, indices, on, picked
from .probing import unit_widths
from .solver import Inverter, Jacobi, Solve

_DENSE = 300
"""A row with more entries than this is left out of the factor."""

_WORTH = 3000
"""A factor may cost as much as this many conjugate gradients."""

_CHEAP = 100
"""A solution takes about this many. If an elimination costs less, no other factor is planned."""

_SOLVES = 20
"""A factor costs about as much as this many solutions with it."""

_SIDES = 32
"""Dense rows are solved for in batches of this many."""


class SparsePlan:
    """A factor may be `worth` so many conjugate gradients.

    Attributes:
        has_dense: Whether some rows are left out of the `solver`.
        iteration, work: The operations of a conjugate gradient, and of a factor.
    """

    def __init__(
        self, layout: Layout, shapes: Shapes, workspace: Workspace, worth: float = _WORTH
    ) -> None:
        self.layout = self._sparse = layout
        self._shapes, self._workspace, prices = shapes, workspace, workspace.prices
        is_dense, width = layout.counts > _DENSE, layout.shape[1]
        self.iteration = prices.entry * (len(layout) + 10 * width) + 10 * prices.node
        dense, heavy = layout.take_rows(indices(np.flatnonzero(is_dense)))
        self._count = count = dense.shape[0]
        touched = np.count_nonzero(np.bincount(dense.columns))
        self.has_dense = bool(0 < count < touched) and workspace.holds(2 * count * width)
        if self.has_dense:
            self._sparse, light = layout.take_rows(indices(np.flatnonzero(~is_dense)))
            self._light, self._heavy = on(layout.device, light), on(layout.device, heavy)
            self._places = on(layout.device, dense.rows * width + dense.columns)
        self.solver = self._choose(worth * self.iteration)
        joining = count * (self.solver.work / _SOLVES + 2 * count * width)
        self.work = self.solver.work + joining * self.has_dense

    def factor(self, values: Tensor, t: float) -> Solve | None:
        """See `Inverter.factor`."""
        if not self.has_dense:
            return self.solver.factor(values, t)
        if (solve := self.solver.factor(picked(values, self._light), t)) is None:
            return None
        rows, solved, small = self._joined(values, solve)
        root, info = anywhere(torch.linalg.cholesky_ex, small)

        def with_dense_rows(right: Tensor) -> Tensor:
            first = solve(right)
            shares = anywhere(torch.cholesky_solve, product(rows, first), root)
            return first - product(solved, shares)

        return None if info.item() else with_dense_rows

    def below(self, values: Tensor, t: float) -> int:
        """How many eigenvalues of JᵀJ are below t. That always takes a sparse factor."""
        own = self.solver if isinstance(self.solver, Factoring) else self._factoring(math.inf)
        if own is None:
            raise ValueError(
                "The fit leaves many directions free, and a factor to count them does not fit into "
                "memory. Give each of them a prior."
            )
        if not self.has_dense:
            return own.below(values, t)[0]
        count, solve = own.below(picked(values, self._light), t)
        return count - int((torch.linalg.eigvalsh(self._joined(values, solve)[2]) < 0).sum())

    def _choose(self, most: float) -> Inverter:
        layout, workspace = self._sparse, self._workspace
        blocks = Elimination.of(layout, [*map(math.prod, self._shapes)], workspace)
        found: list[Inverter] = [blocks] if blocks else []
        is_cheap = blocks and blocks.work < _CHEAP * self.iteration
        products = np.square(layout.counts, dtype=float).sum()
        if not is_cheap and workspace.prices.entry * products < most:
            found += filter(None, [self._factoring(most)])
        found, plain = [own for own in found if own.work < most], _CHEAP * self.iteration
        return min(found, key=lambda own: own.work, default=Jacobi(layout, plain))

    def _factoring(self, most: float) -> Factoring | None:
        widths, size = unit_widths(self._shapes), self._workspace.budget / 2
        return Factoring.of(self._sparse, widths, most, size)

    def _joined(self, values: Tensor, solve: Solve) -> tuple[Tensor, Tensor, Tensor]:
        """The dense rows R, M⁻¹Rᵀ and 1 + RM⁻¹Rᵀ, where M is what `solve` inverts."""
        rows = values.new_zeros(self._count, self.layout.shape[1])
        rows.view(-1).index_add_(0, self._places, picked(values, self._heavy))
        solved = torch.cat([solve(some.T) for some in rows.split(_SIDES)], 1)
        (small := product(rows, solved)).diagonal().add_(1)
        return rows, solved, small
