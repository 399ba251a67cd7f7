"""The values and derivatives of constrained rows."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from ..constraints.sqp.matrices import DenseMatrices
from ..constraints.sqp.rows import largest
from ..constraints.sqp.state import Course, Expansion
from ..core.evaluation.outsiders import nodes_behind
from ..core.vectors.box import Box
from ..core.vectors.ranks import Ranks
from ..gauss_newton.graph import is_custom
from ..gauss_newton.workspace import Workspace
from .jacobians import for_each_output
from .problem import Loss, RowProblem, pull_back


class Expansions:
    """Evaluates rows with constraints, and gives the results in float64.

    Attributes:
        is_twice: Whether `fun` can be differentiated twice. If not, H comes from differences.
    """

    def __init__(self, problem: RowProblem, loss: Loss) -> None:
        assert problem.names
        self._problem, self._loss, self.is_twice = problem, loss, True
        self.take = Workspace.near(problem.start.device, 0, Ranks(False)).take
        self._equalities = problem.names.equalities(self.take(problem.start[:0]).device)

    @property
    def calls(self) -> int:
        """How many calls of `fun` one `at` takes."""
        return 1 if self.is_twice else 1 + self._problem.start.shape[1]

    def rounded(self, x: Tensor) -> Tensor:
        """`x` in the dtype and on the device in which `fun` gets it."""
        return x.to(self._problem.start.dtype).to(self._problem.start.device)

    def values(self, index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and the constraints."""
        whole = self.take(self._call(index, x)[1].detach())
        return whole[:, 0], whole[:, 1:]

    def pulled(
        self, index: Tensor, x: Tensor, multipliers: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, the constraints, and the Lagrangian's gradient."""
        leaf, whole = self._call(index, x)
        seeds = self.rounded(torch.cat([torch.ones_like(x[:, :1]), -multipliers], 1)).to(whole)
        passes = partial(pull_back, whole, leaf, seeds, retain_graph=True)
        values = self.take(whole.detach())
        return values[:, 0], values[:, 1:], self.take(self._problem.derivative(passes))

    def at(self, index: Tensor, x: Tensor, course: Course | None) -> Expansion:
        """At a row's start there is no `course`. Then it takes one call, and may have no H."""
        problem, (leaf, whole) = self._problem, self._call(index, x)
        seeds = torch.zeros_like(whole)
        seeds[:, 0], x = 1, self.take(leaf.detach())
        if course:
            seeds[:, 1:] = -self.rounded(course.multipliers)
        both = self._by_columns(leaf, whole, seeds) if self.is_twice else None
        self.is_twice, box = both is not None, problem.box(index)
        sides = (
            (box.lower, box.upper) if isinstance(box, Box) else (0 * x - math.inf, 0 * x + math.inf)
        )
        lower, upper = (self.take(side).expand_as(x) for side in sides)
        if both is not None:
            H, slopes = self.take(both).tensor_split([x.shape[1]], 2)
        else:
            slopes = self.take(problem.derivative(lambda: for_each_output(whole, leaf, 2)))
            H = x.new_zeros(*x.shape, x.shape[1])
            if course:
                h = problem.eps**0.5 * course.probed_sizes(x)
                ahead = (x + h).where(x + h <= upper, (x - h).maximum(lower))
                here = (slopes * self.take(seeds)[:, None]).sum(2)
                H = self._differences(index, x, ahead, course.multipliers, here)

        # An infinite slope that pushes against a bound only has to keep the entry there.
        g, J = slopes[:, :, 0], slopes[:, :, 1:].mT
        is_pushed = ((g == math.inf) & (x <= lower)) | ((g == -math.inf) & (x >= upper))
        is_rough = ~((g.isfinite() | is_pushed).all(1) & J.isfinite().flatten(1).all(1))
        steepest = largest(g.abs().nan_to_num(0.0, 0.0))[:, None] + 1
        g = g.where(g.isfinite(), (g.sign() * steepest).nan_to_num_(0.0))
        matrices = DenseMatrices(*(own.nan_to_num(0.0, 0.0, 0.0) for own in (J, (H + H.mT) / 2)))
        values, marks = self.take(whole.detach()), self._equalities.expand(len(x), -1)
        f, c = values[:, 0], values[:, 1:]
        return Expansion(x, f, g, c, matrices, lower, upper, marks, problem.eps, is_rough)

    def _call(self, index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._problem.loss_and_constraints(index, self.rounded(x), self._loss)

    def _by_columns(self, leaf: Tensor, whole: Tensor, seeds: Tensor) -> Tensor | None:
        """For each unknown, its row of H and then its slopes of the loss and the constraints."""

        def passes() -> Tensor:
            with torch.enable_grad():
                pulled = pull_back(whole, leaf, seeds.requires_grad_(), create_graph=True)
            positions, columns = torch.arange(leaf.shape[1], device="cpu").to(leaf.device), []
            for unit in ((positions == i).to(pulled).expand_as(pulled) for i in positions):
                found = torch.autograd.grad(
                    pulled, [leaf, seeds], unit, True, materialize_grads=True
                )
                columns.append(torch.cat(found, 1))
            return torch.stack(columns, 1).detach()

        # A custom function may be left out of a second derivative without an error.
        if any(map(is_custom, nodes_behind(whole))):
            return None
        try:
            return self._problem.derivative(passes)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:
            return None

    def _differences(
        self, index: Tensor, x: Tensor, ahead: Tensor, multipliers: Tensor, here: Tensor
    ) -> Tensor:
        """H by differences of the Lagrangian's gradient. One entry at a time is moved `ahead`."""
        rows = []
        for i in range(x.shape[1]):
            moved = x.clone()
            moved[:, i] = ahead[:, i]
            change = self.pulled(index, moved, multipliers)[2] - here
            rows.append(change / (self.take(self.rounded(moved)) - x)[:, i, None])
        return torch.stack(rows, 1)
