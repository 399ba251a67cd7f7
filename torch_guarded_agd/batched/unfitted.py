"""The look of `core.stopping.unfitted` for a batch. It tests `fun`, so a few rows are enough."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.formulas import MARGIN
from ..core.report import warn
from ..core.stopping.unfitted import LOOKS, UNFITTED, nudge
from .pilot import sample_rows
from .problem import Loss, RowProblem, pull_back

_SAMPLE = 8
"""The most rows that are looked at."""


def warn_of_unfitted(problem: RowProblem, loss: Loss, answers: Tensor, chunk_size: int) -> None:
    """Warn if the loss depends on an entry that no row's gradient reaches."""
    index, _ = sample_rows(problem, min(_SAMPLE, chunk_size, len(answers)))
    x, box = answers[index], problem.box(index)

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        """The losses, and the entries on which all gradients are 0."""
        leaf, output = problem.loss_and_constraints(index, x, loss)
        seeds = torch.zeros_like(output)
        seeds[:, 0] = 1
        gradient = problem.derivative(lambda: pull_back(output, leaf, seeds, retain_graph=True))
        f = output[:, 0].detach()
        return f, ((gradient == 0) | ~f.isfinite()[:, None]).all(0)

    def nudged(entries: Tensor) -> tuple[Tensor, Tensor]:
        """By how much nudging them changes each loss, and those of them that stay idle."""
        moved, still = evaluate(box.project(box.moved(x, nudge(x, problem.eps) * entries)))
        return (moved - f).nan_to_num(0.0, 0.0, 0.0).abs(), entries & still

    f, idle = evaluate(x)
    least = MARGIN * problem.eps * f.abs() + problem.eps**0.5 * nudged(torch.ones_like(idle))[0]
    for _ in range(LOOKS):
        change, still = nudged(idle)
        if not (change > least).any():
            return
        if still.equal(idle):
            name = f"entry {int(idle.nonzero())}" if idle.sum() == 1 else "some entries"
            warn(UNFITTED.format(f"{name} of each row"), RuntimeWarning)
            return
        idle = still
