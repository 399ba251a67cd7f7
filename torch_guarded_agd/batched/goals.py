"""What differs between `minimize_batch` and `least_squares_batch`."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from ..compiling.eager import eagerly
from ..gauss_newton.robust import Robust
from .marquardt import Fitting
from .pilot import Pilot
from .problem import RowProblem
from .stages import Stages


class Goal:
    """What `fun` returns, and how its rows are solved.

    Attributes:
        has_errors: Whether the report has standard errors.
    """

    has_errors: bool

    def context(self) -> AbstractContextManager[Any]:
        """The whole batch runs inside this."""
        return nullcontext()

    def check(self, problem: RowProblem, found: Pilot) -> None:
        """Raise if what `fun` returns does not suit this goal."""

    def loss(self, problem: RowProblem, output: Tensor) -> Tensor:
        """Each row's loss, from what `RowProblem.call` gives apart from the constraints."""
        raise NotImplementedError

    def numbers(self, found: Pilot, unknowns: int) -> float:
        """How many numbers a running row holds, apart from those of its constraints."""
        raise NotImplementedError

    def solve(self, stages: Stages) -> None:
        """Solve rows that have no constraints."""
        raise NotImplementedError


@dataclass
class LowestLoss(Goal):
    """`fun` returns one loss for each row. Only a likelihood has errors."""

    has_errors: bool

    def check(self, problem: RowProblem, found: Pilot) -> None:
        if (outputs := found.outputs - problem.constraint_count) != 1:
            raise ValueError(
                f"fun returned {outputs} real numbers for each row; it must return one "
                "loss. Sum them, or use least_squares_batch if they are residuals."
            )
        if self.has_errors and problem.constraint_count:
            raise ValueError(
                "likelihood=True asks for standard errors, which are not given for rows that "
                "are Constrained. Leave it out."
            )

    def loss(self, problem: RowProblem, output: Tensor) -> Tensor:
        return output[:, 0]

    def numbers(self, found: Pilot, unknowns: int) -> float:
        return found.entries + 2 * unknowns * (unknowns + 10)

    def solve(self, stages: Stages) -> None:
        stages.minimize(partial(self.loss, stages.problem), likelihood=self.has_errors)


@dataclass
class LeastSquares(Goal):
    """`fun` returns residuals. `scale` is `cost.scale`, with its graph if the user's has one."""

    cost: Robust
    scale: Any
    absolute_sigma: bool

    has_errors = True

    def context(self) -> AbstractContextManager[Any]:
        return eagerly()  # A Jacobian takes several passes, and compiled code allows only one.

    def loss(self, problem: RowProblem, output: Tensor) -> Tensor:
        return self.cost._replace(scale=self.scale).costs(problem.squares(output)).sum(1)

    def numbers(self, found: Pilot, unknowns: int) -> float:
        return 2 * found.entries + 2 * unknowns * found.outputs + 6 * unknowns**2

    def solve(self, stages: Stages) -> None:
        stages.fit(Fitting(stages.problem.start, self.cost, self.absolute_sigma))
