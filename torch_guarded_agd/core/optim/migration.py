"""Bringing a saved state from an older format to the current one.

A saved record is a dict of its fields, with its class's name under `TYPE_KEY`. `_CHANGES[n]` lists
what turns the records of format n into those of format n + 1. A state passes through each list in
turn. A change names a record exactly, so one for a base class must be repeated for its subclasses.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Callable
from typing import Any

import torch

from ..geometry.geometry import Geometry
from ..record import TYPE_KEY, encode

Saved = dict[str, Any]
Change = tuple[str, Callable[[Saved], Saved]]
"""The name of a record, and a function that returns its new form."""


def _rename(record: str, new: str) -> Change:
    return record, lambda saved: saved | {TYPE_KEY: new}


def _rename_field(record: str, old: str, new: str) -> Change:
    return record, lambda saved: {new if key == old else key: saved[key] for key in saved}


def _add(record: str, **fields: Any) -> Change:
    return record, lambda saved: saved | fields


def _split_setup(driver: Saved) -> Saved:
    """Format 1 has the layout and the options in one string, which is empty after an interrupt."""
    if not driver["setup"]:
        return driver | {"setup": None}
    layout, bracket, options = driver["setup"].partition(" [(")
    setup = {"layout": layout, "options": dict(ast.literal_eval(bracket.strip() + options))}
    return driver | {"setup": {TYPE_KEY: "Setup", **setup}}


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
    return {TYPE_KEY: "Pairs", **fields, "gamma": metric["gamma"], "knows_gradient": False}


def _quasi_newton(steps: Saved) -> Saved:
    """The gradient's coordinates are dropped: they are computed again from the best point."""
    return {
        TYPE_KEY: "QuasiNewton",
        "pairs": steps["metric"],
        "plain_step": steps["metric"]["gamma"],
        "dense": None,
        "longest": 1.0,
        "scaling": {TYPE_KEY: "SelfScaling", "shortness": steps["shortness"], "bold": False},
        **{key: steps[key] for key in ("scaled", "failed", "fall", "search")},
    }


def _fewer_measurements(rounding: Saved) -> Saved:
    """What format 1 measured for its endings is now measured afresh by each check."""
    dropped = ("sensitivity", "lopsided", "measured_iteration")
    return {key: value for key, value in rounding.items() if key not in dropped} | {
        "short_error": 0.0,
        "constant": None,
    }


def _monitor_with_checks(monitor: Saved) -> Saved:
    return monitor | {
        "fell": monitor["mark_iteration"],
        "quiet_until": 0,
        "checked_grad": -1.0,
        "contradictions": 0,
        "check": None,
        "retreat": None,
        "mark": monitor["mark"]["f"],
        "moved": False,
        "retreated": False,
    }


def _ledger_without_M(ledger: Saved) -> Saved:
    """The window's fall is still in the run's `gain`, from where the next step books it."""
    kept = ("G", "smallest", "L", "alpha", "calls")
    return {TYPE_KEY: "Ledger", **{key: ledger[key] for key in kept}, "fall": 0.0}


def _guard_with_races(guard: Saved) -> Saved:
    """A round in progress becomes an audit with enough credit to take its next step."""
    race = {"calls": 1, "cheap_calls": 0, "cheap_fall": 0.0, "marks": []}
    audit = guard["audit"] and {TYPE_KEY: "Audit", "round": guard["audit"], **race}
    kept = {key: value for key, value in guard.items() if key != "owed"}
    return kept | {"audit": audit, "credit": 2.0 if audit else 0.0, "spent": 0}


_CHANGES: dict[int, list[Change]] = {
    1: [
        ("Driver", _split_setup),
        _rename_field("Driver", "suspect", "may_be_random"),
        ("Rounding", _fewer_measurements),
        _add("Repeatability", dependence_known=True),
        _add("Trend", faded=math.inf),
        ("Monitor", _monitor_with_checks),
        ("Guard", _guard_with_races),
        ("Ledger", _ledger_without_M),
        _rename("Paper", "PracticalRounds"),
        _rename("PaperRound", "PracticalRound"),
        _rename("PaperUntilGuilty", "PracticalUntilGuilty"),
        _add("Rounds", certify_every=1),
        _add("Theory", certify_every=1),
        _add("PracticalRounds", certify_every=1),
        _add("UntilGuilty", certify_every=1),
        _add("PracticalUntilGuilty", certify_every=1),
        _add("Proximal", units=None),
        ("Ray", lambda ray: ray | {"limit": ray["steps"] + 8}),
        _add("SecondOrder", eta=None),
        _add("CurvatureStep", both_ways=False),
        _add("QuadraticModel", multiplier=0.0),
        _add("TrustSteps", epsilon=None, meets_rule=False),
        _add("Run", geometry=encode(Geometry()), box=None, entrywise=False),
        _add("Point", free=None, active=0),
        ("Momentum", lambda steps: steps | {"plain_step": 1 / steps["L"]}),
        ("Metric", _pairs_from_basis),
        ("SelfScaledBFGS", _quasi_newton),
    ],
}

NEW_OPTIONS = {
    "precondition": True,
    "certify_every": 1,
    "epsilon": None,
    "lower": None,
    "upper": None,
}
"""Options that older states lack, with the value that a pickled optimizer gets. A `state_dict`
gets the value of the optimizer that loads it."""

FORMAT = len(_CHANGES) + 1
"""The format that this version writes."""


def migrate(plain: Any, saved_format: int) -> Any:
    """Encoded records of `saved_format` in the current format. `plain` is left as it is."""
    for number in range(saved_format, FORMAT):
        plain = _apply(_CHANGES[number], plain)
    return plain


def _apply(changes: list[Change], plain: Any) -> Any:
    """Change the inner records first, and then the record that holds them."""
    if isinstance(plain, list):
        return [_apply(changes, item) for item in plain]
    if not (isinstance(plain, dict) and TYPE_KEY in plain):
        return plain
    saved = {key: _apply(changes, value) for key, value in plain.items()}
    for record, change in changes:
        if saved[TYPE_KEY] == record:
            saved = change(saved)
    return saved
