"""Forty-eight of Hock and Schittkowski's problems, from the S2MPJ collection in optiprofiler.

The others are deliberately never run here, so that they stay a check against tuning.
"""

from __future__ import annotations

import warnings
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torch_guarded_agd import Constrained, GuardedQuasiNewton, Status, minimize

from ..harness.meter import in_fresh_processes
from ..harness.tables import table
from ..problems.constrained import Design, by_slsqp

_NUMBERS = """
6 9 11 13 15 17 19 21 23 26 28 30 32 34 36 39 41 43 46 48 50 52 54 56 59 61 63 65 68 71 73 75 77 79
81 84 93 96 98 100 102 104 107 109 112 114 117 268
"""
NAMES = [f"HS{number}" for number in _NUMBERS.split()]
_FEASIBLE, _STATIONARY = 1e-6, 1e-4


class Source:
    """A problem in NumPy. Its outputs are the loss, the equalities and the inequalities."""

    def __init__(self, name: str) -> None:
        from optiprofiler.problem_libs.s2mpj import s2mpj_load

        self.own = own = s2mpj_load(name)
        self.zero = len(own.beq) + own.m_nonlinear_eq

    def values(self, x: np.ndarray) -> np.ndarray:
        """All outputs."""
        own = self.own
        return np.r_[
            own.fun(x), own.aeq @ x - own.beq, own.ceq(x), own.bub - own.aub @ x, -own.cub(x)
        ]

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Their Jacobian."""
        own = self.own
        parts = own.grad(x), own.aeq, own.jceq(x), -own.aub, -own.jcub(x)
        return np.concatenate([np.reshape(part, (-1, len(x))) for part in parts])

    def design(self) -> Design:
        """As one function of torch, which has no second derivative."""
        own = self.own
        start = np.clip(own.x0, own.xl, own.xu)

        def function(x: Tensor) -> Constrained:
            loss, zero, rest = _Given.apply(x, self).tensor_split([1, 1 + self.zero])
            return Constrained(loss[0], zero=zero, nonnegative=rest)

        return Design(function, *map(torch.tensor, (start, own.xl, own.xu)))

    def is_solved_by(self, x: np.ndarray) -> bool:
        """With multipliers of its own, fitted to the constraints and bounds that are active."""
        (_, *c), (g, *J), eye = self.values(x), self.slopes(x), np.eye(len(x))
        c = [*c, *(-own for own in c[: self.zero]), *(x - self.own.xl), *(self.own.xu - x)]
        J = [*J, *(-row for row in J[: self.zero]), *eye, *-eye]
        if not min(c) >= -_FEASIBLE:
            return False
        sizes = np.maximum(1, np.abs(J) @ np.abs(x))
        active = np.array([0 * g, *np.array(J)[c <= _FEASIBLE * sizes]])
        left = nnls(active.T, g, maxiter=10_000)[1]
        return bool(left <= _STATIONARY * max(1.0, float(np.linalg.norm(g))))


class _Given(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, source: Source) -> Tensor:
        point = x.detach().double().numpy().copy()
        ctx.slopes = x.new_tensor(source.slopes(point))
        return x.new_tensor(source.values(point))

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor, None]:
        return seeds[0] @ ctx.slopes, None


class Result(NamedTuple):
    """Of one solver on one problem."""

    is_solved: bool
    claims: bool
    calls: int
    jacobians: int


def measure(name: str) -> tuple[Result, Result]:
    """Ours, and SLSQP's."""
    warnings.simplefilter("ignore")
    design = (source := Source(name)).design()
    x = design.start.clone().requires_grad_()
    optimizer = GuardedQuasiNewton([x], lower=design.lower, upper=design.upper)
    report = minimize(optimizer, lambda: design.function(x), max_evals=3000, progress=False)
    claims, theirs = report.status is Status.CONVERGED, by_slsqp(design)
    return (
        Result(
            source.is_solved_by(x.detach().numpy()), claims, report.evaluations, report.jacobians
        ),
        Result(source.is_solved_by(theirs.x), theirs.success, theirs.nfev, theirs.njev),
    )


def run(quick: bool, workers: int) -> str:
    """The ratios are geometric means, over the problems that both solve."""
    names = NAMES[: 3 if quick else None]
    results = in_fresh_processes(measure, [(name,) for name in names], workers, "constraints")
    both = [pair for pair in results if pair[0].is_solved and pair[1].is_solved]
    rows = []
    for side, solver in enumerate(("GuardedQuasiNewton", "SLSQP")):
        own = dict(zip(names, (pair[side] for pair in results), strict=True))
        missed = [name for name, result in own.items() if not result.is_solved]
        untrue = [name for name in missed if own[name].claims]
        ratios = [geometric_mean(pair[side][i] / pair[1][i] for pair in both) for i in (2, 3)]
        lists = [", ".join(found) or "none" for found in (missed, untrue)]
        rows.append([solver, f"{len(own) - len(missed)}", *lists, *(f"{r:.2f}" for r in ratios)])
    head = ["", f"Solved of {len(names)}", "Not solved", "Of those, claimed"]
    return table([*head, "Calls over SLSQP's", "Jacobians"], rows)
