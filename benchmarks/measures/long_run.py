"""The final loss of a long run on a small PINN, where a dense metric pays most."""

from __future__ import annotations

from functools import partial
from statistics import median

from torch_guarded_agd.problems import burgers

from ..harness.meter import in_fresh_processes
from ..harness.solvers import AGD, BASELINE, BROYDEN, QUASI_NEWTON
from ..harness.tables import table
from .suite import measure, select

ENTRANTS = (QUASI_NEWTON, BROYDEN, AGD, BASELINE)
_CALLS = 6000


def run(quick: bool, workers: int) -> str:
    """The table."""
    seeds, calls = (range(1), _CALLS // 20) if quick else (range(3), _CALLS)
    make = partial(burgers, hidden=(20, 20))
    tasks = [(make, "", seed, solver, calls, None) for solver in ENTRANTS for seed in seeds]
    outcomes = in_fresh_processes(measure, tasks, workers, "long run")

    def row(solver: str) -> list[str]:
        runs, peers = select(outcomes, "", solver), select(outcomes, "", BROYDEN)
        ratio = median(run.lowest / peer.lowest for run, peer in zip(runs, peers, strict=True))
        seconds = median(run.seconds for run in runs)
        return [solver, *(f"{run.lowest:.1e}" for run in runs), f"{ratio:,.2f}", f"{seconds:.0f}"]

    header = ["", *(f"Seed {seed}" for seed in seeds), "Over Broyden's, median", "Seconds"]
    return table(header, map(row, ENTRANTS))
