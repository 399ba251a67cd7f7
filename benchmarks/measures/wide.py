"""Calls and seconds to the baseline's loss, on networks of a realistic width."""

from __future__ import annotations

import math
from statistics import geometric_mean

from ..harness.meter import in_fresh_processes
from ..harness.solvers import ADAM, AGD, AT_RATES, BASELINE, QUASI_NEWTON, RAW, SOAP
from ..harness.tables import or_miss, table
from ..problems.networks import image_fit, pixel_autoencoder, wide_burgers
from .suite import Outcome, at_best_rates, measure, select, typical

PROBLEMS = {
    "wide-burgers": wide_burgers,
    "pixel-autoencoder": pixel_autoencoder,
    "image-fit": image_fit,
}
ENTRANTS = (QUASI_NEWTON, AGD, BASELINE, RAW, SOAP, ADAM)
_CALLS = 1000


def run(quick: bool, workers: int) -> list[Outcome]:
    """The goal is the baseline's loss after its budget."""
    seeds, calls = (1, _CALLS // 20) if quick else (3, _CALLS)
    tasks = [
        (PROBLEMS[n], n, seed, BASELINE, calls, None) for n in PROBLEMS for seed in range(seeds)
    ]
    baselines = in_fresh_processes(measure, tasks, workers, "wide goals")
    rest = [
        (PROBLEMS[b.problem], b.problem, b.seed, solver, calls, b.lowest)
        for b in baselines
        for solver in (QUASI_NEWTON, AGD, RAW, *AT_RATES[ADAM], *AT_RATES[SOAP])
    ]
    return at_best_rates(baselines + in_fresh_processes(measure, rest, workers, "wide networks"))


def summary(outcomes: list[Outcome]) -> str:
    """Medians over the seeds."""

    def row(solver: str, field: str, spec: str) -> list[str]:
        ours, theirs = (
            [typical(select(outcomes, name, s), field) for name in PROBLEMS]
            for s in (solver, BASELINE)
        )
        cells = [solver, *(or_miss(value, spec) for value in ours)]
        if field == "own_share":
            return [*cells, format(geometric_mean(ours), spec)]
        arrived = max(ours) < math.inf
        return [*cells, f"{geometric_mean(theirs) / geometric_mean(ours):.1f}" if arrived else ""]

    return "\n\n".join(
        table([title, *PROBLEMS, last], (row(solver, field, spec) for solver in ENTRANTS))
        for title, field, spec, last in [
            ("Calls", "calls", ",.0f", "Times fewer"),
            ("Seconds", "seconds", ".3g", "Times less"),
            ("Own time over the closure's", "own_share", ".2f", "Geometric mean"),
        ]
    )
