"""The error that users care about, on unseen data or against the exact solution."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, minimize

from ..harness.following import Answer, follow, times_sooner
from ..harness.meter import in_fresh_processes
from ..harness.solvers import AGD, BASELINE, QUASI_NEWTON, RAW, SOLVERS
from ..harness.tables import or_miss, table
from ..problems import networks
from ..problems.networks import Judged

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

_PLAIN = (BASELINE, QUASI_NEWTON, AGD, RAW)
_VALIDATED = {
    f"{make.__name__}, {label}": partial(make, weight_decay=decay)
    for label, decay in (("validate", 0.0), ("auto", "auto"))
    for make in (GuardedQuasiNewton, GuardedAGD)
}
ENTRANTS = (*_PLAIN, *_VALIDATED)
_AUTO = [solver for solver in _VALIDATED if solver.endswith("auto")]


def measure(name: str, seed: int, solver: str, calls: int) -> Answer:
    """One run."""
    return solve(PROBLEMS[name](seed), solver, calls)


def solve(problem: Judged, solver: str, calls: int) -> Answer:
    """A run with validation is judged only where it ends."""
    if solver in _PLAIN:
        return follow(problem, SOLVERS[solver], calls)
    optimizer, answer = _VALIDATED[solver](problem.params), Answer()
    report = minimize(
        optimizer, problem.loss, max_evals=calls, validate=problem.validate, progress=False
    )
    answer.judge(problem, report.evaluations)
    return answer


Answers = dict[tuple[str, str], list[Answer]]


def run(quick: bool, workers: int) -> Answers:
    """By problem and solver, one for each seed."""
    seeds, calls = (1, _CALLS // 25) if quick else (3, _CALLS)
    keys = [(name, solver) for name in PROBLEMS for solver in (*_PLAIN, *_AUTO)]
    tasks = [(name, seed, solver, calls) for name, solver in keys for seed in range(seeds)]
    results = iter(in_fresh_processes(measure, tasks, workers, "true errors"))
    return {key: [next(results) for _ in range(seeds)] for key in keys}


def summary(answers: Answers) -> str:
    """Medians over the seeds. Ours are given over torch's."""

    def typical(name: str, solver: str, what: str) -> float:
        return median(getattr(answer, what) for answer in answers[name, solver])

    def ratios(title: str, solvers: list[str], what: str) -> str:
        def row(name: str) -> list[str]:
            base = typical(name, BASELINE, what)
            return [name, f"{base:.3g}", *(f"{typical(name, s, what) / base:.2f}" for s in solvers)]

        return table([title, "torch's", *solvers], map(row, PROBLEMS))

    def calls_to_torchs_best(name: str, solver: str) -> str:
        pairs = zip(answers[name, solver], answers[name, BASELINE], strict=True)
        return or_miss(median(own.cost_of(base.best, "calls") for own, base in pairs), ",.0f")

    def arrivals(name: str) -> list[str]:
        sooner = (times_sooner(answers[name, s], answers[name, BASELINE]) for s in plain[:2])
        calls = (calls_to_torchs_best(name, solver) for solver in _PLAIN)
        return [name, *calls, *(f"{ratio:.1f}" for ratio in sooner)]

    plain = [solver for solver in _PLAIN if solver != BASELINE]
    header = ["Calls to torch's best error", *_PLAIN, *(f"Times sooner: {s}" for s in plain[:2])]
    return "\n\n".join(
        [
            ratios("Best error along the run", [*plain, *_AUTO], "best"),
            table(header, map(arrivals, PROBLEMS)),
            ratios("Final error", plain, "final"),
            ratios("Weights' norm", plain, "norm"),
        ]
    )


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
