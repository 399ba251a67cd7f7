"""True errors, and the time to reach them, on problems that no default was tuned on."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from statistics import median

import numpy as np
import torch
from torch import Tensor

from torch_guarded_agd import GuardedGaussNewton, minimize

from ..harness.following import Answer, Follower, follow, times_sooner
from ..harness.meter import in_fresh_processes
from ..harness.solvers import BASELINE, GAUSS_NEWTON, QUASI_NEWTON, SHORT_BASELINE, SOLVERS
from ..harness.tables import table
from ..problems import untuned as problems
from ..problems.networks import Judged
from ..problems.untuned import LOG_DOSES, Fit, hill
from . import untuned_features

_PROBLEMS: dict[str, tuple[Callable[[int], Judged], str]] = {
    "Gaussian process": (problems.gaussian_process, QUASI_NEWTON),
    "Tomography": (problems.tomography, QUASI_NEWTON),
    "Neural ODE": (problems.neural_ode, QUASI_NEWTON),
    "Fourier neural operator": (problems.neural_operator, QUASI_NEWTON),
    "Bundle adjustment": (problems.bundle_adjustment, GAUSS_NEWTON),
}
_CALLS, _ROWS, _LOOP_ROWS = 1000, 10_000, 500


def _gauss_newton(problem: Fit, calls: int) -> Answer:
    follower = Follower(problem)

    def residuals() -> Tensor:
        found = problem.residuals()
        follower.see(found.detach().square().sum())
        return found

    minimize(GuardedGaussNewton(problem.params), residuals, max_evals=calls, progress=False)
    return follower.finish()


def measure(name: str, seed: int, solver: str, calls: int) -> Answer:
    """One run."""
    warnings.simplefilter("ignore")
    problem = _PROBLEMS[name][0](seed)
    if solver != GAUSS_NEWTON:
        return follow(problem, SOLVERS[solver], calls)
    warm_up = _PROBLEMS[name][0](seed)
    assert isinstance(problem, Fit) and isinstance(warm_up, Fit)
    _gauss_newton(warm_up, 3)
    return _gauss_newton(problem, calls)


def _batch(seed: int, rows: int) -> list[Answer]:
    """Ours and a SciPy loop: the seconds for a row, and the error on the rows that both get."""
    from scipy.optimize import least_squares

    (batch, curves), doses = problems.dose_response(seed, rows), LOG_DOSES.numpy()

    def one(x: Tensor, y: Tensor) -> object:
        start, readings = x.numpy(), y.numpy()
        fit = least_squares(lambda p: hill(p, doses, np.exp) - readings, start, method="lm")
        return fit.x

    def loop(count: int) -> Tensor:
        return torch.tensor(np.array([*map(one, batch.start[:count], batch.data[0])]))

    def timed(solve: Callable[[int], Tensor], count: int) -> Answer:
        solve(5)
        began, x = time.process_time(), solve(count)
        seconds, truth = (time.process_time() - began) / len(x), curves[:_LOOP_ROWS]
        error = (hill(x[:_LOOP_ROWS], LOG_DOSES, torch.exp) - truth).norm() / truth.norm()
        return Answer([0], [seconds], [error.nan_to_num(math.inf).item()])

    warnings.simplefilter("ignore")
    return [timed(lambda count: batch.first(count).solve().x, rows), timed(loop, _LOOP_ROWS)]


def run(quick: bool, workers: int) -> str:
    """Medians of three seeds. In each cell, torch has the better of its two histories."""
    seeds, shortening = (range(1), 100) if quick else (range(3), 1)
    keys = [(n, s) for n, (_, own) in _PROBLEMS.items() for s in (own, BASELINE, SHORT_BASELINE)]
    tasks = [(name, seed, s, _CALLS // shortening) for name, s in keys for seed in seeds]
    results = iter(in_fresh_processes(measure, tasks, workers, "untuned"))
    found = {key: [next(results) for _ in seeds] for key in keys}

    def row(name: str, ours: str, own: list[Answer], *peers: list[Answer]) -> list[str]:
        def over(what: str) -> str:
            ours, *theirs = (median(getattr(a, what) for a in runs) for runs in (own, *peers))
            ratio = ours / min(theirs)
            return f"{ratio:.2f}" if ratio >= 0.1 else f"{ratio:.0e}"

        sooner = min(times_sooner(own, peer) for peer in peers)
        return [name, f"`{ours}`", over("best"), over("final"), f"{sooner:.1f}"]

    rows = [
        row(name, ours, *(found[name, solver] for solver in (ours, BASELINE, SHORT_BASELINE)))
        for name, (_, ours) in _PROBLEMS.items()
    ]
    batches = in_fresh_processes(_batch, [(s, _ROWS // shortening) for s in seeds], workers, "rows")
    rows.append(
        row("Dose responses", "least_squares_batch", *map(list, zip(*batches, strict=True)))
    )
    for name, (ours, _) in untuned_features.FEATURES.items():
        sides = [(name, seed, own, 1 / shortening) for own in (True, False) for seed in seeds]
        runs = in_fresh_processes(untuned_features.measure, sides, workers, name)
        rows.append(row(name, ours, runs[: len(seeds)], runs[len(seeds) :]))
    return table(["", "", "Best error over the peer's", "Final error", "Times sooner"], rows)
