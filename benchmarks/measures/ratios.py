"""The summary: torch's L-BFGS over each of our optimizers, and the audits' share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from statistics import geometric_mean

from ..harness.solvers import AGD, BASELINE, QUASI_NEWTON, SHORT_BASELINE
from ..harness.tables import table
from . import suite
from .suite import Outcome, select, typical

_OURS = (QUASI_NEWTON, AGD)
_GROUPS: dict[str, Mapping[str, object]] = {
    "Two small networks": suite.NETWORKS,
    "Five classical problems": suite.CLASSICAL,
}


def headline(outcomes: list[Outcome]) -> str:
    """Geometric means over the problems of the medians over the seeds.

    On each problem, torch has the better of the histories that it ran with.
    """

    def best(name: str, solvers: tuple[str, ...], field: str) -> float:
        return min(typical(runs, field) for s in solvers if (runs := select(outcomes, name, s)))

    def cell(names: Mapping[str, object], solver: str, field: str) -> str:
        ours, theirs = (
            geometric_mean(best(name, solvers, field) for name in names)
            for solvers in ((solver,), (BASELINE, SHORT_BASELINE))
        )
        return f"{theirs / ours:.1f}" if ours < math.inf else "a miss"

    rows = (
        [label, f"`{s}`", cell(names, s, "calls"), cell(names, s, "seconds")]
        for label, names in _GROUPS.items()
        for s in _OURS
    )
    return table(["", "", "Times fewer calls", "Times less time"], rows)


def audit_shares(parts: Mapping[str, list[Outcome]]) -> str:
    """The share of a run's calls that went to audits, in the worst run of each part."""

    def cell(outcomes: list[Outcome], solver: str) -> str:
        runs = [o for o in outcomes if o.solver == solver]
        share, name = max((o.audit_calls / len(o.losses), o.problem) for o in runs)
        return f"{share:.1%} ({name})" if share else "none"

    return table(["", *_OURS], ([k, *(cell(v, s) for s in _OURS)] for k, v in parts.items()))
