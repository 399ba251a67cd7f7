"""Bounds, beside SciPy's L-BFGS-B: 57 small CUTEst problems and six large ones."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton

from ..harness import solvers
from ..harness.meter import Finished, Meter, in_fresh_processes
from ..harness.solvers import AGD, QUASI_NEWTON
from ..harness.tables import or_miss, table
from ..problems.bounded import LARGE, Bounded
from . import cutest
from .suite import Outcome, select, typical
from .summaries import cutest_summary

_NAMES = """
AIRCRFTB BIGGS3 BOX2 BRANIN CAMEL6 CHENHARK DEGDIAG DEVGLA2B DGOSPEC DIAGPQE EG1 ELATVIDUB EXPLIN2
EXPLIN HART6 HATFLDB HS1 HS3 HS3MOD HS45 JNLBRNGA JUDGEB LINVERSE LMINSURF LOGROS MCCORMCK MDHOLE
MINSURF NCVXBQP1 NCVXBQP2 NCVXBQP3 PALMER2B PALMER3 PALMER3E PALMER4B PALMER5A PALMER5E PALMER6E
PALMER7E PALMER8E PFIT1LS PFIT2LS PFIT3LS PFIT4LS PSPDOC QRTQUAD RAYBENDL SCOND1LS SIMBQP TORSION1
TORSION2 TORSION3 TORSION4 TORSION5 TORSION6 WEEDS YFIT
"""
NAMES = _NAMES.split()
SCIPY, SCIPY_SHORT = "SciPy L-BFGS-B", "SciPy L-BFGS-B, 10 pairs"
ENTRANTS = (QUASI_NEWTON, AGD, SCIPY, SCIPY_SHORT)
_LARGE_BUDGET, _WARM_UP = 3000, 10


@dataclass
class BoundedMeter(Meter):
    """The goal is on x − clamp(x − g), as in SciPy. A call outside the box is a miss."""

    lower: Tensor | float = -math.inf
    upper: Tensor | float = math.inf

    def gradient_norm(self) -> float:
        params = self.problem.params
        x = parameters_to_vector(params).detach()
        g = parameters_to_vector(param.grad for param in params if param.grad is not None)
        lower, upper = (torch.as_tensor(side).flatten() for side in (self.lower, self.upper))
        if ((x < lower) | (x > upper)).any():
            raise Finished
        return g.clamp(x - upper, x - lower).norm().item()


def load(name: str, seed: int) -> Bounded:
    """A CUTEst problem from the projection of its start, or a large one."""
    if name in LARGE:
        return LARGE[name](seed)
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    source, problem = s2mpj_load(name), cutest.load(name)
    lower, upper = torch.tensor(source.xl), torch.tensor(source.xu)
    problem.params[0].data.clamp_(lower, upper)
    return problem, lower, upper


def solve(solver: str, meter: BoundedMeter) -> None:
    """Run one entrant within the meter's bounds."""
    if solver in (QUASI_NEWTON, AGD):
        make = GuardedAGD if solver == AGD else GuardedQuasiNewton
        return solvers.ours(make, meter, lower=meter.lower, upper=meter.upper)
    from scipy.optimize import Bounds

    bounds = Bounds(
        *(torch.as_tensor(side).flatten().numpy() for side in (meter.lower, meter.upper))
    )
    pairs = 100 if solver == SCIPY else 10
    return solvers.scipy("L-BFGS-B", meter, bounds, maxcor=pairs, ftol=0, maxfun=10**9)


def measure(name: str, seed: int, solver: str) -> Outcome:
    """To CUTEst's goal on the projected gradient; on a large problem, to 10⁻⁵ of the first."""
    warnings.simplefilter("ignore")

    def metered(budget: int, goal: float) -> Meter:
        problem, lower, upper = load(name, seed)
        meter = BoundedMeter(problem, budget, goal_grad=goal, lower=lower, upper=upper)
        return meter.run(partial(solve, solver))

    if name in LARGE:
        meter = metered(_LARGE_BUDGET, 1e-5 * metered(_WARM_UP, -1).grad_norms[0])
    else:
        first = metered(1, -1).grad_norms[0]
        meter = metered(cutest.BUDGET, 1e-6 * min(max(1.0, first), 1000.0))
    return Outcome.of(name, seed, solver, meter)


def run(quick: bool, workers: int) -> str:
    """The tables."""
    names, seeds = (NAMES[:4], 1) if quick else (NAMES, 3)
    tasks = [(name, seed, s) for name in LARGE for seed in range(seeds) for s in ENTRANTS]
    tasks += [(name, 0, solver) for name in names for solver in ENTRANTS[:3]]
    outcomes = in_fresh_processes(measure, tasks, workers, "bounds")

    def row(solver: str, field: str, spec: str) -> list[str]:
        own = [typical(select(outcomes, name, solver), field) for name in LARGE]
        return [solver, *(or_miss(value, spec) for value in own)]

    def ratios(field: str, peers: tuple[str, ...], label: str) -> list[str]:
        each = [
            typical(select(outcomes, name, QUASI_NEWTON), field)
            / min(typical(select(outcomes, name, peer), field) for peer in peers)
            for name in LARGE
        ]
        return [label, *(or_miss(ratio, ".2f") for ratio in each)]

    large = "\n\n".join(
        table([title, *LARGE], [*(row(s, field, spec) for s in ENTRANTS), ratios(field, *against)])
        for title, field, spec, against in [
            ("Calls", "calls", ",.0f", ((SCIPY, SCIPY_SHORT), "Ours over L-BFGS-B's fewest")),
            ("Seconds", "seconds", ".3f", ((SCIPY_SHORT,), "Ours over L-BFGS-B's with 10 pairs")),
        ]
    )
    small = [o for o in outcomes if o.problem not in LARGE]
    return f"{cutest_summary(small, ENTRANTS[:3], SCIPY)}\n\n{large}"
