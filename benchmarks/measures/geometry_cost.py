"""What the learned geometry costs in calls, where it has little to learn."""

from __future__ import annotations

from functools import partial
from statistics import median

from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton

from ..harness.meter import Meter, in_fresh_processes
from ..harness.solvers import ours
from ..harness.tables import table
from ..problems.small import SMALL

_OURS = {make.__name__: make for make in (GuardedQuasiNewton, GuardedAGD)}
_CALLS = 500

_LEFT = 1e-7
"""The goal leaves this share of the fall, so that it is not decided by rounding."""


def measure(name: str, seed: int, solver: str, calls: int) -> float:
    """The default's calls over those of `precondition=False`, to the higher last loss."""

    def meter(precondition: bool) -> Meter:
        problem, lower, upper = SMALL[name](seed)
        make = partial(_OURS[solver], precondition=precondition, lower=lower, upper=upper)
        return Meter(problem, calls).run(partial(ours, make))

    both = meter(True), meter(False)
    last = max(own.lowest for own in both)
    goal = last + _LEFT * (both[0].losses[0] - last)
    default, raw = (next(n for n, f in enumerate(own.losses, 1) if f <= goal) for own in both)
    return default / raw


def run(quick: bool, workers: int) -> str:
    """The table."""
    seeds, calls = (1, _CALLS // 10) if quick else (5, _CALLS)
    tasks = [(name, s, solver, calls) for solver in _OURS for name in SMALL for s in range(seeds)]
    ratios = iter(in_fresh_processes(measure, tasks, workers, "small problems"))
    rows = [
        [solver, *(format(median(next(ratios) for _ in range(seeds)), ".2f") for _ in SMALL)]
        for solver in _OURS
    ]
    return table(["", *SMALL], rows)
