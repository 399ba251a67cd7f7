"""The random problems of the endings' tests, with constraints. SciPy's SLSQP judges them.

`python -m tests.constraints.random_problems COUNT [FIRST_SEED]` runs many, from a fresh seed.
"""

import random
import sys
from collections import Counter
from dataclasses import replace

import scipy.optimize
import torch
from torch.autograd.functional import jacobian

from tests.core.stopping.random_problems import F64, Case, Disguise, Outcome, Problem
from torch_guarded_agd import Constrained, minimize


class ConstrainedProblem(Problem):
    """Curved equalities, half spaces and a ball, all of which one point in the box meets."""

    def __init__(self, case):
        super().__init__(case)
        d, self.zero = self.d, self.d // 4
        self.inside = (self.truth + self.normal(d) / 2).clamp(self.lower, self.upper)
        self.rows = (self.normal(2 * self.zero + 2, d) / d**0.5).to(case.dtype)
        self.inside, self.radius = self.inside.to(case.dtype), round(0.3 * d**0.5, 1)
        self.units = 10 ** (3 * self.normal(len(self.rows) + 1) * ("units" in case.changes))

    def constraints(self, x):
        away = x - self.inside.to(x)
        equal, below = (self.rows.to(x) @ away).tensor_split([self.zero])
        ball = 1 - away @ away / self.radius**2
        return torch.cat([equal + 0.1 * (away * away).mean(), 0.1 - below, ball[None]])

    def solved_from(self, x):
        """Where SLSQP gets to, in float64."""

        def of(function):
            return {
                "fun": lambda x: function(torch.tensor(x)).numpy(),
                "jac": lambda x: jacobian(function, torch.tensor(x), vectorize=True).numpy(),
            }

        parts = {"eq": slice(self.zero), "ineq": slice(self.zero, None)}
        found = scipy.optimize.minimize(
            x0=x.numpy(),
            **of(self.loss),
            bounds=scipy.optimize.Bounds(self.lower.numpy(), self.upper.numpy()),
            constraints=[
                {"type": kind, **of(lambda x, part=part: self.constraints(x)[part])}
                for kind, part in parts.items()
                if self.zero or kind == "ineq"
            ],
            method="SLSQP",
            options={"ftol": 1e-15, "maxiter": 50},
        )
        return torch.tensor(found.x)

    def violation(self, x):
        c = self.constraints(x)
        return torch.cat([c[: self.zero].abs(), -c[self.zero :]]).max().clamp(min=0).item()


def draw(seed, **options):
    case = replace(Case.draw(seed, **options), edit=None)
    return replace(case.as_residuals() if seed % 4 == 0 else case, size=min(case.size, 36))


def solve(case, max_evals=3000):
    """An infeasible point has an infinite excess."""
    problem = ConstrainedProblem(case)
    disguise = Disguise(problem)

    def closure():
        c = problem.constraints(disguise.natural()) * problem.units.to(case.dtype)
        return Constrained(
            disguise.closure(), zero=c[: problem.zero], nonnegative=c[problem.zero :]
        )

    report = minimize(case.make(disguise.groups), closure, max_evals=max_evals)
    x, eps = disguise.natural().detach().to(F64), torch.finfo(case.dtype).eps
    x, allowed = x.clamp(problem.lower, problem.upper), 10 * max(eps ** (2 / 3), 1e-10)
    allowed *= 1 + x.norm().item()
    loss, other = problem.loss(x).item(), problem.solved_from(x)
    excess = (loss - problem.loss(other).item()) * (problem.violation(other) < 1e-12)
    excess += disguise.huge_term().item() if problem.violation(x) <= allowed else torch.inf
    slack = 100 * eps * (abs(loss) + abs(disguise.constant) + loss**0.5) + (100 * eps) ** 2
    # A constraint that is met to within what is allowed may cost that much of its price.
    return Outcome(report, x, excess, slack + allowed * (loss + loss**0.5))


def main(count, first=None):
    first = random.randrange(10**9) if first is None else first
    statuses, untrue = Counter(), 0
    for case in map(draw, range(first, first + count)):
        statuses[(outcome := solve(case)).report.status.name] += 1
        if outcome.is_untrue:
            untrue += 1
            print(f"{case}\n{outcome.report}\n  excess {outcome.excess:.2g}", flush=True)
    print(f"{count} problems from seed {first}: {dict(statuses)}. Untrue: {untrue}.")
    return untrue > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
