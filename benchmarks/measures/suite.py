"""Calls, seconds and memory to a goal, on the seven problems."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from statistics import median

from torch_guarded_agd import problems
from torch_guarded_agd.problems import Problem

from ..harness.meter import Meter, in_fresh_processes, lowest
from ..harness.solvers import ADAM, ALL_SOLVERS, AT_RATES, BASELINE, SOLVERS

CLASSICAL: dict[str, Callable[[int], Problem]] = {
    "biweight": problems.biweight,
    "phase": problems.phase,
    "completion": problems.completion,
    "rosenbrock": problems.rosenbrock,
    "lennard-jones": problems.lennard_jones,
}
NETWORKS: dict[str, Callable[[int], Problem]] = {
    "burgers": problems.burgers,
    "mnist": problems.mnist,
}
PROBLEMS = CLASSICAL | NETWORKS
ENTRANTS = (*SOLVERS, ADAM)

_BASELINE_CALLS = {"burgers": 2000, "mnist": 1000}
"""A network's goal is the baseline's loss after this many calls. Others get twice as many."""

_CLASSICAL_BUDGET, _WARM_UP = 5000, 10


@dataclass
class Outcome:
    """One solver on one instance. A miss has infinite `calls` and `seconds`."""

    problem: str
    seed: int
    solver: str
    calls: float
    seconds: float
    own_share: float
    audit_calls: int
    losses: list[float]
    grad_norms: list[float]

    @classmethod
    def of(cls, problem: str, seed: int, solver: str, meter: Meter) -> Outcome:
        """What `meter` saw."""
        calls, seconds = (meter.calls, meter.seconds) if meter.reached else (math.inf, math.inf)
        audits = meter.report.audit_evaluations if meter.report else 0
        own = sum(meter.own_seconds) / sum(meter.closure_seconds)
        return cls(
            problem, seed, solver, calls, seconds, own, audits, meter.losses, meter.grad_norms
        )

    @property
    def lowest(self) -> float:
        """The lowest loss seen."""
        return lowest(self.losses)


def measure(
    make: Callable[[int], Problem],
    name: str,
    seed: int,
    solver: str,
    budget: int,
    goal: float | None,
) -> Outcome:
    """Run to the problem's own tolerance or to `goal`. With neither, the budget is the goal."""
    warnings.simplefilter("ignore")  # The peers warn of overflow at their trial points.
    Meter(make(seed), _WARM_UP).run(ALL_SOLVERS[solver])
    problem = make(seed)
    meter = Meter(problem, budget, -math.inf if goal is None else goal, problem.tol or -math.inf)
    meter.run(ALL_SOLVERS[solver])
    meter.reached |= goal is None and problem.tol is None
    return Outcome.of(name, seed, solver, meter)


def run(quick: bool, workers: int) -> list[Outcome]:
    """Every solver on every problem that it takes part in."""
    seeds, network_seeds, shortening = (1, 1, 10) if quick else (9, 3, 1)
    tasks = [
        (PROBLEMS[name], name, seed, BASELINE, calls // shortening, None)
        for name, calls in _BASELINE_CALLS.items()
        for seed in range(network_seeds)
    ]
    baselines = in_fresh_processes(measure, tasks, workers, "network goals")
    rest: list[tuple[object, ...]] = [
        (
            PROBLEMS[b.problem],
            b.problem,
            b.seed,
            solver,
            2 * _BASELINE_CALLS[b.problem] // shortening,
            b.lowest,
        )
        for b in baselines
        for solver in (*SOLVERS, *AT_RATES[ADAM])
        if solver != BASELINE
    ]
    rest += [
        (PROBLEMS[name], name, seed, solver, _CLASSICAL_BUDGET, None)
        for name in CLASSICAL
        for solver in SOLVERS
        for seed in range(seeds)
    ]
    return at_best_rates(baselines + in_fresh_processes(measure, rest, workers, "seven problems"))


def select(outcomes: Iterable[Outcome], problem: str, solver: str) -> list[Outcome]:
    """One solver's runs on one problem."""
    return [o for o in outcomes if (o.problem, o.solver) == (problem, solver)]


def typical(runs: Iterable[Outcome], field: str) -> float:
    """The median."""
    return median(getattr(outcome, field) for outcome in runs)


def at_best_rates(outcomes: list[Outcome]) -> list[Outcome]:
    """Of a solver that ran at several rates, keep on each problem the best, under its own name."""
    kept = [o for o in outcomes if not any(o.solver in rates for rates in AT_RATES.values())]
    for problem in dict.fromkeys(o.problem for o in outcomes):
        for solver, rates in AT_RATES.items():
            tried = [runs for rate in rates if (runs := select(outcomes, problem, rate))]
            best = min(tried, key=lambda r: (typical(r, "calls"), typical(r, "lowest")), default=[])
            kept += [replace(outcome, solver=solver) for outcome in best]
    return kept
