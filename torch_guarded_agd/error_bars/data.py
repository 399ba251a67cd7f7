"""A fit's residuals as data, whose scatter sets the size of the errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..gauss_newton.linearisation import Linearisation
from ..gauss_newton.residuals import Residuals
from ..gauss_newton.robust import Robust
from .scatter import Mixed, Scatter, informative, scatter

_FEWEST = 10
"""A term with fewer degrees of freedom than this takes the scatter of all terms together."""


class Data(NamedTuple):
    """The residuals of all ranks, on the host and in the order of J's rows. See `scatter`."""

    r: Tensor
    squares: Tensor
    is_datum: Tensor
    cost: Robust | Mixed

    @classmethod
    def of(cls, jacobian: Linearisation, residuals: Residuals, has_slope: Tensor) -> Data:
        """J is `unweighted`. A residual that is 0 and has no slope has been masked: no datum."""

        def arranged(tensors: list[Tensor]) -> Tensor:
            parts = [t.detach().expand_as(p) for t, p in zip(tensors, residuals.parts, strict=True)]
            return jacobian.arrange(replace(residuals, parts=parts))

        r, workspace = jacobian.residuals, jacobian.workspace
        kinds = arranged([part.new_full((), i) for i, part in enumerate(residuals.parts)])
        table = torch.stack(
            [r, arranged(residuals.squares), (has_slope | (r != 0)).to(r), kinds], 1
        )
        r, squares, marks, kinds = workspace.stacked(table).cpu().T * workspace.ranks.size**0.5
        return cls(r, squares, marks != 0, Mixed.of(residuals.robust, kinds.round().long()))

    def informative(self) -> Tensor:
        """Which rows of J count."""
        if not isinstance(self.cost, Mixed):
            return informative(self.r, self.squares, self.is_datum, self.cost)
        kept = self.is_datum.clone()
        for loss, rows in self.cost.groups():
            kept[rows] = informative(self.r[rows], self.squares[rows], self.is_datum[rows], loss)
        return kept

    def scatter(self, rank: Tensor, absolute_sigma: bool) -> tuple[Scatter, int]:
        """For a fit that determines `rank` directions. Also returns its degrees of freedom."""
        count = int(self.is_datum.sum())
        if not (absolute_sigma or count > rank):
            raise ValueError(
                f"{count} residuals are too few to show their own scatter, since the fit uses up "
                f"{int(rank)}. Divide them by their known errors and pass absolute_sigma=True."
                " If this is a likelihood, return it as a scalar with no axis."
            )
        found = scatter(self.r, self.squares, self.is_datum, rank, self.cost, absolute_sigma)
        return found, count - int(rank)

    def balance(self, variance: Tensor, rank: Callable[[Tensor], Tensor], is_known: bool) -> Tensor:
        """Weights for the rows of J, such that each robust term has its own variance.

        The quadratic terms share one. `rank` says how many directions some rows use up.
        """
        assert isinstance(self.cost, Mixed)
        weights = torch.ones_like(self.r)
        for loss, rows in self.cost.groups():
            own, used = (self.r[rows], self.squares[rows], self.is_datum[rows]), rank(rows)
            if own[2].sum() - used >= _FEWEST or (is_known and own[2].any()):
                ratio = variance / scatter(*own, used, loss, is_known).variance
                weights[rows] = ratio.sqrt().nan_to_num(1.0, 1.0)
        return weights


class Linearised:
    """A fit's residuals and their Jacobian. `weights` scale the rows of J."""

    data: Data

    def root(self, weights: Tensor) -> Tensor:
        """An R for which RᵀR is 2JᵀJ, or is that on average."""
        raise NotImplementedError

    def inverses(self, weights: Tensor, held: Tensor, free: Tensor) -> tuple[Any, Any]:
        """The inverse of 2JᵀJ on each of two sets of entries, as a `Spectrum` or like one."""
        raise NotImplementedError

    def bends_down(self, held: Any, lengths: Tensor, unit: float, slope: float) -> bool:
        """Whether the true Hessian clearly has a negative curvature. `lengths` give the units."""
        raise NotImplementedError


def unweighted(residuals: Residuals) -> Residuals:
    """The same residuals with no robust loss, so that their Jacobian has no weights."""
    return replace(residuals, robust=Robust().by_term(residuals.names))
