"""What the guard and the witnesses are worth: each optimizer with and without them."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from statistics import geometric_mean, median
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

from torch_guarded_agd import GuardedAGD, Status, minimize
from torch_guarded_agd.core.run import Run
from torch_guarded_agd.core.vectors.point import Secant
from torch_guarded_agd.guarded.guard import Guard
from torch_guarded_agd.guarded.momentum import Momentum

from ..harness.meter import in_fresh_processes
from ..harness.solvers import AGD, QUASI_NEWTON
from ..harness.tables import or_miss, table
from . import suite

_WITHOUT: dict[str, Callable[[], Any]] = {
    "": nullcontext,
    ", no guard": lambda: patch.object(Guard, "_order_audit", lambda *_: None),
    ", witnesses unused": lambda: patch("torch_guarded_agd.guarded.momentum.Ray", lambda *_: None),
}
_VARIANTS = [(QUASI_NEWTON, ""), (QUASI_NEWTON, ", no guard"), *((AGD, key) for key in _WITHOUT)]
_QUADRATIC, _VALLEY, _SIZE = "Quadratic", "Valley", 50


def _measure(name: str, seed: int, solver: str, without: str) -> suite.Outcome:
    with _WITHOUT[without]():
        outcome = suite.measure(suite.CLASSICAL[name], name, seed, solver, 5000, None)
    outcome.solver += without
    return outcome


def _gradient_step(_: Momentum, run: Run) -> Secant:
    """Both families have L₁ ≤ 1."""
    step = run.oracle.probe(run.best.x - run.best.g, run.best)
    run.descend(step)
    return step


def _spectrum(kappa: float) -> Tensor:
    return torch.logspace(-math.log10(kappa), 0, _SIZE, dtype=torch.float64)


def _guarded_calls(family: str, kappa: float) -> float:
    """Gradient descent as the cheap step, to a gradient norm of 10⁻³/κ."""
    start, scales = [1.0] * _SIZE if family == _QUADRATIC else [3.0, 0.0], _spectrum(kappa)
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)

    def closure() -> float:  # By hand, since these runs are long.
        if family == _QUADRATIC:
            x.grad = scales * x.detach()
            return float(x.grad @ x.detach()) / 2
        loss, *gradient = _valley(x[0].item(), x[1].item(), kappa)
        x.grad = x.new_tensor(gradient)
        return loss

    with patch.object(Momentum, "step", _gradient_step):
        optimizer = GuardedAGD([x], tol=1e-3 / kappa, precondition=False)
        report = minimize(optimizer, closure, max_evals=10**6, progress=False)
    return report.evaluations if report.status is Status.CONVERGED else math.inf


def _valley(x: float, y: float, kappa: float) -> tuple[float, float, float]:
    """(y − sin x)²/6 + x²/2κ, and its gradient."""
    height = (y - math.sin(x)) / 3
    return 1.5 * height * height + x * x / (2 * kappa), x / kappa - height * math.cos(x), height


def _plain_calls(family: str, kappa: float) -> float:
    """The same steps alone. On the quadratic the gradient after k steps is λ(1 − λ)ᵏ."""
    tol, calls = 1e-3 / kappa, 1
    if family == _QUADRATIC:
        scales = _spectrum(kappa)
        for bit in range(40, -1, -1):
            calls += 2**bit * bool((scales * (1 - scales) ** (calls + 2**bit - 1)).norm() > tol)
        return calls + 1
    x, y = 3.0, 0.0
    while math.hypot(*(slope := _valley(x, y, kappa)[1:])) > tol:
        x, y, calls = x - slope[0], y - slope[1], calls + 1
    return calls


def _calls(family: str, guarded: bool, kappa: float) -> float:
    return (_guarded_calls if guarded else _plain_calls)(family, kappa)


def variants(quick: bool, workers: int) -> str:
    """The table of median calls on the classical problems."""
    seeds = range(1 if quick else 5)
    tasks = [(name, seed, *v) for name in suite.CLASSICAL for v in _VARIANTS for seed in seeds]
    outcomes, rows = in_fresh_processes(_measure, tasks, workers, "ablation"), []
    for label in map("".join, _VARIANTS):
        calls = [
            median(o.calls for o in suite.select(outcomes, name, label)) for name in suite.CLASSICAL
        ]
        rows.append([label, *(or_miss(c, ",.0f") for c in [*calls, geometric_mean(calls)])])
    return table(["", *suite.CLASSICAL, "Geometric mean"], rows)


def acceleration(quick: bool, workers: int) -> str:
    """The table of calls against κ, with the exponent from the first κ to the last."""
    powers = [2, 3] if quick else [3, 4, 5, 6, 7]
    keys = [(family, guarded) for family in (_QUADRATIC, _VALLEY) for guarded in (True, False)]
    tasks = [(*key, 10.0**power) for power in reversed(powers) for key in keys]
    results = dict(zip(tasks, in_fresh_processes(_calls, tasks, workers, "√κ"), strict=True))
    rows = []
    for family, guarded in keys:
        calls = [results[family, guarded, 10.0**power] for power in powers]
        exponent = math.log10(calls[-1] / calls[0]) / (powers[-1] - powers[0])
        label = f"{family}, {'guarded' if guarded else 'alone'}"
        rows.append([label, *(or_miss(c, ",.0f") for c in calls), f"{exponent:.2f}"])
    return table(["", *(f"κ = 1e{power}" for power in powers), "Exponent"], rows)
