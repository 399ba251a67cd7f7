"""Perturbed AGD (Jin, Netrapalli and Jordan, 2018, as cited by Ma)."""

from __future__ import annotations

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ..core.evaluation.oracle import Stuck
from ..core.optim.groups import Params
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import POSITIVE, SEED, Rules
from ..core.run import Method, Run
from ..core.vectors.point import Point
from ..core.vectors.space import along
from ..paper.proximal import descends
from ..search.backtracking import Backtracking
from .excursion import CONDITION, Excursion


class PerturbedAGD(FullBatchOptimizer):
    """AGD that exploits negative curvature along its momentum, and is perturbed when stationary.

    With κ = L₁/√(L₂ε), η = 1/(4L₁), θ = 1/(4√κ), γ = θ²/η and s = γ/(4L₂), let y = x + (1 − θ)v.
    If the curvature from y to x is below −γ, then v = 0, after x has moved to the better of
    x ± s·v/‖v‖ if ‖v‖ < s. Otherwise x⁺ = y − η∇f(y) and v = x⁺ − x. Apart from perturbations,
    f(x) + ‖v‖²/(2η) never rises. ε is `tol` if `L2` is given too, else the gradient's norm,
    with κ at most 100.

    There are two departures. A perturbation starts from the best point, to which v does not
    belong, so it sets v = 0. And x stays if neither of x ± s·v/‖v‖ is lower, which takes a wrong L₂
    or rounding: moving would break the fall above.

    Args:
        L1: The smoothness. It is estimated if None, and doubled if a step shows it too small.
        L2: The Hessian's Lipschitz constant. L₁/max(‖x‖, 1) by default.
        seed: Picks the perturbations.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)  # The gradient is 0 here.
        >>> optimizer = PerturbedAGD([x], tol=1e-3)
        >>> round(minimize(optimizer, lambda: x.cos().sum()).loss, 3)
        -2.0
    """

    _RULES: ClassVar[Rules] = {"L1": POSITIVE.or_none(), "L2": POSITIVE.or_none(), "seed": SEED}

    def __init__(
        self,
        params: Params,
        *,
        L1: float | None = None,
        L2: float | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(params, L1=L1, L2=L2, seed=seed, **options)

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        search = Backtracking.starting(run, options["L1"], options["lr"])
        return PerturbedMomentum(search, options["seed"], run.best, L2=options["L2"])


@dataclass(eq=False)
class PerturbedMomentum(Excursion):
    """`v` is None where the source has v = 0."""

    L2: float | None = None
    v: Tensor | None = None
    kappa: float = CONDITION

    def resumed(self, run: Run) -> Excursion:
        return PerturbedMomentum(self.search.fresh(), self.seed, run.best, L2=self.L2)

    @property
    def patience(self) -> float:
        return 40 * math.sqrt(self.kappa)

    def _constants(self, run: Run) -> tuple[float, float, float, float]:
        """η, θ, γ and s."""
        L1 = 1 / self.search.t
        L2 = self.L2 or L1 / max(run.best.norm, 1.0)
        if self.L2 and run.tol:
            self.kappa = L1 / math.sqrt(L2 * run.tol)
        else:
            self.kappa = L1 / max(math.sqrt(L2) * math.sqrt(run.best.grad_norm), L1 / CONDITION)
        eta, theta = 1 / (4 * L1), 1 / (4 * math.sqrt(max(self.kappa, 1.0)))
        gamma = theta * theta / eta
        return eta, theta, gamma, gamma / (4 * L2)

    def _move(self, run: Run) -> None:
        if self.search.unsettled:
            self.x = self.search.step(run, self.x)[0].end
            return
        (eta, theta, gamma, s), x, v = self._constants(run), self.x, self.v
        y = x
        if v is not None:
            to_y = run.oracle.probe(along(x.x, v, 1 - theta), x)
            y = to_y.end
            if not y.ok or to_y.reversed().curvature < -gamma:
                self.x, self.v = self._exploit(run, v, s) if y.ok else x, None
                run.note("restart")
                return
        descent = run.oracle.probe(along(y.x, y.g, -eta), y)
        if descent.length == 0 and v is None:
            raise Stuck
        if descends(run.rounding, descent, 1 / self.search.t):
            self.x, self.v = descent.end, descent.end.x - x.x
        else:
            self.search.t, self.v = self.search.t / 2, None

    def _exploit(self, run: Run, v: Tensor, s: float) -> Point:
        speed = run.space.norm(v)
        if not 0 < speed < s:
            return self.x
        steps = [run.oracle.probe(along(self.x.x, v, t / speed), self.x) for t in (s, -s)]
        better = min(steps, key=lambda step: step.rise)
        return better.end if better.rise < 0 else self.x

    def _perturb(self, run: Run, origin: Point) -> None:
        super()._perturb(run, origin)
        self.v = None

    def _noise(self, run: Run) -> Tensor:
        """Uniform in the ball of radius √n: a point of the sphere in n + 2 dimensions, cut."""
        n, normal = run.space.dimension, run.gaussian(self.seed)
        two_more = random.Random(f"{self.seed} {run.draws}").expovariate(0.5)  # χ² with 2 degrees.
        return normal * math.sqrt(n / (run.space.dot(normal, normal) + two_more))

    def _duration(self, run: Run) -> float:
        return self._growth_time(run, self._constants(run)[1])
