"""What turns format 3, of release 0.3, into format 4."""

from __future__ import annotations

import math

from .changes import Change, Saved, add, record, without

_FINDINGS = (
    *("witnesses_found", "witnesses_exploited", "audits", "audit_evaluations", "hessian_products"),
    *("lowest_curvature", "validation_error", "jacobians", "jacobian_way", "jacobian_note"),
)


def _run(run: Saved) -> Saved:
    findings = {name: run[name] for name in _FINDINGS} | {"weight_decay": run["decay"]}
    return without(run, "decay", *_FINDINGS) | {"findings": findings}


def _monitor(monitor: Saved) -> Saved:
    kept = {key: monitor[key] for key in ("trend", "retreat", "looked_inward")}
    progress = without(monitor, *kept, "check", "diagnosis") | record("Progress")
    return record("Monitor", progress=progress, **kept)


CHANGES: list[Change] = [
    ("Run", _run),
    ("Monitor", _monitor),
    # What was under way begins again.
    add("Monitor", check=None, diagnosis=None, inward=None, series=None),
    add("Tally", needs_strong_zeros=False),
    add("Turns", left=math.inf, evidence="", sizing=record("Sizing", wanted=0, seed=0)),
    add("Turns", is_small=False),
    add(
        "Turns",
        sparsity=record("Sparsity", is_dense=True, pattern=None, call=0.0, batch=0, forming=0.0),
    ),
    add("Marquardt", is_network=None, wary_from=None, wary_steps=0),
    add("Trust", inputs_first=False, is_timid=False),
    add("Ray", heeds_tol=True),
]
