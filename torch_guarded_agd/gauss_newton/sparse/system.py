"""The damped step for a sparse Jacobian, by the cheapest `Inverter` that fits.

A few dense rows would fill any factor. They are left out of it, and joined by Woodbury's identity.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...core.vectors.kernels import anywhere, product
from ...geometry.layers import Shapes
from ..systems import System
from ..workspace import Workspace
from .elimination import Elimination
from .factoring import Factoring
from .layout import Layout, indices, on, picked
from .pattern import SparseJacobian
from .probing import unit_widths
from .solver import Inverter, Jacobi, Solve

_DENSE = 300
"""A row with more entries than this is left out of the factor."""

_ITERATIONS = 1000
"""The most conjugate gradients for one solution."""

_ENOUGH = 0.01
"""They end once the last one, times their number, has added only this share to the model's fall.
That is Nash and Sofer's rule."""

_WORTH = 3000
"""A factor may cost as much as this many conjugate gradients."""

_CHEAP = 100
"""A solution takes about this many. If an elimination costs less, no other factor is planned."""

_SOLVES = 20
"""A factor costs about as much as this many solutions with it."""

_FREE = 1e-10
"""Woodbury's identity needs this much damping, relative to the diagonal, where the sparse rows
alone leave a direction free. Conjugate gradients then make up for it."""

_SIDES = 32
"""Dense rows are solved for in batches of this many."""


class SparsePlan:
    """What stays the same from step to step. A factor may be `worth` so many conjugate gradients.

    Attributes:
        dense: The layout of the dense rows.
        iteration, work: The operations of a conjugate gradient, and of a damping.
    """

    def __init__(
        self, layout: Layout, shapes: Shapes, workspace: Workspace, worth: float = _WORTH
    ) -> None:
        self.layout, self._worth = layout, worth
        is_dense, width = layout.counts > _DENSE, layout.shape[1]
        self.iteration = workspace.prices.entry * (len(layout) + 10 * width)
        self.iteration += 10 * workspace.prices.node
        self._light: Tensor | None = None
        self.dense, heavy = layout.take_rows(indices(np.flatnonzero(is_dense)))
        count = self.dense.shape[0]
        if 0 < count < len(np.unique(self.dense.columns)) and workspace.holds(2 * count * width):
            layout, light = layout.take_rows(indices(np.flatnonzero(~is_dense)))
            self._light, self._heavy = on(layout.device, light), on(layout.device, heavy)
            self._places = on(layout.device, self.dense.rows * width + self.dense.columns)
        self.solver = self._choose(layout, shapes, workspace)
        self.work = self.solver.work
        if self._light is not None:
            self.work += count * (self.solver.work / _SOLVES + 2 * count * width)

    def _choose(self, layout: Layout, shapes: Shapes, workspace: Workspace) -> Inverter:
        found: list[Inverter] = [
            *filter(None, [Elimination.of(layout, [*map(math.prod, shapes)], workspace)])
        ]
        is_cheap = found and found[0].work < _CHEAP * self.iteration
        products = np.square(layout.counts, dtype=float).sum()
        if not is_cheap and workspace.prices.entry * products < self._worth * self.iteration:
            factoring = Factoring(layout, unit_widths(shapes))
            found += [factoring] * bool(factoring.size <= workspace.budget / 2)
        found = [solver for solver in found if solver.work < self._worth * self.iteration]
        return min(
            found, key=lambda solver: solver.work, default=Jacobi(layout, _CHEAP * self.iteration)
        )

    @property
    def is_exact(self) -> bool:
        """If not, a factor only preconditions conjugate gradients."""
        return self.solver.is_exact and self._light is None

    def factor(self, values: Tensor, t: float) -> Solve | None:
        """See `Inverter.factor`."""
        if self._light is None:
            return self.solver.factor(values, t)
        t = max(t, _FREE * values.abs().max().item() ** 2)
        if (solve := self.solver.factor(picked(values, self._light), t)) is None:
            return None
        rows = values.new_zeros(self.dense.shape)
        rows.view(-1).index_add_(0, self._places, picked(values, self._heavy))
        solved = torch.cat([solve(some.T) for some in rows.split(_SIDES)], 1)
        small = product(rows, solved)
        small.diagonal().add_(1)
        root, info = anywhere(torch.linalg.cholesky_ex, small)

        def joined(right: Tensor) -> Tensor:
            first = solve(right)
            return first - product(
                solved, anywhere(torch.cholesky_solve, product(rows, first), root)
            )

        return None if info.item() else joined


class SparseSystem(System):
    """By the normal equations."""

    jacobian: SparseJacobian

    LEAST = 1e-14

    def __init__(self, jacobian: SparseJacobian, plan: SparsePlan) -> None:
        super().__init__(jacobian)
        self.plan = plan
        self._solve: Solve | None = None

    def rescale(self, scale: Tensor) -> None:
        self.scale = scale
        self._values = self.jacobian.layout.at_columns(scale).mul_(self.jacobian.values)

    def damp(self, t: float) -> bool:
        self._t, self._solve = t, None  # The old factor goes before the new one is made.
        self._solve = self.plan.factor(self._values, t)
        return self._solve is not None

    def solve(self, r: Tensor, at: Tensor, push: Tensor) -> Tensor:
        jacobian = self.jacobian
        downhill = jacobian.transposed_times(jacobian.times(at) - r) - push
        return self.scale * self.inverse((self.scale * downhill)[:, None])[:, 0]

    def inverse(self, right: Tensor, enough: float = _ENOUGH) -> Tensor:
        """Of the scaled and damped JᵀJ, times a matrix."""
        assert self._solve, "the damping has failed"
        if self.plan.is_exact:
            return self._solve(right)
        layout, solution, residual = self.jacobian.layout, torch.zeros_like(right), right.clone()
        direction = self._solve(residual)
        size, fall = (residual * direction).sum(0), right.new_zeros(right.shape[1])
        for count in range(1, _ITERATIONS + 1):
            image = layout.transposed_times(self._values, layout.times(self._values, direction))
            image.add_(direction, alpha=self._t)
            length = (size / (direction * image).sum(0)).nan_to_num_(0.0, 0.0, 0.0)
            solution.addcmul_(direction, length)
            residual.addcmul_(image, length, value=-1)
            fall += (gain := length * size)
            if (count * gain <= enough * fall).all():
                break
            last, size = size, (residual * (solved := self._solve(residual))).sum(0)
            direction = solved.addcmul_(direction, (size / last).nan_to_num_(0.0, 0.0, 0.0))
        return solution
