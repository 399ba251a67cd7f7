"""The results as Markdown."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from statistics import geometric_mean, median

from .meter import lowest
from .overhead import Cost
from .solvers import AGD, BASELINE, NCG, QUASI_NEWTON, SOLVERS
from .suite import CLASSICAL, PROBLEMS, Outcome


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def select(outcomes: Iterable[Outcome], problem: str, solver: str) -> list[Outcome]:
    """One solver's runs on one problem."""
    return [o for o in outcomes if (o.problem, o.solver) == (problem, solver)]


def suite(outcomes: list[Outcome]) -> str:
    """Medians over seeds, and the ratios that the targets are about."""

    def by_problem(cell: Callable[[list[Outcome]], str]) -> str:
        runs = ([select(outcomes, name, solver) for name in PROBLEMS] for solver in SOLVERS)
        rows = (
            [s, *(cell(r) if r else "" for r in row)] for s, row in zip(SOLVERS, runs, strict=True)
        )
        return table(["", *PROBLEMS], rows)

    return "\n\n".join(
        [
            "Closure calls to the goal (seeds missed in brackets):",
            by_problem(_calls),
            "Seconds to the goal:",
            by_problem(lambda runs: or_miss(median(o.seconds for o in runs), ".3g")),
            table(["Measure", "Result"], _headlines(outcomes)),
        ]
    )


def _headlines(outcomes: list[Outcome]) -> list[tuple[str, str]]:
    def ratios(ours: str, theirs: str, names: Iterable[str], field: str) -> dict[str, float]:
        def typical(name: str, solver: str) -> float:
            return median(getattr(o, field) for o in select(outcomes, name, solver))

        return {name: typical(name, theirs) / typical(name, ours) for name in names}

    def mean(values: dict[str, float]) -> str:
        missed = [name for name, value in values.items() if not 0 < value < math.inf]
        if missed:
            return f"none: a miss on {', '.join(missed)}"
        return f"{geometric_mean(values.values()):.2f} times less"

    calls = ratios(QUASI_NEWTON, BASELINE, PROBLEMS, "calls")
    worst = min(calls, key=lambda name: calls[name])
    completions = zip(
        *(select(outcomes, "completion", s) for s in (QUASI_NEWTON, BASELINE)), strict=True
    )
    worst_seed = max(
        ours.calls / theirs.calls for ours, theirs in completions if theirs.calls < math.inf
    )
    early = [lowest(o.losses[:600]) for o in select(outcomes, "mnist", AGD)]
    return [
        (f"{QUASI_NEWTON} to {BASELINE}: calls, geometric mean", mean(calls)),
        ("The same, on Burgers", f"{calls['burgers']:.2f} times less"),
        ("The same, on the worst problem", f"{calls[worst]:.2f} times less ({worst})"),
        ("Its calls over the baseline's, worst completion seed", or_miss(worst_seed, ".2f")),
        ("Seconds, geometric mean", mean(ratios(QUASI_NEWTON, BASELINE, PROBLEMS, "seconds"))),
        (f"{AGD} to {NCG}: calls, five classical", mean(ratios(AGD, NCG, CLASSICAL, "calls"))),
        (f"{AGD}: MNIST loss in 600 calls", f"median {median(early):.3f}, worst {max(early):.3f}"),
    ]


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


def overhead(costs: list[Cost]) -> str:
    """Own time per call, and peak memory where it stands out from the process's own."""
    sizes, solvers = sorted({c.size for c in costs}), dict.fromkeys(c.solver for c in costs)

    def typical(solver: str, size: int, field: str) -> float:
        return median(getattr(c, field) for c in costs if (c.solver, c.size) == (solver, size))

    def cell(solver: str, size: int) -> str:
        seconds = typical(solver, size, "seconds")
        ratio = f" ({typical(BASELINE, size, 'seconds') / seconds:.1f} times less)"
        return f"{1e3 * seconds:.3g} ms{ratio if solver != BASELINE else ''}"

    header = ["", *(f"d = {size:,}" for size in sizes), f"Peak vectors at d = {sizes[-1]:,}"]
    rows = (
        [s, *(cell(s, size) for size in sizes), f"{typical(s, sizes[-1], 'vectors'):.0f}"]
        for s in solvers
    )
    return table(header, rows)


def _calls(runs: list[Outcome]) -> str:
    missed = sum(o.calls == math.inf for o in runs)
    return or_miss(median(o.calls for o in runs), ",.0f") + (f" ({missed})" if missed else "")


def or_miss(value: float, spec: str) -> str:
    """A number, or the word for one that is infinite."""
    return "miss" if value == math.inf else format(value, spec)
