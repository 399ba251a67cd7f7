"""The paper's Figure 1: 1,000 instances of non-convex robust regression (supplement E.2)."""

from __future__ import annotations

import math
from pathlib import Path
from statistics import mean, median

import torch
from comparison import COLOURS, Trace, methods, parser, print_table, run_all
from matplotlib.figure import Figure

from torch_guarded_agd import problems

METHODS = methods(c1=0.01)
MAX_CALLS = 15_000
SHOWN = 0
"""The instance whose traces are drawn."""


def run(task: tuple[str, int]) -> Trace:
    method, seed = task
    problem = problems.biweight(seed)
    (x,), (A, b) = problem.params, problem.data
    point, ones, back = x.detach(), torch.ones_like(b), 2 / len(b) * A.T

    def closure() -> torch.Tensor:  # `problem.closure` by hand, which halves the time of a run.
        residual = torch.addmv(b, A, point, beta=-1)
        weight = torch.addcmul(ones, residual, residual).reciprocal_()
        damped = residual * weight
        x.grad = back @ (damped * weight)
        return residual.dot(damped) / len(b)

    optimizer = METHODS[method]([x], tol=problem.tol)
    return Trace(method, seed).follow(optimizer, closure, MAX_CALLS, keep=seed == SHOWN)


def cost(trace: Trace, unit: str) -> float:
    return getattr(trace, unit) if trace.converged else math.inf


def summarise(by_method: dict[str, list[Trace]]) -> None:
    lowest = [min(t.loss for t in traces) for traces in zip(*by_method.values(), strict=True)]
    header = ["", "Steps", "Calls", "Calls a step", "Witnesses", "Exploited", "Loss"]
    rows = (
        [
            method,
            *(f"{median(cost(t, unit) for t in traces):,.0f}" for unit in ("steps", "calls")),
            f"{mean(t.calls / t.steps for t in traces):.1f}",
            f"{median(t.witnesses for t in traces):.0f}",
            f"{median(t.exploited for t in traces):.0f}",
            f"{median(t.loss for t in traces):.3f}",
            f"{mean(t.loss < low + 1e-3 for t, low in zip(traces, lowest, strict=True)):.0%}",
            sum(not t.converged for t in traces),
        ]
        for method, traces in by_method.items()
    )
    print_table([*header, "Best minimum", "Missed"], rows)


def plot(by_method: dict[str, list[Trace]], path: Path) -> None:
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    (by_steps, gradient), (by_calls, value) = figure.subplots(2, 2)
    for method, traces in by_method.items():
        for axes, unit in ((by_steps, "steps"), (by_calls, "calls")):
            costs = sorted(cost(t, unit) for t in traces if t.converged)
            shares = [(i + 1) / len(traces) for i in range(len(costs))]
            axes.step(costs, shares, COLOURS[method], where="post")
            axes.set(
                xscale="log", xlabel=f"{unit} to a gradient norm of 1e-4", ylabel="share solved"
            )
        traces[SHOWN].draw(gradient, 0, 3)
        traces[SHOWN].draw(value, 0, 2)
    gradient.set(
        xscale="log", yscale="log", xlabel="steps, on one instance", ylabel="gradient norm"
    )
    value.set(xscale="log", xlabel="steps, on one instance", ylabel="loss")
    figure.legend(*value.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=90)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--instances", type=int, help="1,000, or 4 with --quick")
    args = arguments.parse_args()
    seeds = range(args.instances or (4 if args.quick else 1000))
    tasks = [(method, seed) for seed in seeds for method in METHODS]
    traces = run_all(run, tasks, args.out / "regression.jsonl", args.workers)
    by_method = {method: [t for t in traces if t.method == method] for method in METHODS}
    summarise(by_method)
    plot(by_method, args.out / "regression.png")
    print(f"plot saved as {args.out / 'regression.png'}")


if __name__ == "__main__":
    main()
