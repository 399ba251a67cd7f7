"""Sixty-six small CUTEst problems, from the S2MPJ collection that optiprofiler ships.

The rest of CUTEst is deliberately never run here, so that it stays a check against tuning.
"""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_guarded_agd.problems import Problem

from ..harness.meter import Meter, in_fresh_processes
from ..harness.solvers import AGD, ALL_SOLVERS, BASELINE, DENSE, QUASI_NEWTON
from .suite import Outcome

_NAMES = """
BEALE BIGGS6 BOXBODLS BRKMCC BROWNBS BROWNDEN CLUSTERLS COSINE CUBE CURLY10 DENSCHNA DENSCHNE
DIXMAANB DIXMAANC DIXMAAND DIXMAANF DIXMAANI1 DIXMAANJ DIXMAANK DIXMAANL DIXMAANN DIXMAANP DJTL
DQRTIC ECKERLE4LS EIGENALS EIGENBLS EXTROSNB FMINSRF2 GENHUMPS GROWTHLS HAIRY HIMMELBB HIMMELBG
HIMMELBH JENSMP KSSLS LSC1LS LSC2LS MGH09LS NONCVXU2 NONDQUAR PALMER5C PALMER6C PALMER8C PENALTY1
POWELLBSLS POWELLSQLS QUARTC RAT42LS RECIPELS ROSENBR S308 SCOSINE SENSORS SINQUAD2 SISSER2 SNAIL
SPARSINE SSCOSINE TOINTGSS VARDIM WAYSEA1 YFITU ZANGWIL2 n10FOLDTRLS
"""
NAMES = _NAMES.split()
ENTRANTS = (QUASI_NEWTON, AGD, BASELINE, "SciPy L-BFGS-B", DENSE)
BUDGET = 1000


def load(name: str, dtype: torch.dtype = torch.float64) -> Problem:
    """The problem, with the goal ‖g‖ ≤ 10⁻⁶·min(max(1, ‖g₀‖), 1000).

    In float32 the point, the value and the gradient are rounded; the formulas stay in float64.
    """
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    source = s2mpj_load(name)
    x = torch.tensor(source.x0, dtype=dtype, requires_grad=True)

    def loss() -> Tensor:
        point = x.detach().double().numpy().copy()
        return _Given.apply(x, float(source.fun(point)), torch.tensor(source.grad(point)).to(dtype))

    first = torch.tensor(source.grad(source.x0)).norm().item()
    return Problem([x], loss, tol=1e-6 * min(max(1.0, first), 1000.0))


class _Given(torch.autograd.Function):
    """A loss whose value and gradient were computed elsewhere."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, value: float, gradient: Tensor) -> Tensor:
        ctx.gradient = gradient
        return x.new_tensor(value)

    @staticmethod
    def backward(ctx: Any, *outputs: Tensor) -> tuple[Tensor, None, None]:
        return outputs[0] * ctx.gradient, None, None


def measure(name: str) -> list[Outcome]:
    """Every entrant on one problem."""
    warnings.simplefilter("ignore")
    outcomes = []
    for solver in ENTRANTS:
        problem = load(name)
        meter = Meter(problem, BUDGET, goal_grad=problem.tol or 0.0).run(ALL_SOLVERS[solver])
        outcomes.append(Outcome.of(name, 0, solver, meter))
    return outcomes


def run(quick: bool, workers: int) -> list[Outcome]:
    """The whole list, or its first six."""
    tasks = [(name,) for name in NAMES[: 6 if quick else None]]
    return [o for batch in in_fresh_processes(measure, tasks, workers, "CUTEst") for o in batch]
