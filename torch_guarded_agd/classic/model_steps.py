"""The step that the trust-region and cubic Newton methods share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

from torch import Tensor

from ..core.evaluation.oracle import Stuck
from ..core.optim.groups import Params
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import POSITIVE, SEED, Rules
from ..core.run import Method, Run
from ..core.vectors.point import Point, Secant
from ..search.conjugate_gradient import forcing_term
from ..search.lanczos import Lanczos
from ..search.model import QuadraticModel
from ..search.second_order import SecondOrder
from ..search.subspace import MOST_VECTORS
from .hessian_method import HessianMethod

_ACCEPT = 0.1
"""A step is taken if it gives this share of the fall that the model promised."""

_TRUST = 0.75
"""With this share, the next step may be longer."""

_TIGHT = 1e-3
"""The subproblem's relative residual when L₂ is given, since the theorems solve it exactly."""


@dataclass(eq=False)
class ModelSteps(HessianMethod):
    """Minimise a local model, try the step, and adjust how far the model is trusted.

    The hard case needs the lowest eigenvector. That is found for every step if L₂ is given or the
    problem is small. Otherwise it waits for a stationary point, where `SecondOrder` finds it.

    Attributes:
        L2: If known, the model keeps its source's constant unless a step fails.
    """

    L2: float | None
    seed: int
    _: KW_ONLY
    model: QuadraticModel | None = None
    trial: Tensor | None = None
    promised: float = 0.0

    def iterate(self, run: Run) -> None:
        x = run.best
        if self.trial is None:
            self.model = self.model or self._model_at(run, x)
            self.trial, self.promised = self.model.minimise(run, self._radius)
        step = run.oracle.probe(x.x + self.trial, x)
        self._note_curvature(run, step)
        length, self.trial = run.space.norm(self.trial), None
        promised = self.promised + self._penalty(length)
        if step.length == 0 or not promised < 0:
            raise Stuck
        if step.rise <= _ACCEPT * promised and run.offer(step):
            self._accepted(run, step)
            self.model = None
            if self.L2 is None and step.rise <= _TRUST * promised:
                self._widen(length)
        else:
            self._narrow(length)

    def resumed(self, run: Run) -> Method:
        return replace(self, model=None, trial=None)

    def _model_at(self, run: Run, x: Point) -> QuadraticModel:
        forcing, lanczos = forcing_term(run, x), None
        if self.L2 is not None:
            forcing = min(forcing, _TIGHT)
            lanczos = Lanczos.start(
                run, x, self.seed, math.sqrt(self.L2 * (run.tol or x.grad_norm))
            )
        elif run.space.dimension <= MOST_VECTORS:  # The step needs the same products anyway.
            lanczos = Lanczos.start(run, x, self.seed)
        return QuadraticModel.at(run, x, forcing, lanczos)

    def _radius(self, multiplier: float) -> float:
        """See `search.model.Radius`."""
        raise NotImplementedError

    def _penalty(self, length: float) -> float:
        """What the model adds to its quadratic part."""
        return 0.0

    def _accepted(self, run: Run, step: Secant) -> None:
        """Called with each step that is taken, while `model` still describes its start."""

    def _widen(self, length: float) -> None:
        raise NotImplementedError

    def _narrow(self, length: float) -> None:
        raise NotImplementedError


class ModelOptimizer(FullBatchOptimizer):
    """The options of both methods."""

    _RULES: ClassVar[Rules] = {"L2": POSITIVE.or_none(), "seed": SEED}

    def __init__(
        self, params: Params, *, L2: float | None = None, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(params, L2=L2, seed=seed, **options)

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        L2, tol = options["L2"], options["tol"]
        tolerance = math.sqrt(L2 * tol) if L2 and tol else None
        return SecondOrder(self._steps(run, options), tolerance, L2, options["seed"])

    def _steps(self, run: Run, options: Mapping[str, Any]) -> ModelSteps:
        raise NotImplementedError
