"""Closure calls of every method on the paper's regression, for docs/methods.md."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from statistics import median

from torch.optim import Optimizer

from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, Status, classic, minimize, problems

from ..harness.meter import in_fresh_processes
from ..harness.tables import table

_BUDGET = 20_000

METHODS: dict[str, Callable[..., Optimizer]] = {
    "GuardedQuasiNewton": GuardedQuasiNewton,
    "GuardedQuasiNewton, second order": partial(GuardedQuasiNewton, second_order=True),
    "GuardedAGD": GuardedAGD,
    "GuardedAGD.paper": GuardedAGD.paper,
    "GuardedAGD.theory": partial(GuardedAGD.theory, L1=7, L2=10),
    **{name: getattr(classic, name) for name in classic.__all__ if name != "Langevin"},
    "AlmostConvexAGD": partial(classic.AlmostConvexAGD, gamma=0.01, L=7),
    "HeavyBall": partial(classic.HeavyBall, L=7, mu=0.01),
}


def measure(name: str, seeds: int) -> list[object]:
    """The median over seeds. The closure only returns its loss, so a product is one call."""
    calls = []
    for problem in map(problems.biweight, range(seeds)):
        optimizer = METHODS[name](problem.params, tol=problem.tol)
        report = minimize(optimizer, problem.loss, max_evals=_BUDGET, progress=False)
        calls.append(report.evaluations if report.status is Status.CONVERGED else math.inf)
    typical = median(calls)
    return [name, f"{typical:,}" if typical < math.inf else "miss", calls.count(math.inf)]


def run(quick: bool, workers: int) -> str:
    """The table."""
    tasks = [(name, 1 if quick else 5) for name in METHODS]
    return table(["", "Calls", "Missed"], in_fresh_processes(measure, tasks, workers, "methods"))
