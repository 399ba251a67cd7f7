"""The error that users care about, on unseen data or against the exact solution."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import median

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, minimize
from torch_guarded_agd.problems import Problem

from . import networks
from .meter import Meter, in_fresh_processes
from .networks import Judged
from .solvers import AGD, BASELINE, QUASI_NEWTON, SOLVERS, ours
from .tables import or_miss, table

PROBLEMS: dict[str, Callable[[int], Judged]] = {
    "pixel-autoencoder": networks.pixel_autoencoder,
    "image-fit": networks.image_fit,
    "noisy-regression": networks.noisy_regression,
    "mnist": networks.mnist,
    "denoiser": networks.denoiser,
    "recurrent": networks.recurrent,
    "layer-norm": networks.layer_norm,
    "inverse-heat": networks.inverse_heat,
    "poisson": networks.poisson,
    "wide-burgers": networks.wide_burgers,
}
_CALLS = 1000

_SPACING = 1.02
"""The error is measured again when the calls have grown by this factor."""

_RAW = "precondition=False"
_PLAIN: dict[str, Callable[[Meter], None]] = {
    **{name: SOLVERS[name] for name in (BASELINE, QUASI_NEWTON, AGD)},
    _RAW: partial(ours, GuardedQuasiNewton, precondition=False),
}
_VALIDATED = {f"{make.__name__}, auto": make for make in (GuardedQuasiNewton, GuardedAGD)}


@dataclass
class Answer:
    """The error of the lowest point so far, after some numbers of calls, and the weights' norm."""

    calls: list[int] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    norm: float = math.nan

    @property
    def final(self) -> float:
        return self.errors[-1]

    @property
    def best(self) -> float:
        return min(self.errors)

    def calls_to(self, error: float) -> float:
        """When the error was first as low as this."""
        reached = (n for n, own in zip(self.calls, self.errors, strict=True) if own <= error)
        return next(reached, math.inf)

    @torch.no_grad()
    def judge(self, problem: Judged, calls: int) -> None:
        """Enter the parameters as they stand."""
        self.calls.append(calls)
        self.errors.append(problem.error().item())
        self.norm = parameters_to_vector(problem.params).norm().item()


def follow(problem: Judged, solver: Callable[[Meter], None], calls: int) -> tuple[Answer, Meter]:
    """Run a solver that sees nothing but the training loss."""
    answer, lowest, at = Answer(), math.inf, torch.zeros(0)

    def loss() -> Tensor:
        nonlocal lowest, at
        value = problem.loss()
        if value < lowest:
            lowest, at = value.item(), parameters_to_vector(problem.params).detach()
            if not answer.calls or meter.calls >= _SPACING * answer.calls[-1]:
                answer.judge(problem, meter.calls + 1)
        return value

    meter = Meter(Problem(problem.params, loss), calls)
    meter.run(solver)
    vector_to_parameters(at, problem.params)
    answer.judge(problem, meter.calls)
    return answer, meter


def measure(name: str, seed: int, solver: str, calls: int) -> Answer:
    """One run."""
    problem = PROBLEMS[name](seed)
    if solver in _PLAIN:
        return follow(problem, _PLAIN[solver], calls)[0]
    optimizer, answer = _VALIDATED[solver](problem.params, weight_decay="auto"), Answer()
    report = minimize(
        optimizer, problem.loss, max_evals=calls, validate=problem.validate, progress=False
    )
    answer.judge(problem, report.evaluations)
    return answer


Answers = dict[tuple[str, str], list[Answer]]


def run(quick: bool, workers: int) -> Answers:
    """By problem and solver, one for each seed."""
    seeds, calls = (1, _CALLS // 25) if quick else (3, _CALLS)
    keys = [(name, solver) for name in PROBLEMS for solver in (*_PLAIN, *_VALIDATED)]
    tasks = [(name, seed, solver, calls) for name, solver in keys for seed in range(seeds)]
    results = iter(in_fresh_processes(measure, tasks, workers, "true errors"))
    return {key: [next(results) for _ in range(seeds)] for key in keys}


def summary(answers: Answers) -> str:
    """Medians over the seeds. Ours are given over torch's."""

    def typical(name: str, solver: str, what: str) -> float:
        return median(getattr(answer, what) for answer in answers[name, solver])

    def ratios(title: str, solvers: list[str], what: str, torchs: str) -> str:
        def row(name: str) -> list[str]:
            base = typical(name, BASELINE, torchs)
            return [name, f"{base:.3g}", *(f"{typical(name, s, what) / base:.2f}" for s in solvers)]

        return table([title, "torch's", *solvers], map(row, PROBLEMS))

    def calls_to_torchs_best(name: str, solver: str) -> str:
        pairs = zip(answers[name, solver], answers[name, BASELINE], strict=True)
        return or_miss(median(own.calls_to(base.best) for own, base in pairs), ",.0f")

    plain = [solver for solver in _PLAIN if solver != BASELINE]
    arrivals = ([name, *(calls_to_torchs_best(name, s) for s in _PLAIN)] for name in PROBLEMS)
    return "\n\n".join(
        [
            ratios("Final error", plain, "final", "final"),
            ratios("Best error along the run", plain, "best", "best"),
            table(["Calls to torch's best error", *_PLAIN], arrivals),
            ratios("Weights' norm", plain, "norm", "norm"),
            ratios("With validation, over torch's best", list(_VALIDATED), "final", "best"),
        ]
    )


def headline(answers: Answers) -> str:
    """`GuardedQuasiNewton` over torch, for the README."""

    def row(name: str) -> list[str]:
        base = median(answer.best for answer in answers[name, BASELINE])
        ours = (QUASI_NEWTON, f"{QUASI_NEWTON}, auto")
        return [name, *(f"{median(a.best for a in answers[name, s]) / base:.2f}" for s in ours)]

    header = ["True error over torch's best", "Best along the run", 'With `validate` and `"auto"`']
    return table(header, map(row, PROBLEMS))


def plot(answers: Answers, path: Path) -> None:
    """The first seed. A star is where a run with validation ended."""
    figure = Figure(figsize=(15, 6), layout="constrained")
    for axes, name in zip(figure.subplots(2, 5).flat, PROBLEMS, strict=True):
        for solver, colour in ((QUASI_NEWTON, "C0"), (AGD, "C1"), (BASELINE, "C2")):
            answer = answers[name, solver][0]
            axes.loglog(answer.calls, answer.errors, colour, label=solver)
            for end in answers.get((name, label := f"{solver}, auto"), [])[:1]:
                axes.plot(end.calls, end.errors, f"{colour}*", markersize=11, label=label)
        axes.set(title=name, xlabel="closure calls", xlim=(10, None))
    figure.supylabel("true error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=80)
