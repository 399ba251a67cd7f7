"""A physics-informed network for Burgers' equation, beside torch.optim.LBFGS at its best."""

from __future__ import annotations

import argparse
import time
from functools import partial
from itertools import accumulate
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm.auto import tqdm

from torch_guarded_agd import GuardedQuasiNewton, minimize, problems
from torch_guarded_agd.problems.baseline import torch_lbfgs

Curve = list[tuple[int, float]]
"""Closure calls, and the lowest loss after them."""


def guarded(problem: problems.Problem, calls: int, compile: bool) -> Curve:
    """A callback logs the run, since compiled code skips whatever the closure logs."""
    curve: Curve = []
    report = minimize(
        GuardedQuasiNewton(problem.params, compile=compile),
        problem.loss,
        max_evals=calls,
        callback=lambda report: curve.append((report.evaluations, report.loss)),
    )
    return [*curve, (report.evaluations, report.loss)]


def lbfgs(problem: problems.Problem, calls: int) -> Curve:
    losses = []

    def closure() -> Tensor:
        loss = problem.closure()
        losses.append(loss.item())
        bar.update()
        return loss

    with tqdm(total=calls, unit="call", disable=None) as bar:
        torch_lbfgs(problem.params, calls).step(closure)
    return list(enumerate(accumulate(losses, min), start=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    parser.add_argument("--compile", action="store_true", help="compile our closure first")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    ours = partial(guarded, compile=args.compile)
    for name, solver in (("torch.optim.LBFGS", partial(lbfgs)), ("GuardedQuasiNewton", ours)):
        problem, start = problems.burgers(args.seed), time.perf_counter()
        calls, losses = zip(*solver(problem, args.calls), strict=True)
        seconds = time.perf_counter() - start
        print(f"{name}: loss {losses[-1]:.2e} after {calls[-1]} calls, {seconds:.0f} s")
        left.semilogy(calls, losses, label=name)
    left.set(title="Burgers PINN", xlabel="closure calls", ylabel="mean squared residual")
    left.legend()

    assert problem.model is not None
    x = torch.linspace(-1, 1, 400, dtype=torch.float64)
    for t in (0.0, 0.25, 0.5, 0.75, 1.0):
        right.plot(x, problem.model(x, torch.full_like(x, t)).detach(), label=f"t = {t}")
    right.set(title="GuardedQuasiNewton's solution", xlabel="x", ylabel="u(x, t)")
    right.legend()
    figure.savefig(args.out / "pinn.png", dpi=90)
    print(f"plot saved as {args.out / 'pinn.png'}")


if __name__ == "__main__":
    main()
