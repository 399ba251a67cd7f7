"""Langevin Monte Carlo (Ma, (15))."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch import Tensor

from ..core.evaluation.oracle import Stuck
from ..core.optim.groups import Params
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import POSITIVE, SEED, Rules
from ..core.run import Method, Run
from ..core.vectors.space import along


class Langevin(FullBatchOptimizer):
    """x⁺ = x − ∇f(x)/L₁ + √(2λ/L₁)·n, with n standard normal.

    This is a sampler: as 1/L₁ → 0, x follows the Gibbs measure ∝ exp(−f/λ). So the parameters hold
    the latest sample, not the best; `tol` is ignored; and only a budget or a callback ends a run. A
    move that fails is drawn again at half the step.

    Args:
        temperature: λ.
        lr: The step 1/L₁. Required.
        seed: Picks the noise.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(5000, requires_grad=True)
        >>> sampler = Langevin([x], lr=0.05, temperature=0.25)
        >>> report = minimize(sampler, lambda: x.square().sum() / 2, max_evals=100)
        >>> round(x.std().item(), 1)
        0.5
    """

    _RULES: ClassVar[Rules] = {"temperature": POSITIVE, "lr": POSITIVE, "seed": SEED}

    def __init__(
        self, params: Params, *, lr: float, temperature: float, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(params, lr=lr, temperature=temperature, seed=seed, **options)

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        return Diffusion(options["lr"], options["temperature"], options["seed"], options["lr"])


@dataclass(eq=False)
class Diffusion(Method):
    """`t` is the step of the next move: `lr`, unless the last one failed."""

    SAMPLES: ClassVar[bool] = True

    lr: float
    temperature: float
    seed: int
    t: float
    noise: Tensor | None = None

    def iterate(self, run: Run) -> None:
        if self.noise is None:
            self.noise = run.gaussian(self.seed)
        drifted = along(run.best.x, run.best.g, -self.t)
        spread = math.sqrt(2 * self.temperature * self.t)
        move = run.oracle.probe(along(drifted, self.noise, spread), run.best)
        self.noise, self.t = None, self.lr if move.end.ok else self.t / 2
        if move.length == 0:
            raise Stuck
        if move.end.ok:
            run.accept(move.end)

    def resumed(self, run: Run) -> Method:
        return replace(self, t=self.lr, noise=None)

    @property
    def step_size(self) -> float:
        return self.t
