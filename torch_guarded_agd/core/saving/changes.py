"""Changes to saved records. A saved record is a dict, with its class's name under `TYPE_KEY`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..record import TYPE_KEY

Saved = dict[str, Any]
Change = tuple[str, Callable[[Saved], Saved]]
"""The exact name of a record, and a function that returns its new form."""


def record(name: str, **fields: Any) -> Saved:
    """A new saved record."""
    return {TYPE_KEY: name, **fields}


def without(saved: Saved, *fields: str) -> Saved:
    """`saved` with these fields left out."""
    return {key: value for key, value in saved.items() if key not in fields}


def add(name: str, **fields: Any) -> Change:
    """Set these fields."""
    return name, lambda saved: saved | fields


def rename(name: str, new: str) -> Change:
    """Give a record another name."""
    return add(name, **{TYPE_KEY: new})


def rename_field(name: str, old: str, new: str) -> Change:
    """Give a field another name."""
    return name, lambda saved: without(saved, old) | {new: saved[old]}


def apply(changes: list[Change], plain: Any) -> Any:
    """Change the inner records first, and then the one that holds them. `plain` stays as it is."""
    if isinstance(plain, list):
        return [apply(changes, item) for item in plain]
    if not (isinstance(plain, dict) and TYPE_KEY in plain):
        return plain
    saved = {key: apply(changes, value) for key, value in plain.items()}
    for name, change in changes:
        if saved[TYPE_KEY] == name:
            saved = change(saved)
    return saved
