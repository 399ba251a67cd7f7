"""What solves with JᵀJ + t, for the sparse rows of J."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .layout import Layout

Solve = Callable[[Tensor], Tensor]
"""The inverse, times a matrix."""


class Inverter:
    """One way to solve with JᵀJ + t. It is planned once for a layout.

    Attributes:
        name: For the report.
        work: The operations of `factor`, as `Prices` counts them.
        is_exact: If not, it only preconditions conjugate gradients.
        first_mu: The damping of a run's first step.
    """

    name: str
    work: float
    is_exact = True
    first_mu = 0.0

    def factor(self, values: Tensor, t: float) -> Solve | None:
        """The inverse for these values of J. None if t is lost in rounding."""
        raise NotImplementedError


class Jacobi(Inverter):
    """The diagonal alone, for a matrix whose factor does not fit."""

    name, is_exact = "conjugate gradients", False

    def __init__(self, layout: Layout, work: float) -> None:
        self._layout, self.work = layout, work

    def factor(self, values: Tensor, t: float) -> Solve:
        ones = torch.ones(self._layout.shape[0], 1, dtype=values.dtype, device=values.device)
        diagonal = self._layout.transposed_times(values.square(), ones) + t
        return lambda right: right / diagonal
