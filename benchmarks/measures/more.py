"""Calls to the end of the run on the problems of Moré, Garbow and Hillstrom, beside MINPACK's."""

from __future__ import annotations

import warnings
from statistics import geometric_mean
from typing import NamedTuple

import torch
from torch import Tensor

from torch_guarded_agd import GuardedGaussNewton, Status, least_squares_batch, minimize

from ..harness.meter import in_fresh_processes
from ..harness.solvers import GAUSS_NEWTON
from ..harness.tables import table
from ..problems.more import PROBLEMS, Problem

MINPACK, ROWS = "MINPACK", "least_squares_batch"

_BUDGET, _TOLERANCE = 2000, 1e-15
"""MINPACK gets the least tolerance that it takes, since ours also run until rounding stops them."""

_SAME, _ZERO = 1e-5, 1e-20
"""A run has solved its problem within this share of the listed minimum, or this far from 0."""


class Ending(NamedTuple):
    """A solved problem must have ended as `CONVERGED`, or with one of MINPACK's tests met."""

    calls: int
    is_solved: bool


def _minpack(problem: Problem) -> tuple[Tensor, int, bool]:
    from scipy.optimize import least_squares

    residuals, jacobian = problem.residuals, torch.func.jacrev(problem.residuals)
    found = least_squares(
        lambda x: residuals(torch.tensor(x)).numpy(),
        problem.start.numpy(),
        lambda x: jacobian(torch.tensor(x)).numpy(),
        method="lm",
        x_scale="jac",
        max_nfev=_BUDGET,
        **dict.fromkeys(("ftol", "xtol", "gtol"), _TOLERANCE),
    )
    return torch.tensor(found.x), found.nfev, found.success


def _single(problem: Problem) -> tuple[Tensor, int, bool]:
    x = problem.start.clone().requires_grad_()
    optimizer = GuardedGaussNewton([x])
    report = minimize(optimizer, lambda: problem.residuals(x), max_evals=_BUDGET, progress=False)
    return x.detach(), report.evaluations, report.status is Status.CONVERGED


def _row(problem: Problem) -> tuple[Tensor, int, bool]:
    fun = torch.vmap(problem.residuals)
    report = least_squares_batch(fun, problem.start[None], max_evals=_BUDGET, progress=False)
    return report.x[0], int(report.evaluations), bool(report.converged)


_SOLVERS = {GAUSS_NEWTON: _single, ROWS: _row, MINPACK: _minpack}


def solve(name: str, solver: str) -> Ending:
    """Every call of the residuals counts. Jacobians are exact for all, and are not counted."""
    problem = PROBLEMS[name]
    x, calls, has_converged = _SOLVERS[solver](problem)
    is_low = problem.residuals(x).square().sum().item() <= problem.least * (1 + _SAME) + _ZERO
    return Ending(calls, is_low and has_converged)


def _solve_all(solver: str, names: list[str]) -> list[Ending]:
    warnings.simplefilter("ignore")
    return [solve(name, solver) for name in names]


def run(quick: bool, workers: int) -> str:
    """Ratios are over the problems that both solve."""
    names = list(PROBLEMS)[: 5 if quick else None]
    tasks = [(solver, names) for solver in _SOLVERS]
    found = dict(zip(_SOLVERS, in_fresh_processes(_solve_all, tasks, workers, "Moré"), strict=True))

    def row(solver: str) -> list[object]:
        pairs = zip(names, found[solver], found[MINPACK], strict=True)
        ratios = {name: a.calls / b.calls for name, a, b in pairs if a.is_solved and b.is_solved}
        worst = max(ratios, key=ratios.__getitem__)
        cells = [f"{geometric_mean(ratios.values()):.2f}", f"{ratios[worst]:.1f} ({worst})"]
        solved = sum(ending.is_solved for ending in found[solver])
        return [solver, solved, *(["", ""] if solver == MINPACK else cells)]

    header = ["", f"Solved of {len(names)}", "Calls over MINPACK's, geometric mean", "Worst"]
    return table(header, map(row, _SOLVERS))
