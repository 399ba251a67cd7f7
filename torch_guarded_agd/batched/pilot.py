"""A few calls before a batch: are the rows independent, and how many fit into a chunk?"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.evaluation.rounding import EPS32
from ..gauss_newton.graph import Graph
from .problem import RowProblem, pull_back

_NUDGE = 0.03
"""The rows are moved by up to this share, so that they differ and are not at their answers."""

_SAMPLE = 256
"""The most rows that are called together, to see whether they change each other."""


class Pilot(NamedTuple):
    """For one row: the numbers that `fun` returns, and those that its graph holds.

    Attributes:
        eps, inner_eps: The rounding of the result's dtype, and of the coarsest in the graph.
        has_idle: Whether some entry's gradient was 0 in all rows.
    """

    outputs: int
    entries: float
    eps: float
    inner_eps: float
    has_idle: bool


def pilot(problem: RowProblem) -> Pilot:
    """Measure one call of `fun`. How the rows are solved depends on none of its values."""
    index, x = sample_rows(problem, 4 if len(problem.start) == 3 else 3)
    leaf, output = _call(problem, index, x)
    sizes: list[tuple[int, torch.dtype]] = []
    for node in Graph.behind([output], [leaf]).nodes:
        node.register_prehook(
            lambda grads: sizes.extend((g.numel(), g.dtype) for g in grads if g is not None)
        )
    gradient = pull_back(output, leaf, torch.ones_like(output))
    has_idle = bool((gradient.nan_to_num(0.0) == 0).all(0).any())
    entries, inner = sum(size for size, _ in sizes), max(_eps(dtype) for _, dtype in sizes)
    return Pilot(output.shape[1], entries / len(index), _eps(output.dtype), inner, has_idle)


def check_independence(problem: RowProblem, chunk_size: int, eps: float) -> None:
    """Raise unless rows give the same results alone as among others.

    Two rows are tried, since a single one might be the row that a `max` over all of them picks.
    """
    index, x = sample_rows(problem, max(min(_SAMPLE, chunk_size, len(problem.start)), 2))
    leaf, output = _call(problem, index, x)
    is_finite = output.isfinite().all(1)
    first, last = (int(order.to(x).argmax()) for order in (is_finite, is_finite.flip(0)))
    seeds = torch.zeros_like(output)
    seeds[first] = torch.linspace(1, 2, output.shape[1], device="cpu").to(output)
    slopes = pull_back(output, leaf, seeds).nan_to_num(0.0, 0.0, 0.0).abs()
    leaked = slopes.ne(0).any(1)
    leaked[first] = False
    # A loss may be near 0 by cancellation. Other rows, and its slopes, show the size of its terms.
    typical = output.detach().norm(dim=1).where(is_finite, math.nan).nanmedian().nan_to_num(0.0)
    typical += eps ** (1 / 3) * slopes[first] @ x[first].abs().where(x[first] != 0, 1)

    def changes_alone(row: int) -> bool:
        own, alone = output[row].detach(), _call(problem, index[row, None], x[row, None])[1][0]
        if own.shape != alone.shape or own.isfinite().all() != alone.isfinite().all():
            return True
        return bool((own - alone).norm() > eps ** (1 / 3) * (own.norm() + typical))

    if any([changes_alone(first), changes_alone(-1 - last), leaked.any()]):
        raise ValueError(
            "A row's result from fun changes with the other rows, or at random. Look for a sum, "
            "mean, max or norm over the first axis, for BatchNorm, and for dropout."
        )


def sample_rows(problem: RowProblem, count: int) -> tuple[Tensor, Tensor]:
    """Rows from all over the batch, and points near their starts."""
    steps = torch.arange(count, device="cpu")
    index = (steps * (len(problem.start) - 1) // max(count - 1, 1)).to(problem.start.device)
    nudges = (1 + _NUDGE * (steps[:, None] + 1) / count).to(problem.start)
    return index, problem.box(index).project(problem.start[index] * nudges)


def _call(problem: RowProblem, index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    try:
        return problem.call(index, x)
    except (RuntimeError, TypeError, IndexError) as error:
        if not any(word in str(error) for word in ("size", "shape", "list", "tuple", "dict")):
            raise
        raise ValueError(
            f"fun failed on {len(x)} of the {len(problem.start)} rows: {error}\n{problem.hint()}"
        ) from error


def _eps(dtype: torch.dtype) -> float:
    """16-bit numbers are held to float32's precision, as in a single run."""
    return min(torch.finfo(dtype).eps, EPS32)
