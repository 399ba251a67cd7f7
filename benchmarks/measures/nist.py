"""NIST's certified nonlinear regressions, read from the .dat files of a folder.

The files are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

from __future__ import annotations

import ast
import operator
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, Status, minimize
from torch_guarded_agd.problems import Problem

from ..harness.meter import Meter, in_fresh_processes
from ..harness.solvers import AGD, ALL_SOLVERS, BASELINE, DENSE, QUASI_NEWTON
from ..harness.tables import table

BUDGET = 3000
OURS = {QUASI_NEWTON: GuardedQuasiNewton, AGD: GuardedAGD}
LM = "SciPy Levenberg-Marquardt"
SOLVED_WITHIN = {torch.float64: 1e-6, torch.float32: 1e-2}
_CERTIFIED = 2
"""The column of the certified values, after the two starts."""

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
_NAMES = {
    "exp": torch.exp,
    "sin": torch.sin,
    "cos": torch.cos,
    "arctan": torch.atan,
    "pi": torch.pi,
}


@dataclass
class DataSet:
    """One file. The columns of `values` are two starts, the certified values, their errors."""

    name: str
    model: str
    values: Tensor
    data: Tensor
    certified_sum: float

    @classmethod
    def read(cls, path: Path) -> DataSet:
        """ValueError if the file is not a regression of one y on one x."""
        text = path.read_text(encoding="ascii", errors="replace")
        model = re.search(r"Model:.*?\sy\s*=(.*?)\+\s*e\s", text, re.DOTALL)
        certified = re.search(r"Residual Sum of Squares:\s*(\S+)", text)
        if not (model and certified):
            raise ValueError(f"{path} is not one of NIST's regressions of y on x.")
        formula = " ".join(model[1].replace("[", "(").replace("]", ")").split())
        values = _numbers(re.findall(r"b\d+ *=(.*)", text))
        data = _numbers(text[text.rindex("Data:") :].splitlines()[1:])
        return cls(path.stem, formula, values, data, float(certified[1]))

    def residuals(self, b: Tensor) -> Tensor:
        """In the dtype of `b`."""
        y, x = self.data.to(b.dtype).T
        names = {**_NAMES, "x": x, **{f"b{i}": value for i, value in enumerate(b, start=1)}}
        return _evaluate(ast.parse(self.model, mode="eval").body, names) - y

    def problem(self, start: int, dtype: torch.dtype) -> Problem:
        """The sum of squares."""
        b = self.values[:, start].to(dtype).clone().requires_grad_()
        return Problem([b], lambda: self.residuals(b).square().sum())

    def excess(self, b: Tensor) -> float:
        """The sum of squares in float64, over the certified one."""
        return self.residuals(b.detach().double()).square().sum().item() / self.certified_sum

    def is_untrue(self, b: Tensor, status: Status) -> bool:
        """Whether `status` is wrong for a fit that has ended at `b`."""
        excess = self.excess(b)
        if status is Status.CONVERGED and excess > 2:
            return self.excess(self.least_squares(b.double())) < excess * (1 - 1e-2)
        return excess <= 1 + SOLVED_WITHIN[b.dtype] and status in (Status.STALLED, Status.BUDGET)

    def least_squares(
        self,
        b: Tensor,
        method: str = "lm",
        residuals: Callable[[Tensor], Tensor] | None = None,
        on_jacobian: Callable[[], None] = lambda: None,
    ) -> Tensor:
        """Where SciPy's ends, given the Jacobian. `residuals` may be a counted `self.residuals`."""
        from scipy.optimize import least_squares

        def at(x: Any) -> Tensor:
            return torch.tensor(x, dtype=b.dtype)

        def jacobian(x: Any) -> Any:
            on_jacobian()
            return torch.func.jacfwd(self.residuals)(at(x)).double().numpy()

        result = least_squares(
            lambda x: (residuals or self.residuals)(at(x)).double().numpy(),
            b.detach().double().numpy(),
            jacobian,
            method=method,
            x_scale="jac",
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
            max_nfev=BUDGET,
        )
        return at(result.x)


def _numbers(lines: list[str]) -> Tensor:
    rows = [[float(word) for word in line.split()] for line in lines if line.strip()]
    return torch.tensor(rows, dtype=torch.float64)


def _evaluate(node: ast.expr, names: dict[str, Any]) -> Any:
    """Arithmetic only, since the formula comes from a file."""
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return names[name]
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_evaluate(operand, names))
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](_evaluate(left, names), _evaluate(right, names))
        case ast.Call(function, [argument]):
            return _evaluate(function, names)(_evaluate(argument, names))
    raise ValueError(f"Cannot read the formula {ast.unparse(node)}.")


@dataclass
class Fit:
    """One solver from one start. Only our optimizers have `calls` and can be `untrue`."""

    label: str
    solved: bool
    calls: int = 0
    untrue: bool = False
    audit_share: float = 0.0


def fit(path: Path, start: int, dtype: torch.dtype, solver: str) -> Fit:
    """With default options for ours, and with the peers' best."""
    warnings.simplefilter("ignore")
    data = DataSet.read(path)
    problem, label = data.problem(start, dtype), f"{data.name} {start + 1}"
    (b,), limit = problem.params, 1 + SOLVED_WITHIN[dtype]
    if solver == LM:
        return Fit(label, data.excess(data.least_squares(b)) <= limit)
    if solver not in OURS:
        excesses: list[float] = []

        def watched() -> Tensor:
            excesses.append(data.excess(b))
            return problem.loss()

        Meter(Problem([b], watched), BUDGET).run(ALL_SOLVERS[solver])
        return Fit(label, any(excess <= limit for excess in excesses))

    report = minimize(OURS[solver]([b]), problem.loss, max_evals=BUDGET, progress=False)
    excess, untrue = data.excess(b), data.is_untrue(b, report.status)
    share = report.audit_evaluations / report.evaluations
    return Fit(label, excess <= limit, report.evaluations, untrue, share)


def _fits(paths: list[Path], starts: list[int], dtype: torch.dtype, solver: str) -> list[Fit]:
    return [fit(path, start, dtype, solver) for path in paths for start in starts]


def files(folder: Path, quick: bool) -> list[Path]:
    """The data sets to run."""
    paths = sorted(folder.expanduser().glob("*.dat"))[: 2 if quick else None]
    if not paths:
        raise ValueError(f"There are no .dat files in {folder}.")
    return paths


def run(paths: list[Path], workers: int) -> str:
    """The table."""
    keys = [(dtype, solver) for solver in (*OURS, LM, DENSE, BASELINE) for dtype in SOLVED_WITHIN]
    cold = in_fresh_processes(_fits, [(paths, [0, 1], *key) for key in keys], workers, "NIST")
    warm = in_fresh_processes(
        _fits, [(paths, [_CERTIFIED], *key) for key in keys[:4]], workers, "NIST, warm"
    )

    def row(index: int) -> list[object]:
        dtype, solver = keys[index]
        cells: list[object] = [solver, str(dtype).removeprefix("torch.")]
        cells.append(sum(f.solved for f in cold[index]))
        if solver not in OURS:
            return [*cells, "", "", "", ""]
        calls = sorted(f.calls for f in warm[index])
        untrue = [f.label for f in cold[index] + warm[index] if f.untrue]
        cells += [", ".join(untrue) or "none", f"{max(f.audit_share for f in cold[index]):.1%}"]
        return [*cells, calls[len(calls) // 2], calls[-1]]

    header = ["", "", f"Solved of {2 * len(paths)}", "Untrue endings", "Audits, worst fit"]
    return table([*header, "Calls from the answer, median", "Most"], map(row, range(len(keys))))
