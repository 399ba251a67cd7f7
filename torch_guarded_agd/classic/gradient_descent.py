"""Gradient descent, with five ways to choose the step (Waldspurger 1.1; 2017, E.1)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from ..core.optim.groups import Params
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import FRACTION, Rules, one_of
from ..core.run import Method, Run
from ..core.vectors.point import Point
from ..core.vectors.space import along
from ..search.backtracking import Backtracking
from ..search.wolfe import WolfeSearch

_EXACT = 1e-6
"""An exact line search ends when the slope has fallen to this share of the first."""


class GradientDescent(FullBatchOptimizer):
    """x⁺ = x − t·∇f(x).

    Args:
        step: How t is chosen.
            "fixed": `lr`. "scheduled": `lr`/(k + 1) at iteration k. Either halves `lr` after a
            failed evaluation.
            "semi-adaptive": t = 1/L, with L doubled whenever f falls by less than ‖g‖²/2L. It
            starts at `lr` (1 in the paper) and never grows.
            "backtracking": Waldspurger's Algorithm 2. Its a_max is `lr` or, without one, twice
            the last step.
            "exact": a local minimiser along the line.
        c, tau: The Armijo constant and the shrinking factor of "backtracking".

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = GradientDescent([x], tol=1e-3)
        >>> minimize(optimizer, lambda: (x - 1).cosh().sum()).status.name
        'CONVERGED'
    """

    _RULES: ClassVar[Rules] = {
        "step": one_of("fixed", "scheduled", "semi-adaptive", "backtracking", "exact"),
        "c": FRACTION,
        "tau": FRACTION,
    }

    def __init__(
        self,
        params: Params,
        *,
        step: str = "backtracking",
        c: float = 0.5,
        tau: float = 0.5,
        **options: Any,
    ) -> None:
        super().__init__(params, step=step, c=c, tau=tau, **options)
        if step in ("fixed", "scheduled") and self._options()["lr"] is None:
            raise ValueError(f"step={step!r} needs lr, but lr is None. Other rules estimate it.")

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        rule, lr = options["step"], options["lr"]
        if rule in ("fixed", "scheduled"):
            return PresetDescent(run.best, lr, rule == "scheduled")
        if rule == "exact":
            return ExactDescent(run.first_step(lr))
        if rule == "semi-adaptive":
            return ArmijoDescent(Backtracking.semi_adaptive(run, lr))
        search = Backtracking(lr or run.first_step(None), False, options["c"], options["tau"])
        return ArmijoDescent(search, growth=2.0, longest=lr)


@dataclass(eq=False)
class PresetDescent(Method):
    """Steps of a length chosen in advance, taken whether or not they descend."""

    x: Point
    lr: float
    scheduled: bool
    k: int = 0

    def iterate(self, run: Run) -> None:
        x = run.oracle.evaluate(along(self.x.x, self.x.g, -self.step_size))
        if x.ok:
            self.x, self.k = x, self.k + 1
            run.offer(x)
        else:
            self.x, self.lr = run.best, self.lr / 2

    def resumed(self, run: Run) -> Method:
        return replace(self, x=run.best)

    @property
    def step_size(self) -> float:
        return self.lr / (self.k + 1) if self.scheduled else self.lr

    @property
    def caveat(self) -> str:
        return "Or lr does not suit this loss: step='backtracking' needs none."


@dataclass(eq=False)
class ArmijoDescent(Method):
    """Backtracking from `longest` if there is one, else from `growth` times the last step."""

    search: Backtracking
    growth: float = 1.0
    longest: float | None = None

    def iterate(self, run: Run) -> None:
        run.descend(self.search.step(run, run.best)[0])
        self.search.t = self.longest or self.growth * self.search.t

    def resumed(self, run: Run) -> Method:
        return replace(self, search=self.search.fresh())

    @property
    def step_size(self) -> float:
        return self.search.t


@dataclass(eq=False)
class ExactDescent(Method):
    """Steps to where the slope along the line vanishes."""

    t: float
    search: WolfeSearch | None = None

    def iterate(self, run: Run) -> None:
        self.search = self.search or WolfeSearch(run.best, run.best.g.neg(), self.t, _EXACT)
        step = self.search.search(run)
        t, self.search = self.search.t, None
        run.descend(step)
        self.t = t

    def resumed(self, run: Run) -> Method:
        return ExactDescent(self.t)

    @property
    def step_size(self) -> float:
        return self.t
