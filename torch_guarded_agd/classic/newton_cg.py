"""Hybrid negative-curvature and Newton descent, by conjugate gradients (Ma)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from ..core.optim.groups import Params
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import POSITIVE, SEED, Rules
from ..core.run import Method, Run
from ..search.backtracking import Backtracking
from ..search.conjugate_gradient import ConjugateGradient, forcing_term
from ..search.curvature_step import CurvatureStep
from ..search.second_order import SecondOrder
from .hessian_method import NewtonSteps


class NewtonCG(FullBatchOptimizer):
    """Backtracks along the solution of (∇²f + 2ε_H·I)s = −∇f, or steps along curvature below −ε_H.

    The slides look for curvature by Lanczos before every Newton step. Here conjugate gradients
    report any that they meet, and Lanczos runs only at stationary points: the same final test, in
    far fewer products.

    Args:
        curvature_tol: ε_H. Without it, Newton steps are undamped and any negative curvature counts.
        L2: The Hessian's Lipschitz constant, for curvature steps of 2|λ|/L₂. Otherwise they
            backtrack.
        seed: Picks the random starts of Lanczos.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)  # The gradient is 0 here.
        >>> optimizer = NewtonCG([x], tol=1e-3)
        >>> round(minimize(optimizer, lambda: x.cos().sum()).loss, 3)
        -2.0
    """

    _RULES: ClassVar[Rules] = {
        "curvature_tol": POSITIVE.or_none(),
        "L2": POSITIVE.or_none(),
        "seed": SEED,
    }

    def __init__(
        self,
        params: Params,
        *,
        curvature_tol: float | None = None,
        L2: float | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(params, curvature_tol=curvature_tol, L2=L2, seed=seed, **options)

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        epsilon, L2 = options["curvature_tol"], options["L2"]
        steps = TruncatedNewton(epsilon or 0.0, L2, max(run.best.norm, 1.0))
        return SecondOrder(steps, epsilon, L2, options["seed"])


@dataclass(eq=False)
class TruncatedNewton(NewtonSteps):
    """`reach` is the first length of a curvature step when L₂ is unknown."""

    epsilon: float
    L2: float | None
    reach: float
    cg: ConjugateGradient | None = None
    turn: CurvatureStep | None = None

    def iterate(self, run: Run) -> None:
        if self.turn is None and self.search is None:
            self._plan(run)
        if self.turn is not None:
            step, self.turn = self.turn.take(run), None
            self._note_curvature(run, step)
            if step is not None and run.offer(step):
                self.reach = 4 * step.length
                return
            # The curvature was only noise in the products.
            self.direction, self.search = run.best.g.neg(), Backtracking(run.first_step(None))
        self._backtrack(run)

    def resumed(self, run: Run) -> Method:
        return TruncatedNewton(self.epsilon, self.L2, self.reach, plain_step=self.plain_step)

    def _plan(self, run: Run) -> None:
        x = run.best
        self.cg = self.cg or ConjugateGradient.start(x, self.epsilon, forcing_term(run, x))
        (direction, curvature), self.cg = self.cg.solve(run), None
        if curvature is None:
            self.direction, self.search = direction, Backtracking.newton()
        else:
            length = -2 * curvature / self.L2 if self.L2 and curvature else self.reach
            self.turn = CurvatureStep.along(run, x, direction, curvature, length)
