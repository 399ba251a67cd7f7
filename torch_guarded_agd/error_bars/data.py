"""A fit's residuals as data, whose scatter sets the size of the errors."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..gauss_newton.linearisation import Linearisation
from ..gauss_newton.residuals import Residuals
from ..gauss_newton.robust import Robust
from .scatter import Mixed, Scatter, informative, scatter


class Data(NamedTuple):
    """Those of all ranks, on the host and in the order of J's rows. See `scatter`."""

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
        return informative(*self)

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


def unweighted(residuals: Residuals) -> Residuals:
    """As if every term were quadratic."""
    return replace(residuals, robust=Robust().by_term(residuals.names))
