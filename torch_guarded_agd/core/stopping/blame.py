"""Naming the parameter that a vector points at, for messages."""

from __future__ import annotations

from torch import Tensor

from ..run import Run

_MOST = 0.9
"""The share of a vector's squared norm that lies in the parameter or entry to blame."""


def blamed(run: Run, vector: Tensor, partly: bool = False) -> str:
    """Such as "parameter 'fc.bias'" or "entry 2 of parameter 0"; empty if none stands out.

    With `partly`, what is not a single entry is "some entries".
    """
    space, flat = run.space, run.oracle.flat
    pieces = space.split(vector)
    squares = space.dots(*((piece, piece) for piece in pieces))
    if not max(squares) > _MOST * sum(squares):
        return "some entries" * partly
    index = squares.index(max(squares))
    name, param = f"parameter {flat.names[index]!r}", flat.params[index]
    if space.ranks.shards > 1 or param.numel() == 1:
        return name
    largest, entry = pieces[index].abs().max(0)
    if not largest.item() > (_MOST * squares[index]) ** 0.5:
        return "some entries of " * partly + name
    return f"entry {int(entry) // (1 + param.is_complex())} of {name}"
