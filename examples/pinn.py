"""A physics-informed network for Burgers' equation, beside torch.optim.LBFGS at its best."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from itertools import accumulate
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm.auto import tqdm

from torch_guarded_agd import GuardedQuasiNewton, minimize, problems
from torch_guarded_agd.problems.baseline import torch_lbfgs

Closure = Callable[[], Tensor]


def guarded(params: list[Tensor], closure: Closure, calls: int) -> None:
    minimize(GuardedQuasiNewton(params), closure, max_evals=calls, progress=False)


def lbfgs(params: list[Tensor], closure: Closure, calls: int) -> None:
    torch_lbfgs(params, calls).step(closure)


def train(
    name: str, solver: Callable[[list[Tensor], Closure, int], None], seed: int, calls: int
) -> tuple[problems.Problem, list[float]]:
    problem, losses, start = problems.burgers(seed), [], time.perf_counter()

    def closure() -> Tensor:
        loss = problem.closure()
        losses.append(loss.item())
        bar.update()
        return loss

    with tqdm(desc=name, total=calls, unit="call", leave=False) as bar:
        solver(problem.params, closure, calls)
    seconds = time.perf_counter() - start
    print(f"{name}: loss {min(losses):.2e} after {len(losses)} calls, {seconds:.0f} s")
    return problem, list(accumulate(losses, min))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, solver in {"torch.optim.LBFGS": lbfgs, "GuardedQuasiNewton": guarded}.items():
        problem, losses = train(name, solver, args.seed, args.calls)
        left.semilogy(losses, label=name)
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
