"""Two small calls before a batch: are the rows independent, and how many fit into a chunk?"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.vectors.ranks import Ranks
from ..gauss_newton.passes import GraphPasses
from ..gauss_newton.workspace import BUDGET, Workspace
from .problem import RowProblem, pull_back

_NUDGE = 0.01
"""The rows are moved by this share, so that they differ and are not exactly at their answers."""


class Pilot(NamedTuple):
    """For one row: the numbers that `fun` returns, and those that its graph holds.

    Attributes:
        has_second_derivative: Whether a Jacobian can be had by columns.
    """

    outputs: int
    entries: float
    has_second_derivative: bool


def pilot(problem: RowProblem, for_jacobian: bool) -> Pilot:
    """Raises ValueError if `fun` mixes rows."""
    rows, device = len(problem.start), problem.start.device
    count = 4 if rows == 3 else 3  # Not all rows, so that data which is not in `args` shows.
    steps = torch.arange(count, device="cpu")
    index = (steps * (rows - 1) // (count - 1)).to(device)
    nudges = (1 + _NUDGE * (steps[:, None] + 1)).to(problem.start)
    x = problem.box(index).project(problem.start[index] * nudges)
    try:
        leaf, output = problem.call(index, x)
        _, fewer = problem.call(index[1:].flip(0), x[1:].flip(0))
    except RuntimeError as error:
        if "size" not in str(error) and "shape" not in str(error):
            raise
        raise ValueError(
            f"fun failed on {count - 1} or {count} of the {rows} rows: {error}\nIt gets only some "
            "rows at a time, so pass each tensor that has a row for each problem in args."
        ) from error

    first = torch.zeros_like(output)
    first[0] = torch.linspace(1, 2, output.shape[1], device="cpu").to(output)
    leaked = pull_back(output, leaf, first, retain_graph=True)[1:].nan_to_num(0.0).any()
    if leaked or _differ(output[1:].detach(), fewer.detach().flip(0), problem.eps ** (1 / 3)):
        raise ValueError(
            "A row's result from fun changes with the other rows, or at random. Look for a sum, "
            "mean or norm over the first axis, for BatchNorm, and for dropout."
        )
    passes = GraphPasses([output], [leaf], Workspace.near(device, BUDGET, Ranks(False)))
    by_columns = for_jacobian and passes.by_columns([0]) is not None
    return Pilot(output.shape[1], passes.entries / count, by_columns)


def _differ(a: Tensor, b: Tensor, tolerance: float) -> bool:
    """In every row, since one alone may be near 0 by chance."""
    if a.shape != b.shape:
        return True
    return bool(((a - b).norm(dim=1) > tolerance * (a.norm(dim=1) + b.norm(dim=1))).all())
