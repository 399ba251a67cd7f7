"""The Jacobians of all rows at once. One backward pass serves a column, or a residual."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.evaluation.rounding import EPS32
from ..gauss_newton.graph import Graph
from ..gauss_newton.passes import warn_if_slow
from . import algebra
from .problem import RowProblem, pull_back


class Jacobians:
    """Takes J by columns where those are fewer, unless the graph has no second derivative."""

    def __init__(self) -> None:
        self._has_second_derivative = True

    def transposed(self, problem: RowProblem, leaf: Tensor, output: Tensor) -> Tensor:
        """Jᵀ, for each row."""
        return problem.derivative(lambda: self._passes(leaf, output))

    def _passes(self, leaf: Tensor, output: Tensor) -> Tensor:
        if self._has_second_derivative and leaf.shape[1] < output.shape[1]:
            if (columns := by_columns(leaf, output)) is not None:
                return columns
            self._has_second_derivative = False
            warn_if_slow(output.shape[1], leaf.shape[1])
        return for_each_output(output, leaf, 2)


def by_columns(leaf: Tensor, output: Tensor) -> Tensor | None:
    """uᵀJ is linear in u. A custom function may be skipped without an error, so it is checked."""
    u = torch.linspace(1, 2, output.shape[1], device="cpu").to(output).expand_as(output)
    try:
        with torch.enable_grad():
            pulled = pull_back(output, leaf, u.requires_grad_(), create_graph=True)
        columns = for_each_output(pulled, u, 1)
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, ValueError):
        return None
    if not Graph.behind([output], [leaf]).has_custom_function:
        return columns
    error = (algebra.times(columns.mT, u.detach()) - pulled).abs()
    return None if (error > EPS32**0.5 * columns.norm(dim=2)).any() else columns


def for_each_output(output: Tensor, leaf: Tensor, axis: int) -> Tensor:
    """The gradients of the columns of `output`, stacked on that axis."""
    positions = torch.arange(output.shape[1], device="cpu").to(output.device)
    units = ((positions == i).to(output).expand_as(output) for i in range(len(positions)))
    return torch.stack([pull_back(output, leaf, unit, retain_graph=True) for unit in units], axis)
