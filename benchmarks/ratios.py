"""The summary: torch's L-BFGS over each of our optimizers, and the audits' share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from statistics import geometric_mean, median

from . import suite, wide
from .solvers import AGD, BASELINE, QUASI_NEWTON
from .suite import Outcome
from .tables import select, table

_OURS = (QUASI_NEWTON, AGD)
_GROUPS: dict[str, Mapping[str, object]] = {
    "Three wide networks": wide.PROBLEMS,
    "Two small networks": suite.NETWORKS,
    "Five classical problems": suite.CLASSICAL,
}


def headline(outcomes: list[Outcome]) -> str:
    """Geometric means over the problems of the medians over the seeds."""

    def cell(names: Mapping[str, object], solver: str) -> str:
        def ratio(field: str) -> float:
            ours, theirs = (
                geometric_mean(
                    median(getattr(o, field) for o in select(outcomes, name, s)) for name in names
                )
                for s in (solver, BASELINE)
            )
            return theirs / ours

        calls = ratio("calls")
        return f"{calls:.1f} and {ratio('seconds'):.1f}" if 0 < calls < math.inf else "a miss"

    rows = ([label, *(cell(names, s) for s in _OURS)] for label, names in _GROUPS.items())
    return table(["Times fewer calls, and times less time", *(f"`{s}`" for s in _OURS)], rows)


def audit_shares(parts: Mapping[str, list[Outcome]]) -> str:
    """The share of a run's calls that went to audits, in the worst run of each part."""

    def cell(outcomes: list[Outcome], solver: str) -> str:
        runs = [o for o in outcomes if o.solver == solver]
        share, name = max((o.audit_calls / len(o.losses), o.problem) for o in runs)
        return f"{share:.1%} ({name})" if share else "none"

    return table(["", *_OURS], ([k, *(cell(v, s) for s in _OURS)] for k, v in parts.items()))
