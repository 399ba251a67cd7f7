"""`GuardedGaussNewton` and `covariance` on NIST's regressions, beside SciPy's `least_squares`."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

import torch
from torch import Tensor

from torch_guarded_agd import GuardedGaussNewton, covariance, least_squares_batch, minimize

from ..harness.meter import in_fresh_processes
from ..harness.solvers import GAUSS_NEWTON
from ..harness.tables import table
from .nist import BUDGET, SOLVED_WITHIN, DataSet

_PEERS = {"SciPy lm": "lm", "SciPy trf": "trf"}
_DEVIATIONS = 3
"""The column of the certified standard deviations."""


@dataclass
class Fit:
    """`counts` are the evaluations and Jacobians up to the first point that solves the fit."""

    counts: tuple[int, int] | None = None
    untrue: bool = False
    digits: float = math.nan


def fit(path: Path, start: int, dtype: torch.dtype, solver: str) -> Fit:
    """With default options for ours, and with tight tolerances for SciPy."""
    warnings.simplefilter("ignore")
    data, result, calls, jacobians = DataSet.read(path), Fit(), 0, 0
    (b,) = data.problem(start, dtype).params
    optimizer = GuardedGaussNewton([b])

    def residuals(at: Tensor) -> Tensor:
        nonlocal calls
        calls += 1
        if result.counts is None and data.excess(at) <= 1 + SOLVED_WITHIN[dtype]:
            result.counts = calls, jacobians + optimizer.report.jacobians
        return data.residuals(at)

    def count_jacobian() -> None:
        nonlocal jacobians
        jacobians += 1

    if solver in _PEERS:
        data.least_squares(b, _PEERS[solver], residuals, count_jacobian)
        return result
    report = minimize(optimizer, lambda: residuals(b), max_evals=BUDGET, progress=False)
    result.untrue = data.is_untrue(b, report.status)
    if data.excess(b) > 1 + SOLVED_WITHIN[dtype]:
        return Fit(None, result.untrue)
    errors = covariance(b, lambda: data.residuals(b)).stderr[0].double()
    result.digits = -(errors / data.values[:, _DEVIATIONS] - 1).abs().max().log10().item()
    return result


def _fits(paths: list[Path], dtype: torch.dtype, solver: str) -> list[Fit]:
    return [fit(path, start, dtype, solver) for path in paths for start in (0, 1)]


def run(paths: list[Path], workers: int) -> str:
    """The table. Counts are geometric means over the fits that both solve."""
    keys = [(dtype, solver) for dtype in SOLVED_WITHIN for solver in (GAUSS_NEWTON, *_PEERS)]
    found = in_fresh_processes(_fits, [(paths, *key) for key in keys], workers, "curve fits")
    fits = dict(zip(keys, found, strict=True))

    def row(dtype: torch.dtype, solver: str) -> list[object]:
        own, ours = fits[dtype, solver], fits[dtype, GAUSS_NEWTON]
        cells = [solver, str(dtype).removeprefix("torch."), sum(bool(f.counts) for f in own)]
        if solver == GAUSS_NEWTON:
            digits = min(f.digits for f in own if f.counts)
            return [*cells, sum(f.untrue for f in own) or "none", f"{digits:.1f}", "", ""]
        both = [
            (a.counts, b.counts) for a, b in zip(ours, own, strict=True) if a.counts and b.counts
        ]
        ratios = (geometric_mean(max(a[i], 1) / max(b[i], 1) for a, b in both) for i in (0, 1))
        return [*cells, "", "", *(f"{ratio:.2f}" for ratio in ratios)]

    header = [
        "",
        "",
        f"Solved of {2 * len(paths)}",
        "Untrue endings",
        "Digits of the errors, worst",
    ]
    return table(
        [*header, "Our evaluations over its", "Our Jacobians over its"], (row(*key) for key in keys)
    )


def _rows(path: Path, dtype: torch.dtype) -> list[Fit]:
    data = DataSet.read(path)
    report = least_squares_batch(torch.vmap(data.residuals), data.values[:, :2].T.to(dtype))
    return [
        Fit(
            (calls, calls) if data.excess(b) <= 1 + SOLVED_WITHIN[dtype] else None,
            data.is_untrue(b, status),
        )
        for b, calls, status in zip(
            report.x, report.evaluations.tolist(), report.status, strict=True
        )
    ]


def as_rows(paths: list[Path], workers: int) -> str:
    """`least_squares_batch`, with the two starts of a data set as its rows."""

    def row(dtype: torch.dtype) -> list[object]:
        tasks = [(path, dtype) for path in paths]
        fits = [f for both in in_fresh_processes(_rows, tasks, workers, "NIST rows") for f in both]
        solved, untrue = sum(bool(f.counts) for f in fits), sum(f.untrue for f in fits)
        return [str(dtype).removeprefix("torch."), solved, untrue or "none"]

    return table(
        ["NIST's starts as rows", f"Solved of {2 * len(paths)}", "Untrue endings"],
        map(row, SOLVED_WITHIN),
    )
