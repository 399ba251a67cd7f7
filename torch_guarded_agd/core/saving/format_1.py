"""Format 1, of release 0.1: how to check it, and what turns it into format 2."""

from __future__ import annotations

import ast
import math
from typing import Any

import torch
from torch import Tensor

from ..record import TYPE_KEY
from ..report import Status
from .changes import Change, Saved, add, record, rename, rename_field, without

_BASES = {"Subspace": ("basis", "image"), "Metric": ("Q",), "DenseHessian": ("axes",)}
_SQUARES = {"Subspace": ("T",), "Metric": ("M",), "DenseHessian": ("rows",)}
"""The matrices of format 1. All its other tensors are flat vectors, except `gradient`, which
is dropped on loading."""

_WORDS = {
    "status": tuple(Status.__members__),
    "phase": ("idle", "move", "review", "stuck"),
    "verdict": ("", "converged", "guilty", "rough", "outside"),
    "memory": ("regenerate", "store"),
}
"""The fields of format 1 that hold one of a few words."""

_TEXTS = {TYPE_KEY, "message", "failure", "setup", *_WORDS}


def check(driver: Saved | None) -> None:
    """Raise ValueError if a run is damaged. There is no checksum, so each value is looked at."""
    if driver is not None:
        _check(driver, driver["run"]["best"]["x"])


def _check(saved: Any, x: Tensor) -> None:
    if isinstance(saved, list):
        for item in saved:
            _check(item, x)
    if not isinstance(saved, dict):
        return
    kind = saved[TYPE_KEY]
    failed = kind == "Point" and saved["f"] == torch.inf
    for name, value in saved.items():
        if isinstance(value, Tensor):
            fits = _fits(kind, name, value, x) and (failed or bool(value.isfinite().all()))
        else:
            fits = value == value or failed or (kind, name) == ("Knot", "slope")
            fits &= isinstance(value, str) == (name in _TEXTS)
            fits &= name not in _WORDS or value in _WORDS[name]
            _check(value, x)
        if not fits:
            raise ValueError(f"{kind}.{name} has the wrong shape, dtype or value")
    if kind == "Driver":
        _check_driver(saved)
    sides = {len(saved[name]) for name in _BASES.get(kind, ())}
    sides |= {len(saved[name]) for name in _SQUARES.get(kind, ()) if name != "T"}
    if len(sides) > 1:
        raise ValueError(f"the matrices of {kind} do not fit each other")


def _check_driver(saved: dict[str, Any]) -> None:
    """The setup begins with the list of the parameters' indices, unless it is empty."""
    count = saved["setup"].partition("]")[0].count(",") + 1
    if saved["setup"] and [type(flag) for flag in saved["run"]["reached"]] != [bool] * count:
        raise ValueError("Run.reached does not match the parameters")


def _fits(kind: str, name: str, value: Tensor, x: Tensor) -> bool:
    if name in _BASES.get(kind, ()):
        return value.shape[1:] == x.shape and value.dtype == x.dtype
    if name in _SQUARES.get(kind, ()):
        return value.shape == (len(value),) * 2 and value.dtype in (x.dtype, torch.float64)
    return name == "gradient" or (value.shape, value.dtype) == (x.shape, x.dtype)


def _split_setup(driver: Saved) -> Saved:
    """Format 1 has the layout and the options in one string, which is empty after an interrupt."""
    if not driver["setup"]:
        return driver | {"setup": None}
    layout, bracket, options = driver["setup"].partition(" [(")
    listed = ast.literal_eval(bracket.strip() + options)
    return driver | {"setup": record("Setup", layout=layout, options=dict(listed))}


def _pairs_from_basis(metric: Saved) -> Saved:
    """Format 1 has H = γ(I − QᵀQ) + QᵀMQ. Each eigenvector of M becomes a pair, with the same H."""
    Q, size = metric["Q"], metric["size"]
    values, vectors = torch.linalg.eigh(metric["M"][:size, :size].cpu())
    roots = values.abs().clamp(min=torch.finfo(Q.dtype).tiny).sqrt().to(Q)[:, None]
    axes = torch.mm(vectors.T.to(Q), Q[:size], out=torch.empty_like(Q[:size]))
    rows = Q.new_zeros(2 * len(Q), Q.shape[1])
    rows[:size], rows[len(Q) : len(Q) + size] = axes * roots, axes / roots
    D = Q.new_zeros(len(Q))
    D[:size] = 1
    fields = {"rows": rows, "W": D.diag(), "D": D, "seen": torch.zeros_like(D), "count": size}
    return record("Pairs", **fields, gamma=metric["gamma"], knows_gradient=False)


def _quasi_newton(steps: Saved) -> Saved:
    """The gradient's coordinates are dropped: they are computed again from the best point."""
    return record(
        "QuasiNewton",
        pairs=steps["metric"],
        plain_step=steps["metric"]["gamma"],
        dense=None,
        longest=1.0,
        scaling=record("SelfScaling", shortness=steps["shortness"], bold=False),
        **{key: steps[key] for key in ("scaled", "failed", "fall", "search")},
    )


def _fewer_measurements(rounding: Saved) -> Saved:
    """What format 1 measured for its endings is now measured afresh by each check."""
    kept = without(rounding, "sensitivity", "lopsided", "measured_iteration")
    return kept | {"short_error": 0.0, "constant": None}


def _monitor_with_checks(monitor: Saved) -> Saved:
    return monitor | {"fell": monitor["mark_iteration"], "mark": monitor["mark"]["f"]}


def _ledger_without_M(ledger: Saved) -> Saved:
    """The window's fall is still in the run's `gain`, from where the next step books it."""
    kept = ("G", "smallest", "L", "alpha", "calls")
    return record("Ledger", **{key: ledger[key] for key in kept}, fall=0.0)


def _guard_with_races(guard: Saved) -> Saved:
    """A round in progress becomes an audit with enough credit to take its next step."""
    race = {"calls": 1, "cheap_calls": 0, "cheap_fall": 0.0, "marks": []}
    audit = guard["audit"] and record("Audit", round=guard["audit"], **race)
    return without(guard, "owed") | {"audit": audit, "credit": 2.0 if audit else 0.0, "spent": 0}


CHANGES: list[Change] = [
    ("Driver", _split_setup),
    rename_field("Driver", "suspect", "may_be_random"),
    ("Rounding", _fewer_measurements),
    add("Repeatability", dependence_known=True),
    add("Trend", faded=math.inf),
    ("Monitor", _monitor_with_checks),
    add("Monitor", quiet_until=0, checked_grad=-1.0, contradictions=0, check=None, retreat=None),
    add("Monitor", moved=False, retreated=False),
    ("Guard", _guard_with_races),
    ("Ledger", _ledger_without_M),
    rename("Paper", "PracticalRounds"),
    rename("PaperRound", "PracticalRound"),
    rename("PaperUntilGuilty", "PracticalUntilGuilty"),
    *(add(name, certify_every=1) for name in ("Rounds", "Theory", "PracticalRounds")),
    *(add(name, certify_every=1) for name in ("UntilGuilty", "PracticalUntilGuilty")),
    add("Proximal", units=None),
    ("Ray", lambda ray: ray | {"limit": ray["steps"] + 8}),
    add("SecondOrder", eta=None),
    add("CurvatureStep", both_ways=False),
    add("QuadraticModel", multiplier=0.0),
    add("TrustSteps", epsilon=None, meets_rule=False),
    add("Run", geometry=record("Geometry", units=None), box=None, entrywise=False),
    add("Point", free=None, active=0),
    ("Momentum", lambda steps: steps | {"plain_step": 1 / steps["L"]}),
    ("Metric", _pairs_from_basis),
    ("SelfScaledBFGS", _quasi_newton),
]
