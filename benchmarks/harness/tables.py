"""The results as Markdown."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def or_miss(value: float, spec: str) -> str:
    """A number, or the word for one that is infinite."""
    return "miss" if value == math.inf else format(value, spec)
