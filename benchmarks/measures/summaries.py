"""The tables of the seven problems and of CUTEst."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from statistics import geometric_mean, median

from ..harness.tables import or_miss, table
from .suite import ENTRANTS, PROBLEMS, Outcome, select


def suite(outcomes: list[Outcome]) -> str:
    """Medians over the seeds."""

    def by_problem(cell: Callable[[list[Outcome]], str]) -> str:
        runs = ([select(outcomes, name, solver) for name in PROBLEMS] for solver in ENTRANTS)
        rows = (
            [s, *(cell(r) if r else "" for r in row)] for s, row in zip(ENTRANTS, runs, strict=True)
        )
        return table(["", *PROBLEMS], rows)

    return "\n\n".join(
        [
            "Closure calls to the goal (seeds missed in brackets):",
            by_problem(_calls),
            "Seconds to the goal:",
            by_problem(lambda runs: or_miss(median(o.seconds for o in runs), ".3g")),
        ]
    )


def cutest_summary(outcomes: list[Outcome], entrants: Sequence[str], base: str) -> str:
    """Problems solved, and calls relative to those of `base` on those that both solve."""
    baseline = {o.problem: o.calls for o in outcomes if o.solver == base}
    rows = []
    for solver in entrants:
        calls = {o.problem: o.calls for o in outcomes if o.solver == solver}
        both = [name for name in calls if max(calls[name], baseline[name]) < math.inf]
        missed = [name for name in calls if calls[name] == math.inf]
        rows.append(
            [
                solver,
                f"{len(calls) - len(missed)} of {len(calls)}",
                f"{geometric_mean(calls[name] / baseline[name] for name in both):.2f}",
                f"{sum(calls[name] for name in both) / sum(baseline[name] for name in both):.2f}",
                ", ".join(missed),
            ]
        )
    return table(["", "Solved", "Calls, geometric mean", "Calls, total", "Missed"], rows)


def _calls(runs: list[Outcome]) -> str:
    missed = sum(o.calls == math.inf for o in runs)
    return or_miss(median(o.calls for o in runs), ",.0f") + (f" ({missed})" if missed else "")
