"""Bringing a saved state from an older format to the current one.

A saved record is a dict of its fields, with its class's name under `TYPE_KEY`. `_CHANGES[n]` lists
what turns the records of format n into those of format n + 1. A state passes through each list in
turn. A change names a record exactly, so one for a base class must be repeated for its subclasses.
"""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import Any

from ..record import TYPE_KEY

Saved = dict[str, Any]
Change = tuple[str, Callable[[Saved], Saved]]
"""The name of a record, and a function that returns its new form."""


def _rename(record: str, new: str) -> Change:
    return record, lambda saved: saved | {TYPE_KEY: new}


def _rename_field(record: str, old: str, new: str) -> Change:
    return record, lambda saved: {new if key == old else key: saved[key] for key in saved}


def _split_setup(driver: Saved) -> Saved:
    """Format 1 has the layout and the options in one string, which is empty after an interrupt."""
    if not driver["setup"]:
        return driver | {"setup": None}
    layout, bracket, options = driver["setup"].partition(" [(")
    setup = {"layout": layout, "options": dict(ast.literal_eval(bracket.strip() + options))}
    return driver | {"setup": {TYPE_KEY: "Setup", **setup}}


_CHANGES: dict[int, list[Change]] = {
    1: [
        ("Driver", _split_setup),
        _rename_field("Driver", "suspect", "may_be_random"),
        _rename_field("Rounding", "lopsided", "badly_scaled"),
        _rename_field("Guard", "owed", "audits_due"),
        _rename_field("Ledger", "defaults", "unpaid_windows"),
        _rename("Paper", "PracticalRounds"),
        _rename("PaperRound", "PracticalRound"),
        _rename("PaperUntilGuilty", "PracticalUntilGuilty"),
    ],
}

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
