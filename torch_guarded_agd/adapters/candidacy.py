"""BoTorch's constraints on candidates, as those of a batch's rows. Each row is q points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.returned import Constrained, violations
from ..constraints.sqp.rows import chosen, largest
from ..core.report import warn

Linear = tuple[Tensor, Tensor, float]
"""Indices, their coefficients, and the right side. Pairs of indices mix the points of a row."""

_FEASIBLE = 1e-6
"""BoTorch's own tolerance. In float32 it is that dtype's rounding instead."""


class Candidacy(NamedTuple):
    """Each `nonlinear` one has a flag, which is true if it takes one point and not all q."""

    equalities: Sequence[Linear]
    inequalities: Sequence[Linear]
    nonlinear: Sequence[tuple[Callable[[Tensor], Tensor], bool]]

    def around(self, loss: Tensor | None, x: Tensor) -> Constrained:
        """Their names are those of BoTorch's arguments."""
        zero, nonnegative = (
            {f"{kind}_constraints[{i}]": _linear(x, *own) for i, own in enumerate(given)}
            for kind, given in (("equality", self.equalities), ("inequality", self.inequalities))
        )
        for i, (function, is_for_one) in enumerate(self.nonlinear):
            values = torch.stack([*map(function, x.flatten(0, 1) if is_for_one else x)])
            nonnegative[f"nonlinear_inequality_constraints[{i}]"] = values.view(len(x), -1)
        return Constrained(loss, zero=zero, nonnegative=nonnegative)

    def feasible(self, found: Tensor, starts: Tensor) -> Tensor:
        """BoTorch picks the best candidate by its value alone, so an infeasible one could win."""
        if not any(self) or not (is_out := self._is_out(found)).any():
            return found
        from botorch.exceptions.warnings import OptimizationWarning

        message = f"Optimization failed. {int(is_out.sum())} of the searches have ended infeasible."
        warn(message, OptimizationWarning)
        return chosen(is_out & ~self._is_out(starts), starts, found)

    def _is_out(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            names, c = self.around(None, x).flattened(len(x))
        rounding = torch.finfo(x.dtype).eps ** (2 / 3) * x.abs().flatten(1).sum(1)
        return ~(largest(violations(c, names.equalities(c.device))) <= _FEASIBLE + rounding)


def _linear(x: Tensor, indices: Tensor, coefficients: Tensor, right: float) -> Tensor:
    indices = indices.long().to(x.device)
    entries = x[:, indices[:, 0], indices[:, 1]] if indices.dim() == 2 else x[..., indices]
    return (entries * coefficients.to(x)).sum(-1) - right
