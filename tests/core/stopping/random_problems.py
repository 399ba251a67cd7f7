"""Random smooth problems under harmless changes, and an independent judge of their endings.

`python -m tests.core.stopping.random_problems COUNT [FIRST_SEED]` runs many, from a fresh seed.
"""

import math
import multiprocessing
import random
import sys
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace

import pytest
import scipy.optimize
import torch
from torch.nn.functional import softplus
from torch.nn.utils import parameters_to_vector

from torch_guarded_agd import (
    GuardedAGD,
    GuardedGaussNewton,
    GuardedQuasiNewton,
    Report,
    Status,
    least_squares_batch,
    minimize,
    minimize_batch,
)

F32, F64 = torch.float32, torch.float64
LINKS = {"linear": lambda z: z, "exp": lambda z: (z / 2).exp(), "wavy": lambda z: z + z.sin() / 2}
CHANGES = {
    "constant": [-1e3, -1.0, 1e3, "start"],
    "scale": [1e-9, 1e9],
    "huge": ["unused", "fixed", "relative", "relative, off", "stiff"],
    "units": ["one", "all"],
    "layout": ["matrix", "split", "reversed"],
}
"""The harmless changes. The constant "start" makes the first loss 0."""

MOST_UNFINISHED = 0.05
"""The share of a long run's problems that may end as `BUDGET`."""


@dataclass(frozen=True)
class Case:
    """A problem in natural units, how it is run, and the changes that disguise it."""

    seed: int
    make: type
    dtype: torch.dtype
    kind: str
    size: int
    noise: float
    start: str
    bounded: bool
    edit: str | None
    changes: dict = field(default_factory=dict)

    @classmethod
    def draw(cls, seed, kinds=(*LINKS, "logistic", "network")):
        pick = random.Random(seed).choice
        return cls(
            seed,
            pick([GuardedQuasiNewton, GuardedAGD]),
            pick([F32, F64]),
            pick(kinds),
            pick([2, 3, 4, 6, 9, 12, 16, 16, 36, 36, 64, 200]),
            pick([0.0, 1e-3, 0.1]),
            pick(["zero", "cold", "cold", "warm"]),
            pick([False, False, True]),
            pick([None, None, None, "data", "bounds"]),
            {name: pick(values) for name, values in CHANGES.items() if pick([0, 0, 1])},
        )

    def as_residuals(self):
        """The same case for `GuardedGaussNewton`, whose loss cannot be negative."""
        changes = self.changes | ({"constant": 1e3} if "constant" in self.changes else {})
        return replace(self, make=GuardedGaussNewton, changes=changes)

    def plain(self):
        return replace(self, changes={})


class Problem:
    """The loss of a case as a function of one vector in natural units, and its bounds."""

    def __init__(self, case):
        self.case, self._generator = case, torch.Generator().manual_seed(case.seed)
        self.hidden = min(max(case.size // 4, 1), 9)
        self.d = d = 4 * self.hidden + 1 if case.kind == "network" else case.size
        rows, columns = (40, 2) if case.kind == "network" else (3 * d + 10, d)
        self.A = ((self.normal(rows, columns) + 0.3) / columns**0.5).to(case.dtype).double()
        self.truth = self.normal(d)
        self.draw_data()
        self.lower, self.upper = torch.full((2, d), math.inf, dtype=F64) * torch.tensor([[-1], [1]])
        if case.bounded:
            self.draw_bounds()
        self.start = self.truth * (self.normal(d) / 2).exp()
        if case.start == "zero" and case.kind != "network":
            self.start = 0 * self.start
        if case.start == "warm":
            self.start = self.solved(self.start) + 1e-4 * self.normal(d)
        self.start = self.start.clamp(self.lower, self.upper)

    def normal(self, *shape):
        return torch.randn(shape, generator=self._generator, dtype=F64)

    def draw_data(self):
        y = self.model(self.truth)
        y = y + (1.5 if self.case.kind == "logistic" else self.case.noise) * self.normal(len(y))
        self.y = y.to(self.case.dtype).double()

    def draw_bounds(self):
        centre, width = self.truth + self.normal(self.d) / 2, self.normal(self.d).abs() + 0.1
        self.lower = (centre - width).where(self.normal(self.d) < 0.5, -math.inf)
        self.upper = (centre + width).where(self.normal(self.d) < 0.5, math.inf)

    def model(self, x):
        A, h = self.A.to(x.dtype), self.hidden
        if self.case.kind != "network":
            return LINKS.get(self.case.kind, LINKS["linear"])(A @ x)
        W, b, v, c = x.split([2 * h, h, h, 1])
        return (A @ W.view(h, 2).T + b).tanh() @ v + c

    def loss(self, x):
        output, y = self.model(x), self.y.to(x.dtype)
        if self.case.kind == "logistic":
            return softplus(-y.sign() * output).mean() + 1e-2 * x @ x
        return (output - y).square().mean() + (1e-3 * x @ x if self.case.kind == "network" else 0)

    def residuals(self, x):
        """Their sum of squares is `loss`."""
        output, y = self.model(x), self.y.to(x.dtype)
        if self.case.kind == "logistic":
            return [(softplus(-y.sign() * output) / len(y)).sqrt(), x / 10]
        return [(output - y) / len(y) ** 0.5] + [x * 1e-3**0.5] * (self.case.kind == "network")

    def solved(self, x):
        """Where SciPy's L-BFGS-B gets to from `x`, in float64."""

        def function(values):
            point = torch.tensor(values, requires_grad=True)
            (loss := self.loss(point)).backward()
            return loss.item(), point.grad.numpy()

        bounds = scipy.optimize.Bounds(self.lower.numpy(), self.upper.numpy())
        options = {"ftol": 1e-15, "gtol": 0, "maxfun": 300}
        found = scipy.optimize.minimize(
            function, x.numpy(), jac=True, bounds=bounds, method="L-BFGS-B", options=options
        )
        return torch.tensor(found.x)


class Disguise:
    """The problem as the optimizer sees it."""

    def __init__(self, problem):
        self.problem, self.changes = problem, problem.case.changes
        d, dtype, generator = problem.d, problem.case.dtype, torch.Generator()
        generator.manual_seed(problem.case.seed + 1)
        powers = 8 * torch.rand(d, generator=generator, dtype=F64) - 4
        changed = {"all": 1, "one": 2 * (torch.arange(d) == 1)}.get(self.changes.get("units"), 0)
        self.units = (10 ** (powers * changed)).to(dtype)
        self.params = [p.clone().to(dtype).requires_grad_() for p in self.pieces(problem.start)]
        self.groups = [{"params": [param]} for param in self.params]
        self.huge = torch.tensor(2e11, dtype=dtype, requires_grad=True)
        if use := self.changes.get("huge"):
            fixed = {"lower": self.huge.item(), "upper": self.huge.item()} if use == "fixed" else {}
            self.groups.append({"params": [self.huge], **fixed})
            self.huge.data *= 1.5 if use == "relative, off" else 1
        self.constant = self.changes.get("constant", 0.0)
        if self.constant == "start":
            self.constant = -self.natural_loss().item()
        self.set_bounds(self.groups)

    def pieces(self, x):
        problem, layout, x = self.problem, self.changes.get("layout"), x * self.units
        if problem.case.kind == "network" and layout is None:
            h = problem.hidden
            W, b, v, c = x.split([2 * h, h, h, 1])
            return [W.view(h, 2), b, v.view(1, h), c]
        if layout == "matrix":
            rows = max(k for k in range(1, math.isqrt(len(x)) + 1) if len(x) % k == 0)
            return [x.view(rows, -1)]
        parts = list(x.tensor_split(min(3, len(x))))
        return {"split": parts, "reversed": parts[::-1]}.get(layout, [x])

    def set_bounds(self, groups):
        sides = zip(self.pieces(self.problem.lower), self.pieces(self.problem.upper), strict=True)
        for group, (lower, upper) in zip(groups, sides, strict=False):
            group["lower"], group["upper"] = lower, upper

    def natural(self):
        order = -1 if self.changes.get("layout") == "reversed" else 1
        return torch.cat([param.flatten() for param in self.params[::order]]) / self.units

    def huge_residual(self):
        use = self.changes.get("huge", "unused")
        if use == "stiff":
            return self.huge - 2e11
        return self.huge.new_zeros(()) if use == "unused" else self.huge / 2e11 - 1

    def huge_term(self):
        return self.huge_residual().square()

    def natural_loss(self):
        return self.problem.loss(self.natural()) + self.huge_term()

    def closure(self):
        if self.problem.case.make is GuardedGaussNewton:
            constant = torch.tensor(self.constant**0.5, dtype=self.huge.dtype)
            parts = [*self.problem.residuals(self.natural()), self.huge_residual(), constant]
            return [part * self.changes.get("scale", 1.0) ** 0.5 for part in parts]
        return (self.natural_loss() + self.constant) * self.changes.get("scale", 1.0)


@dataclass
class Outcome:
    """`excess` is what the judge could still gain, and `slack` what rounding excuses."""

    report: object
    x: torch.Tensor
    excess: float
    slack: float

    @property
    def is_untrue(self):
        if self.report.status is Status.BUDGET:
            return False
        allowed = {Status.CONVERGED: self.slack, Status.PRECISION_LIMIT: 100 * self.slack}
        return not self.excess <= allowed.get(self.report.status, -math.inf)


def assert_true_endings(outcomes):
    """A budget is never untrue, so a solver that never ends must be caught by their number."""
    outcomes = list(outcomes)
    assert [outcome for outcome in outcomes if outcome.is_untrue] == []
    unfinished = [outcome for outcome in outcomes if outcome.report.status is Status.BUDGET]
    assert len(unfinished) <= len(outcomes) / 4, unfinished


def seed_groups(count, quick):
    """For `parametrize`: ranges of seeds, of which all but the `quick` first ones are slow."""
    starts = range(quick, count, 12)
    slow = [pytest.param(range(s, min(s + 12, count)), marks=pytest.mark.slow) for s in starts]
    return [range(quick), *slow]


def solve(case, max_evals=600):
    problem = Problem(case)
    disguise = Disguise(problem)
    optimizer = case.make(disguise.groups)
    with warnings.catch_warnings():
        warnings.filterwarnings("error")
        warnings.filterwarnings("ignore", "Some parameters are outside")
        report = minimize(optimizer, disguise.closure, max_evals=max_evals)
        if case.edit:
            problem.draw_data() if case.edit == "data" else problem.draw_bounds()
            disguise.set_bounds(optimizer.param_groups)
            report = minimize(optimizer, disguise.closure, max_evals=max_evals)

    return judged(disguise, report)


def judged(disguise, report):
    problem, case = disguise.problem, disguise.problem.case
    x, eps = disguise.natural().detach().double(), torch.finfo(case.dtype).eps
    x = x.clamp(problem.lower, problem.upper)
    loss = problem.loss(x).item()
    excess = loss - problem.loss(problem.solved(x)).item()
    with torch.no_grad():
        excess += float(disguise.huge_term())
    # The loss's own last places, and those of residuals whose terms are of size 1.
    slack = 100 * eps * (abs(loss) + abs(disguise.constant) + loss**0.5) + (100 * eps) ** 2
    return Outcome(report, x, excess, slack)


def solve_as_row(case, max_evals=600):
    """The case as the middle row of a batch, between a NaN and another start."""
    disguise = Disguise(Problem(case))
    params, groups = [group["params"][0] for group in disguise.groups], disguise.groups
    start = parameters_to_vector(params).detach()

    def side(key, none):
        pairs = zip(groups, params, strict=True)
        return torch.cat(
            [
                torch.as_tensor(g.get(key, none), dtype=F64).expand(p.shape).flatten()
                for g, p in pairs
            ]
        )

    def place(x):
        pieces = [
            piece.view(p.shape)
            for piece, p in zip(x.split([p.numel() for p in params]), params, strict=True)
        ]
        disguise.params = pieces[: len(disguise.params)]
        disguise.huge = pieces[-1] if "huge" in case.changes else disguise.huge.detach()

    def one(x):
        place(x)
        result = disguise.closure()
        return (
            torch.cat([part.flatten() for part in result]) if isinstance(result, list) else result
        )

    lower, upper = side("lower", -math.inf), side("upper", math.inf)
    starts = torch.stack([start * math.nan, start, (start * 1.1).clamp(lower, upper).to(start)])
    solver = least_squares_batch if case.make is GuardedGaussNewton else minimize_batch
    report = solver(torch.vmap(one), starts, lower=lower, upper=upper, max_evals=max_evals)
    place(report.x[1])
    calls, loss = int(report.evaluations[1]), report.loss[1].item()
    return judged(disguise, Report(report.status[1], report.message(1), loss, evaluations=calls))


def _judged(seed):
    case = Case.draw(seed).as_residuals() if seed % 4 == 0 else Case.draw(seed)
    try:
        outcome = (solve_as_row if seed % 5 == 0 else solve)(case)
    except Exception as error:
        return "ERROR", f"{case}\n  {error!r}"
    figures = f"excess {outcome.excess:.2g}, slack {outcome.slack:.2g}"
    return (
        outcome.report.status.name,
        outcome.is_untrue and f"{case}\n{outcome.report}\n  {figures}",
    )


def main(count, first=None):
    first = random.randrange(10**9) if first is None else first
    statuses, untrue = Counter(), 0
    with multiprocessing.Pool(2, torch.set_num_threads, (1,)) as pool:
        for status, fault in pool.imap_unordered(_judged, range(first, first + count), 5):
            statuses[status] += 1
            if fault:
                untrue += 1
                print(fault, flush=True)
    print(f"{count} problems from seed {first}: {dict(statuses)}. Untrue: {untrue}.")
    return untrue > 0 or statuses["BUDGET"] > MOST_UNFINISHED * count


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
