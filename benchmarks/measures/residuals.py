"""`GuardedGaussNewton` on PINNs: true errors at equal CPU time, and what a Jacobian costs."""

from __future__ import annotations

import math
import time
import warnings
from bisect import bisect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from statistics import geometric_mean, median

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_guarded_agd import GuardedGaussNewton, GuardedQuasiNewton, minimize
from torch_guarded_agd.core.vectors.flat import FlatView
from torch_guarded_agd.core.vectors.ranks import Ranks
from torch_guarded_agd.gauss_newton.jacobian import Jacobian
from torch_guarded_agd.gauss_newton.passes import GraphPasses
from torch_guarded_agd.gauss_newton.residuals import Residuals
from torch_guarded_agd.gauss_newton.robust import Robust
from torch_guarded_agd.gauss_newton.workspace import BUDGET, Workspace

from ..harness.following import Answer
from ..harness.meter import Finished, Meter, in_fresh_processes, peak_bytes
from ..harness.solvers import ALL_SOLVERS, BROYDEN, FOREVER, GAUSS_NEWTON, QUASI_NEWTON
from ..harness.tables import or_miss, table
from ..problems.pinns import PINNS, Pinn, poisson, small_burgers

_SECONDS, _LOOKS = 40.0, 200
_TORCHZERO = "torchzero's Levenberg-Marquardt"
_TOO_LARGE = ("helmholtz", _TORCHZERO)
"""It would need 13 GB."""


def _gauss_newton(pinn: Pinn) -> None:
    optimizer = GuardedGaussNewton(pinn.params, tol=0)
    minimize(optimizer, pinn.residuals, max_evals=FOREVER, progress=False)


def _quasi_newton(pinn: Pinn) -> None:
    optimizer = GuardedQuasiNewton(pinn.params, tol=0)
    minimize(optimizer, pinn.sum_of_squares().loss, max_evals=FOREVER, progress=False)


def _torchzero(pinn: Pinn) -> None:
    import torchzero as tz

    @torch.enable_grad()
    def closure(backward: bool = True) -> Tensor:
        return torch.cat([part.flatten() for part in pinn.residuals().values()])

    optimizer = tz.Optimizer(pinn.params, tz.m.LevenbergMarquardt(tz.m.GaussNewton()))
    while True:
        optimizer.step(closure)


_SOLVERS: dict[str, Callable[[Pinn], object]] = {
    GAUSS_NEWTON: _gauss_newton,
    QUASI_NEWTON: _quasi_newton,
    BROYDEN: lambda pinn: Meter(pinn.sum_of_squares(), FOREVER).run(ALL_SOLVERS[BROYDEN]),
    _TORCHZERO: _torchzero,
}


@dataclass
class Trace(Answer):
    """An answer whose run had a `limit` of CPU seconds."""

    limit: float = math.inf

    @property
    def final(self) -> float:
        """The error when the time was up."""
        return self.errors[max(bisect(self.seconds, self.limit) - 1, 0)]


Problems = Mapping[str, Callable[[int], Pinn]]


def follow(
    build: Callable[[int], Pinn], seed: int, solver: str, limit: float, goal: float
) -> Trace:
    """One run, for up to twice the `limit` until it is at the `goal`. Judging is not timed."""
    warnings.simplefilter("ignore")
    pinn, trace, lowest = build(seed), Trace(limit=limit), math.inf
    began = time.process_time()

    def watched() -> dict[str, Tensor]:
        nonlocal began, lowest
        residuals, now = pinn.residuals(), time.process_time() - began
        if now > (2 * limit if min(trace.errors, default=0) > goal else limit):
            raise Finished
        with torch.no_grad():
            loss = sum(part.square().sum().item() for part in residuals.values())
            due = not trace.seconds or now > trace.seconds[-1] + limit / _LOOKS
            if loss < lowest and (due or loss < lowest / 2):
                trace.seconds.append(now)
                trace.errors.append(pinn.error().item())
        lowest, began = min(lowest, loss), time.process_time() - now
        return residuals

    with suppress(Finished):
        _SOLVERS[solver](replace(pinn, residuals=watched))
    return trace


Traces = dict[tuple[str, str], list[Trace]]


def race(
    problems: Problems, seeds: int, limit: float, workers: int, peers: Sequence[str] = ()
) -> Traces:
    """By problem and solver, one for each seed. The `peers`, which are far behind, get one seed."""
    traces: Traces = {}

    def enter(runs: list[tuple[str, int, str, float]], title: str) -> None:
        tasks = [(problems[name], seed, solver, limit, goal) for name, seed, solver, goal in runs]
        found = in_fresh_processes(follow, tasks, workers, title)
        for (name, _, solver, _), trace in zip(runs, found, strict=True):
            traces.setdefault((name, solver), []).append(trace)

    pairs = [*product(problems, range(seeds))]
    enter([(name, seed, QUASI_NEWTON, math.inf) for name, seed in pairs], "PINNs, goals")
    ours = [(n, seed, GAUSS_NEWTON, traces[n, QUASI_NEWTON][seed].final) for n, seed in pairs]
    others = [
        (n, 0, peer, math.inf) for n, peer in product(problems, peers) if (n, peer) != _TOO_LARGE
    ]
    enter(ours + others, "PINNs")
    return traces


def run(quick: bool, workers: int) -> Traces:
    """The six small PINNs."""
    seeds, limit = (1, _SECONDS / 20) if quick else (3, _SECONDS)
    return race(PINNS, seeds, limit, workers, (BROYDEN, _TORCHZERO))


def _axes(traces: Traces) -> tuple[list[str], list[str]]:
    """The problems and the solvers."""
    names = dict.fromkeys(name for name, _ in traces)
    return [*names], [solver for solver in _SOLVERS if any(solver == own for _, own in traces)]


def summary(traces: Traces) -> str:
    """Medians over the seeds."""
    names, solvers = _axes(traces)

    def gains(name: str) -> tuple[float, float]:
        pairs = [*zip(traces[name, GAUSS_NEWTON], traces[name, QUASI_NEWTON], strict=True)]
        less = median(other.final / own.final for own, other in pairs)
        return less, median(
            other.cost_of(other.final, "seconds") / own.cost_of(other.final, "seconds")
            for own, other in pairs
        )

    def error(key: tuple[str, str]) -> str:
        return f"{median(trace.final for trace in traces[key]):.1e}" if key in traces else ""

    rows = [[solver, *(error((name, solver)) for name in names), ""] for solver in solvers]
    titles = ["Times less error than quasi-Newton", "Times sooner to its last error"]
    for title, ratios in zip(titles, zip(*map(gains, names), strict=True), strict=True):
        every = [*ratios, geometric_mean(ratios) if min(ratios) else 0.0]
        rows.append([title, *(or_miss(ratio or math.inf, ",.1f") for ratio in every)])
    return table(["True error", *names, "Geometric mean"], rows)


def plot(traces: Traces, path: Path) -> None:
    """The first seed."""
    figure, (names, solvers) = Figure(figsize=(13, 6.5), layout="constrained"), _axes(traces)
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(2, 3, place)
        end = traces[name, GAUSS_NEWTON][0].limit
        for solver in (solver for solver in solvers if (name, solver) in traces):
            trace = traces[name, solver][0]
            axes.step(
                [*trace.seconds, 2 * end],
                [*trace.errors, trace.errors[-1]],
                where="post",
                label=solver,
            )
        axes.set(title=name, xlabel="CPU seconds", yscale="log", xlim=(0, end))
    figure.supylabel("true error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=80)


def _jacobian_seconds(points: int) -> list[float]:
    """Read from the graph, and by batched passes."""
    pinn, ranks = poisson(0, points), Ranks(False)
    flat, residuals = FlatView(pinn.params), Residuals.of(pinn.residuals(), Robust())
    workspace = Workspace.near(flat.device, BUDGET, ranks)

    def timed(work: Callable[[], object]) -> float:
        began = time.process_time()
        with torch.no_grad():
            work()
        return time.process_time() - began

    read = median(timed(lambda: Jacobian(residuals, flat, workspace).form()) for _ in range(5))
    passes = GraphPasses(residuals.parts, flat.params, workspace)
    return [read, timed(lambda: passes.by_rows(range(len(flat.params))))]


def _one_step(points: int) -> list[float]:
    """The seconds of the first Gauss-Newton step, and its memory beyond the other steps'."""
    pinn, marks = small_burgers(0, points), []
    optimizer = GuardedGaussNewton(pinn.params)

    def mark(_: object) -> bool:
        marks.append((time.process_time(), peak_bytes()))
        return optimizer.report.jacobians > 0

    minimize(optimizer, pinn.residuals, callback=mark, progress=False)
    return [after - before for before, after in zip(*marks[-2:], strict=True)]


def costs(quick: bool, workers: int) -> str:
    """Of one Jacobian, and of one step as the residuals grow."""
    shrink = 10 if quick else 1
    ((read, passes),) = in_fresh_processes(_jacobian_seconds, [(800 // shrink,)], 1, "Jacobian")
    sizes = [10_000 // shrink, 100_000 // shrink]
    steps = in_fresh_processes(_one_step, [(size,) for size in sizes], workers, "one step")
    rows = [
        ["poisson's Jacobian, read from the graph", f"{read:.3f}", ""],
        ["The same by batched passes", f"{passes:.2f} ({passes / read:.0f} times more)", ""],
        *(
            [
                f"A step on small-burgers, {size:,} residuals",
                f"{seconds:.2f}",
                f"{peak / 2**20:.0f}",
            ]
            for size, (seconds, peak) in zip(sizes, steps, strict=True)
        ),
    ]
    return table(["", "CPU seconds", "MiB beyond the quasi-Newton steps"], rows)
