"""Networks of real size, also with computed weights, more points or few data."""

from __future__ import annotations

import math
import time
from statistics import median

import torch

from torch_guarded_agd import GuardedGaussNewton, Report, minimize

from ..harness.meter import in_fresh_processes
from ..harness.solvers import BASELINE, FOREVER, GAUSS_NEWTON
from ..harness.tables import table
from ..problems.large_pinns import COMPUTED, LARGE, validated_operator
from ..problems.networks import Judged
from ..problems.pinns import poisson
from . import answers, residuals

_SECONDS, _STEPS, _POINTS = 60.0, 20, 800


def run(quick: bool, workers: int) -> residuals.Traces:
    """Beside `GuardedQuasiNewton`."""
    return residuals.race(LARGE, *((1, _SECONDS / 30) if quick else (3, _SECONDS)), workers)


def computed(quick: bool, workers: int) -> str:
    """True errors at equal time. Medians over the seeds."""
    seeds, limit = (range(1), _SECONDS / 60) if quick else (range(3), _SECONDS / 3)
    tasks = [(make, s, GAUSS_NEWTON, limit, math.inf) for make in COMPUTED.values() for s in seeds]
    traces = iter(in_fresh_processes(residuals.follow, tasks, workers, "computed weights"))
    errors = [median(next(traces).final for _ in seeds) for _ in COMPUTED]
    rows = [
        ["True error", *(f"{error:.1e}" for error in errors)],
        ["Over the plain network's", *(f"{error / errors[0]:.1f}" for error in errors)],
    ]
    return table(["", *COMPUTED], rows)


def _after_steps(points: int, seed: int, steps: int) -> tuple[float, float]:
    """The true error after this many Gauss-Newton steps, and their mean seconds."""
    pinn, last = poisson(seed, points), time.process_time()
    seconds: list[float] = []

    def count(report: Report) -> bool:
        nonlocal last
        before, last = last, time.process_time()
        if report.jacobians > len(seconds):
            seconds.append(last - before)
        return len(seconds) == steps

    optimizer = GuardedGaussNewton(pinn.params, tol=0)
    minimize(optimizer, pinn.residuals, max_evals=FOREVER, callback=count, progress=False)
    with torch.no_grad():
        return pinn.error().item(), sum(seconds) / steps


def more_points(quick: bool, workers: int) -> str:
    """Medians over the seeds."""
    seeds, steps, few = (range(1), 1, _POINTS // 20) if quick else (range(3), _STEPS, _POINTS)
    tasks = [(points, seed, steps) for points in (few, 10 * few) for seed in seeds]
    found, rows = iter(in_fresh_processes(_after_steps, tasks, workers, "more points")), []
    for points in (few, 10 * few):
        error, seconds = map(median, zip(*(next(found) for _ in seeds), strict=True))
        rows.append([f"{points:,}", f"{error:.1e}", f"{seconds:.2f}"])
    return table(["Points", f"True error after {steps} steps", "CPU seconds a step"], rows)


def _best_error(seed: int, solver: str, calls: int) -> float:
    pinn, validate = validated_operator(seed)
    problem = Judged(pinn.params, pinn.sum_of_squares().loss, error=pinn.error, validate=validate)
    return answers.solve(problem, solver, calls).best


def scarce(quick: bool, workers: int) -> str:
    """The operator network with 100 functions. Medians over the seeds."""
    seeds, calls = (range(1), 20) if quick else (range(5), 1000)
    solvers = answers.ENTRANTS
    tasks = [(seed, solver, calls) for solver in solvers for seed in seeds]
    found = iter(in_fresh_processes(_best_error, tasks, workers, "scarce data"))
    errors = {solver: median(next(found) for _ in seeds) for solver in solvers}
    rows = [[name, f"{e:.3f}", f"{e / errors[BASELINE]:.2f}"] for name, e in errors.items()]
    return table(["", "Best error", "Over torch's"], rows)
