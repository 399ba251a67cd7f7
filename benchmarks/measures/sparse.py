"""Sparse least squares: the seconds to the answer, beside GTSAM, SciPy and quasi-Newton steps."""

from __future__ import annotations

import bz2
import math
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import torch
from torch import Tensor

from torch_guarded_agd import GuardedGaussNewton, GuardedQuasiNewton, covariance, minimize
from torch_guarded_agd.gauss_newton.sparse.search import Sparsity
from torch_guarded_agd.gauss_newton.workspace import Workspace

from ..harness.meter import Finished, in_fresh_processes, peak_bytes
from ..harness.tables import table
from ..problems import sparse as problems
from ..problems.sparse import FILES, MADE, Sparse

Trace = list[tuple[float, float]]
"""The CPU seconds and the loss, after each closure call."""

_LOWEST = {"Ladybug-49": 26_688.6, "M3500": 137.913, "intel": 45.0047, "sphere2500": 1351.22}
"""Of the residuals in `problems.sparse`. For a made problem it is the lowest that any run finds."""

_NEAR, _ZERO = 1.001, 1e-12
"""The goal is this many times the lowest loss, or this share of the first."""

_REPEATS = 3


def _problem(name: str, folder: Path) -> Sparse:
    return MADE[name]() if name in MADE else problems.from_file(folder / FILES[name])


def _ours(problem: Sparse, watch: Callable[[Any], Any]) -> None:
    optimizer = GuardedGaussNewton(problem.params)
    minimize(optimizer, lambda: watch(problem.residuals()), max_evals=10**6, progress=False)


def _quasi_newton(problem: Sparse, watch: Callable[[Any], Any]) -> None:
    optimizer = GuardedQuasiNewton(problem.params)
    minimize(optimizer, lambda: watch(problem.loss()), max_evals=10**6, progress=False)


def _scipy(problem: Sparse, watch: Callable[[Any], Any], pattern: Any) -> None:
    from scipy.optimize import least_squares

    start = torch.nn.utils.parameters_to_vector(problem.params).detach().numpy().copy()

    @torch.no_grad()
    def residuals(x: Any) -> Any:
        torch.nn.utils.vector_to_parameters(torch.tensor(x), problem.params)
        return watch(problem.vector()).numpy()

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    least_squares(residuals, start, jac_sparsity=pattern, x_scale="jac", **tight)


def _true_pattern(problem: Sparse) -> Any:
    optimizer: Any = GuardedGaussNewton(problem.params)
    with optimizer._open(problem.residuals, math.inf) as session:
        run, sparsity = session.run, Sparsity(is_dense=False)
        sparsity.look(run, workspace := Workspace.near(run.space.device, None, run.space.ranks))
        jacobian: Any = sparsity.jacobian(run, workspace)
    return jacobian.layout.on_host()


def _trace(name: str, solver: str, folder: Path, seconds: float) -> Trace:
    if solver == "GTSAM":
        return _gtsam(folder / FILES[name])
    warnings.simplefilter("ignore")
    _ours(problems.bratu(12), lambda returned: returned)  # Whatever is loaded on first use.
    problem, trace = _problem(name, folder), Trace()
    solve: Any = {"ours": _ours, "quasi-Newton": _quasi_newton, "SciPy": _scipy}[solver]
    given = [_true_pattern(problem)] if solver == "SciPy" else []

    def watch(returned: Tensor | dict[str, Tensor]) -> Any:
        parts = [
            t.detach() for t in (returned.values() if isinstance(returned, dict) else [returned])
        ]
        loss = float(sum(part.square().sum() if part.dim() else part for part in parts))
        trace.append((time.process_time() - began, loss))
        if loss <= _goal(_LOWEST.get(name, 0), trace) or trace[-1][0] > seconds:
            raise Finished
        return returned

    began = time.process_time()
    with suppress(Finished):
        solve(problem, watch, *given)
    return trace


def _gtsam(path: Path) -> Trace:
    """Its own defaults suit the pose graphs best, and those that it copies from Ceres the rest."""
    import gtsam

    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder) / path.stem).write_bytes(bz2.decompress(path.read_bytes()))
        noise, options = gtsam.noiseModel.Isotropic.Sigma, gtsam.LevenbergMarquardtParams()
        if plain.suffix != ".g2o":
            data, options = gtsam.SfmData.FromBalFile(str(plain)), options.CeresDefaults()
            graph = data.generalSfmFactors(noise(2, 1))
            start = gtsam.initialCamerasAndPointsEstimate(data)
        elif "SE3" in plain.read_text():
            graph, start = gtsam.readG2o(str(plain), True)
            graph.add(gtsam.PriorFactorPose3(0, start.atPose3(0), noise(6, 1e-3)))
        else:
            graph, start = gtsam.readG2o(str(plain), False)
            graph.add(gtsam.PriorFactorPose2(0, start.atPose2(0), noise(3, 1e-3)))
    began, trace = time.process_time(), Trace()
    optimizer = gtsam.LevenbergMarquardtOptimizer(graph, start, options)
    for _ in range(8 if plain.suffix == ".g2o" else 25):
        optimizer.iterate()
        trace.append((time.process_time() - began, 2 * optimizer.error()))
    return trace


def _goal(lowest: float, trace: Trace) -> float:
    return max(_NEAR * lowest, _ZERO * trace[0][1])


def _errors(folder: Path) -> float:
    """The time for the errors of one pose, over that of the fit."""
    _ours(problems.bratu(12), lambda returned: returned)
    problem, began = _problem("M3500", folder), time.process_time()
    _ours(problem, lambda returned: returned)
    fitted = time.process_time()
    assert covariance(*problem, of=problem.params[0][1750]).matrix.isfinite().all()
    return (time.process_time() - fitted) / (fitted - began)


def run(folder: Path, quick: bool, workers: int) -> str:
    """A run that misses the goal counts with the seconds that it was given."""
    names, limit = (["intel", "global fit"], 1.0) if quick else ([*FILES, *MADE], 30.0)
    counts = {"ours": _REPEATS, "GTSAM": _REPEATS, "SciPy": 1, "quasi-Newton": 1}
    tasks = [
        (name, solver, folder, limit)
        for name in names
        for solver, count in counts.items()
        for _ in range(
            _REPEATS if solver == "quasi-Newton" and name in MADE and name != "Bratu" else count
        )
        if solver != "GTSAM" or name in FILES
    ]
    traces: dict[tuple[str, str], list[Trace]] = {}
    for task, trace in zip(
        tasks, in_fresh_processes(_trace, tasks, workers, "sparse"), strict=True
    ):
        traces.setdefault(task[:2], []).append(trace)

    def seconds(name: str, solver: str) -> float:
        alike = [
            own
            for (n, s), own in traces.items()
            if n == name and (s == "GTSAM") == (solver == "GTSAM")
        ]
        lowest = min(loss for own in alike for trace in own for _, loss in trace)
        lowest = lowest if solver == "GTSAM" else _LOWEST.get(name, lowest)
        return median(
            next((t for t, loss in trace if loss <= _goal(lowest, trace)), math.inf)
            for trace in traces[name, solver]
        )

    rows, sooner = [], []
    for name in names:
        ours, scipy, plain = (seconds(name, own) for own in ("ours", "SciPy", "quasi-Newton"))
        sooner.append(min(scipy, limit) / ours)
        rows.append(
            [
                name,
                f"{ours:.2f}",
                f"{ours / seconds(name, 'GTSAM'):.2f}" if name in FILES else "",
                f"{'over ' * (scipy > limit)}{sooner[-1]:.1f}",
                f"{'under ' * (plain > limit)}{ours / min(plain, limit):.2f}",
            ]
        )
    header = ["", "Seconds", "Over GTSAM's", "Times sooner than SciPy", "Over quasi-Newton's"]
    errors = median(in_fresh_processes(_errors, [(folder,)] * _REPEATS, workers, "errors"))
    return (
        f"{table(header, rows)}\n\nThe geometric mean against SciPy is at least "
        f"{geometric_mean(sooner):.0f}. The errors of one pose of M3500 take {errors:.2f} of the "
        "time of its whole fit."
    )


def _resident_bytes() -> int:
    """Now, where Linux tells that. Elsewhere, the peak so far."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return peak_bytes()


def _growth(observations: int) -> list[float]:
    """The seconds to the end of the first step and of each later one, and the bytes for the fit."""
    _ours(problems.bratu(12), lambda returned: returned)
    problem, times = problems.made_bundle(observations), [time.process_time()]
    before = _resident_bytes()

    def note(report: Any) -> bool:
        times.append(time.process_time())
        return report.jacobians >= 3

    minimize(GuardedGaussNewton(problem.params), problem.residuals, callback=note, progress=False)
    return [times[1] - times[0], (times[-1] - times[1]) / 2, (peak_bytes() - before) / 2**20]


def growth(quick: bool, workers: int) -> str:
    """Bundle adjustments of two sizes, one after the other."""
    sizes = [10**4, 10**5] if quick else [10**5, 10**6]
    small, large = in_fresh_processes(_growth, [(size,) for size in sizes], 1, "growth")
    names = ["Seconds to the first step", "Seconds for a later step", "Peak memory, MiB"]
    rows = [
        [name, f"{a:,.1f}", f"{b:,.1f}", f"{b / a:.1f}"]
        for name, a, b in zip(names, small, large, strict=True)
    ]
    return table(["Observations", *(f"{size:,}" for size in sizes), "Ratio"], rows)
