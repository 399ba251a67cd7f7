"""The accelerated non-convex method (2016, section 4)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from ..core.optim.groups import Params
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import FRACTION, POSITIVE, SEED, Rules
from ..core.run import Method, Run
from ..search.backtracking import Backtracking
from ..search.curvature_step import CurvatureStep
from ..search.lanczos import DELTA, Lanczos
from ..search.second_order import SecondOrder
from .almost_convex import Hinge, Pass


class AcceleratedNonconvex(FullBatchOptimizer):
    """Alternates negative-curvature descent with almost-convex AGD.

    With α = min(L₁, max(ε²/Δ, √(εL₂))), a round steps along curvature below −α/2 until there is
    none, at x̂. Then f + L₁·max(‖x − x̂‖ − α/L₂, 0)² is 3α-almost convex, and is minimised to ε/2.
    The number of rounds K over which δ is split, and the inner tolerances, are derived from the
    paper's lemmas rather than copied from it. An iteration is one curvature search or AGD step.

    The next round starts from the lowest point so far, where the paper takes AGD's output. Its
    proof needs only that the start is no higher. AGD's output is still returned if it meets `tol`.

    Given `L2` and `tol`, ε is `tol`. Otherwise each round takes ε = ‖∇f‖/2, and L₂ is doubled when
    a round meets more curvature than it should, and halved when the hinge holds it back.

    Args:
        L1, L2: Lipschitz constants of the gradient and Hessian.
        gap: Δ, a bound on f(x₀) − inf f. Without it, α ignores ε²/Δ and δ is for each search.
        delta: δ, the probability of missing an eigenvalue below −α.
        seed: Picks the random starts of the searches.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)  # The gradient is 0 here.
        >>> optimizer = AcceleratedNonconvex([x], tol=1e-3)
        >>> round(minimize(optimizer, lambda: x.cos().sum()).loss, 3)
        -2.0
    """

    _RULES: ClassVar[Rules] = {
        "L1": POSITIVE.or_none(),
        "L2": POSITIVE.or_none(),
        "gap": POSITIVE.or_none(),
        "delta": FRACTION,
        "seed": SEED,
    }

    def __init__(
        self,
        params: Params,
        *,
        L1: float | None = None,
        L2: float | None = None,
        gap: float | None = None,
        delta: float = DELTA,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(params, L1=L1, L2=L2, gap=gap, delta=delta, seed=seed, **options)

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        L1, L2, tol, seed = options["L1"], options["L2"], options["tol"], options["seed"]
        search = Backtracking.starting(run, L1, options["lr"])
        rounds = Alternation(search, L2 or 0.0, bool(L2), options["gap"], options["delta"], seed)
        return SecondOrder(rounds, math.sqrt(tol * L2) if tol and L2 else None, L2, seed)


@dataclass(eq=False)
class Alternation(Method):
    """`search` holds 1/L₁. At most one of `lanczos`, `turn` and `agd` is in progress."""

    search: Backtracking
    L2: float
    known: bool
    gap: float | None
    delta: float
    seed: int
    lanczos: Lanczos | None = None
    turn: CurvatureStep | None = None
    agd: Pass | None = None

    def iterate(self, run: Run) -> None:
        if self.search.unsettled:
            run.descend(self.search.step(run, run.best)[0])
        elif self.agd is None:
            self._negative_curvature_descent(run)
        else:
            self._almost_convex_agd(run, self.agd)

    def resumed(self, run: Run) -> Method:
        return replace(self, search=self.search.fresh(), lanczos=None, turn=None, agd=None)

    @property
    def step_size(self) -> float:
        return self.search.t

    @property
    def patience(self) -> float:
        return self.agd.patience if self.agd else 0.0

    def _negative_curvature_descent(self, run: Run) -> None:
        x, L1 = run.best, 1 / self.search.t
        self.L2 = L2 = self.L2 or L1 / max(x.norm, 1.0)
        epsilon = run.tol if run.tol and self.known else x.grad_norm / 2
        alpha = math.sqrt(epsilon) * math.sqrt(L2)
        alpha = min(L1, max(epsilon * epsilon / (self.gap or math.inf), alpha))
        if self.turn is None and alpha < L1:
            self.lanczos = self.lanczos or Lanczos.start(
                run, x, self.seed, alpha / 2, delta=self._share_of_delta(epsilon, alpha)
            )
            pair, self.lanczos = self.lanczos.search(run), None
            if pair.value <= -alpha / 2:
                self.turn = CurvatureStep.along(
                    run, x, pair.vector, pair.value, -2 * pair.value / L2
                )
        if self.turn is not None:
            step, self.turn = self.turn.take(run), None
            if step is not None and run.offer(step):
                return
        self.agd = Pass(x, 3 * alpha, L1, epsilon / 2, Hinge(x.x, alpha / L2, L1), x, x)

    def _almost_convex_agd(self, run: Run, agd: Pass) -> None:
        outcome, hinge = agd.step(run), agd.hinge
        assert hinge is not None
        if outcome == "rough":
            self.search.t /= 2
        elif outcome == "nonconvex":
            self.L2 *= 2
        elif agd.grad_norm > agd.epsilon:
            if outcome == "solved":
                self.agd = replace(agd, z=agd.y, steps=0)
            return
        else:
            run.accept_if_within_tol(agd.y)
            if not self.known and hinge.at(run, agd.y.x)[0] > 0:
                self.L2 /= 2
        self.agd = None
        run.note("restart")

    def _share_of_delta(self, epsilon: float, alpha: float) -> float:
        """δ over K rounds, each of at most 1 + 12L₂²Δ/α³ searches."""
        if self.gap is None:
            return self.delta
        searches = 12 * (self.L2 / alpha) ** 2 * self.gap / alpha
        rounds = 1 + searches + 2 * math.sqrt(10) * self.L2 / alpha * self.gap / epsilon
        return max(self.delta / (rounds * (1 + searches)), 1e-100)
