"""The linearised conditions of a minimum, as a symmetric system of equations.

With H the Lagrangian's Hessian, J the Jacobian of the active constraints, and E the rows of the
identity for the entries on a bound:

    H·u + Jᵀμ + Eᵀρ = v,    J·u = r,    E·u = b.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.sqp.matrices import EPS, DenseMatrices, Matrices
from ..constraints.sqp.rows import largest
from ..core.vectors.kernels import anywhere

_SWEEPS = 12
"""Each sweep of `equilibrated` halves the digits by which units differ."""


class Sets(NamedTuple):
    """Masks of the entries that are on no bound, and of the constraints that are active."""

    free: Tensor
    active: Tensor


class Errors(NamedTuple):
    """How far the scaled system may be off: on H's diagonal, and in the entries of J."""

    diagonal: Tensor
    slopes: float

    @property
    def squares(self) -> float:
        """How far the entries of JJᵀ may be off."""
        return max(self.slopes**2, 100 * EPS)


class Softness(NamedTuple):
    """How much those errors could change each entry of u and of μ, as shares of the solution."""

    entries: Tensor
    constraints: Tensor
    bends_down: Tensor


class Equations:
    """It works in units in which each row of the matrix has a length of about 1.

    Attributes:
        model: J, and either H or a matrix that is like it. `bend` is the true product with H.
        columns, rows: The user's u and μ over the scaled ones; 0 outside the `sets`.
    """

    def __init__(self, model: Matrices, sets: Sets, bend: Callable[[Tensor], Tensor]) -> None:
        self.model, self.sets, self.bend = model, sets, bend
        self.columns, self.rows = equilibrated(model, sets)
        self._has_bounds = not sets.free.all()

    def solve(
        self, v: Tensor, r: Tensor, b: Tensor | None = None, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor, Tensor]:
        """u, μ and ρ, each of its full length. With an `accuracy`, it may stop there."""
        model, free, left = self.model, self.sets.free, v
        held = b.where(~free, 0.0) if b is not None and self._has_bounds else None
        if held is not None:
            left, r = v - self.bend(held), r - model.times(held)
        u, mu = self.scaled_solve(left * self.columns, r * self.rows, accuracy)
        u, mu = u * self.columns + (0 if held is None else held), mu * self.rows
        if not self._has_bounds:
            return u, mu, torch.zeros_like(u)
        return u, mu, (v - self.bend(u) - model.transposed_times(mu)).where(~free, 0.0)

    def sizes_of(self, u: Tensor) -> Tensor:
        """|u| in the scaled units. It is 0 for the entries on a bound."""
        return (u / self.columns).where(self.sets.free, 0.0).abs()

    def scaled_solve(self, v: Tensor, r: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        """u and μ in the scaled units, for b = 0."""
        raise NotImplementedError

    def softness(self, errors: Errors) -> Softness:
        """What the `errors` could change, and whether H bends down along the active constraints."""
        raise NotImplementedError


class DenseEquations(Equations):
    """Solves by the inverse. It has room for as many constraints as any one row has active."""

    def __init__(self, model: DenseMatrices, sets: Sets) -> None:
        super().__init__(model, sets, model.bend)
        (J, H), n = model.scaled(self.rows, self.columns), sets.free.shape[1]
        count = min(int(largest(sets.active.sum(1)[None])), n + 1)  # More than n are dependent.
        self._places = sets.active.to(J).topk(count).indices
        J, is_active = J.take_along_dim(self._places[..., None], 1), self._picked(sets.active)
        self._is_used = torch.cat([sets.free, is_active], 1)
        self._matrix = torch.cat([torch.cat([H, J], 1), _padded(J).mT], 2)
        # With this, a singular matrix has a huge inverse, which shows where it is singular.
        guard = torch.cat([sets.free.to(J), -is_active.to(J)], 1) * EPS
        self._matrix.diagonal(0, 1, 2).add_(guard.where(self._is_used, 1.0))
        self._inverse = anywhere(torch.linalg.inv_ex, self._matrix)[0]

    def scaled_solve(self, v: Tensor, r: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        both = (self._inverse * torch.cat([v, self._picked(r)], 1)[:, None]).sum(2)
        u, mu = both.tensor_split([v.shape[1]], 1)
        return u, torch.zeros_like(r).scatter(1, self._places, mu)

    def softness(self, errors: Errors) -> Softness:
        n, inverse = self.columns.shape[1], self._inverse.nan_to_num(1 / EPS)
        by_entries, by_rows = (own.norm(dim=2) for own in inverse.tensor_split([n], 2))
        own = errors.slopes * by_entries[:, n:] + errors.squares * by_rows[:, n:]
        constraints = torch.zeros_like(self.rows).scatter(1, self._places, own)
        if self._places.shape[1]:
            signs = anywhere(torch.linalg.eigvalsh, self._matrix.nan_to_num(0.0, 0.0, 0.0)) < 0
            bends_down = signs.sum(1) > self._is_used[:, n:].sum(1)
        else:
            bends_down = anywhere(torch.linalg.cholesky_ex, self._matrix)[1] != 0
        return Softness(errors.diagonal * by_entries[:, :n], constraints, bends_down)

    def _picked(self, values: Tensor) -> Tensor:
        return values.gather(1, self._places)


def equilibrated(model: Matrices, sets: Sets) -> tuple[Tensor, Tensor]:
    """Ruiz's scaling. Beside constraints the loss has a unit of its own, which makes H about 1."""
    squares, columns, rows = model.power(2), sets.free.double(), sets.active.double()
    for _ in range(_SWEEPS):  # These two hold the squares of the scales.
        lengths = squares.bend(columns) * columns
        if rows.shape[1]:
            unit = _nonzero(largest(lengths)[:, None]).sqrt()
            columns, rows, lengths = columns / unit, rows * unit, lengths / unit / unit
            lengths = lengths + squares.transposed_times(rows) * columns
            rows = rows / _nonzero(squares.times(columns) * rows).sqrt()
        columns = columns / _nonzero(lengths).sqrt()
    return columns.sqrt(), rows.sqrt()


def _nonzero(sizes: Tensor) -> Tensor:
    return sizes.where(sizes > 0, 1.0)


def _padded(J: Tensor) -> Tensor:
    return torch.cat([J, J.new_zeros(*J.shape[:2], J.shape[1])], 2)
