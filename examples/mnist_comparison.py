"""The paper's Figure 2: its methods on all of MNIST (supplement E.3), from ten starts."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from statistics import median

import torch
from comparison import COLOURS, LBFGS, Trace, methods, parser, print_table, run_all
from matplotlib.figure import Figure

from torch_guarded_agd import problems
from torch_guarded_agd.problems.baseline import torch_lbfgs

METHODS = methods(c1=0.1)


def run(calls: int, task: tuple[str, int]) -> Trace:
    (method, seed), trace = task, Trace(*task)
    problem = problems.mnist(seed)
    if method != LBFGS:
        return trace.follow(METHODS[method](problem.params), problem.closure, calls, keep=True)

    def closure() -> torch.Tensor:  # torch's optimizer has no callback, so its calls are traced.
        loss = problem.closure()
        trace.calls += 1
        if trace.calls == 1 or (trace.calls <= calls and loss < trace.loss):
            norm = torch.cat(
                [p.grad.flatten() for p in problem.params if p.grad is not None]
            ).norm()
            trace.loss, trace.steps = loss.item(), trace.steps + 1
            trace.history.append((trace.steps, trace.calls, trace.loss, norm.item(), ()))
        return loss

    torch_lbfgs(problem.params, calls).step(closure)
    return trace


def summarise(by_method: dict[str, list[Trace]]) -> None:
    steps = min(trace.steps for traces in by_method.values() for trace in traces)
    rows = (
        [
            method,
            f"{median(t.history[steps - 1][2] for t in traces):.3f}",
            f"{median(t.loss for t in traces):.3f}",
            f"{min(t.loss for t in traces):.3f} to {max(t.loss for t in traces):.3f}",
            f"{median(t.calls / t.steps for t in traces):.1f}",
            sum(t.witnesses for t in traces) if "Alg" in method else "",
            sum("restart" in row[4] for t in traces for row in t.history)
            if method == "RAGD"
            else "",
        ]
        for method, traces in by_method.items()
    )
    header = ["", f"Loss at {steps} steps", "Final loss", "Range", "Calls a step"]
    print_table([*header, "Witnesses in all", "Restarts in all"], rows)


def plot(by_method: dict[str, list[Trace]], path: Path) -> None:
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    value, gradient, by_calls = figure.subplots(1, 3)
    for method, traces in by_method.items():
        traces[0].draw(value, 0, 2)
        traces[0].draw(gradient, 0, 3)
        for trace in traces:
            _, calls, losses, *_ = zip(*trace.history, strict=True)
            by_calls.plot(calls, losses, COLOURS[method], linewidth=0.6)
    value.set(xlabel="steps, from one start", ylabel="loss", ylim=(0.2, 0.8))
    gradient.set(xlabel="steps, from one start", ylabel="gradient norm", yscale="log")
    by_calls.set(xlabel="closure calls, from every start", ylabel="loss", ylim=(0.2, 0.8))
    figure.legend(*value.get_legend_handles_labels(), loc="outside lower center", ncols=8)
    figure.savefig(path, dpi=90)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--starts", type=int, help="10, or 1 with --quick")
    arguments.add_argument("--calls", type=int, help="for each run: 500, or 20 with --quick")
    args = arguments.parse_args()
    calls, names = args.calls or (20 if args.quick else 500), [*METHODS, LBFGS]
    seeds = range(args.starts or (1 if args.quick else 10))
    tasks = [(method, seed) for seed in seeds for method in names]
    traces = run_all(partial(run, calls), tasks, args.out / f"mnist-{calls}.jsonl", args.workers)
    by_method = {method: [t for t in traces if t.method == method] for method in names}
    summarise(by_method)
    plot(by_method, args.out / "mnist_comparison.png")
    print(f"plot saved as {args.out / 'mnist_comparison.png'}")


if __name__ == "__main__":
    main()
