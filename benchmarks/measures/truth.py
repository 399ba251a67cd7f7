"""Are the endings true? An independent float64 solver tries to descend from each CONVERGED."""

from __future__ import annotations

import warnings
from collections import Counter

import torch

from torch_guarded_agd import Status, minimize

from ..harness.meter import Meter, in_fresh_processes
from ..harness.solvers import ALL_SOLVERS, DENSE
from ..harness.tables import table
from . import cutest
from .nist import OURS

_DTYPES = (torch.float64, torch.float32)
_JUDGE_CALLS = 300

_SHARE, _ULPS, _DRAWS = 1e-2, 100, 4
"""An ending is untrue if the loss can fall by the first share of itself, and by more than it
changes when the parameters are moved by so many units in the last place (the most of some draws).
"""


def judge(name: str, solver: str, dtype: torch.dtype) -> tuple[str, bool]:
    """The status with `tol=None`, and whether it is untrue."""
    problem = cutest.load(name, dtype)
    start = problem.loss().item()
    report = minimize(
        OURS[solver](problem.params), problem.loss, max_evals=cutest.BUDGET, progress=False
    )
    if report.status is not Status.CONVERGED:
        return report.status.name, False

    exact, end = cutest.load(name), problem.params[0].detach().double()
    (x,), eps = exact.params, torch.finfo(dtype).eps
    first_size, generator, losses = x.detach().abs().max(), torch.Generator().manual_seed(0), []
    for draw in range(_DRAWS, -1, -1):  # The last draw moves nothing.
        signs = torch.randn(len(x), generator=generator).sign() * bool(draw)
        x.data.copy_(end + signs * _ULPS * eps * end.abs().clamp(min=eps * first_size))
        losses.append(exact.loss().item())
    loss = losses[-1]
    rounding = max(abs(other - loss) for other in losses) + eps**4 * abs(start)
    fall = loss - Meter(exact, _JUDGE_CALLS).run(ALL_SOLVERS[DENSE]).lowest
    return report.status.name, fall > max(_SHARE * abs(loss), rounding)


def _judge_all(name: str) -> list[tuple[str, bool]]:
    warnings.simplefilter("ignore")
    return [judge(name, solver, dtype) for solver in OURS for dtype in _DTYPES]


def run(quick: bool, workers: int) -> str:
    """The table, for the CUTEst list."""
    names = cutest.NAMES[: 3 if quick else None]
    results = in_fresh_processes(_judge_all, [(name,) for name in names], workers, "endings")
    statuses = [s.name for s in Status if s not in (Status.RUNNING, Status.STOPPED)]
    rows = []
    for index, (solver, dtype) in enumerate((s, d) for s in OURS for d in _DTYPES):
        counts = Counter(result[index][0] for result in results)
        untrue = [name for name, result in zip(names, results, strict=True) if result[index][1]]
        label = str(dtype).removeprefix("torch.")
        rows.append([solver, label, *(counts[s] for s in statuses), ", ".join(untrue) or "none"])
    return table(["", "", *statuses, "Untrue"], rows)
