"""A PINN for Poisson's equation: from its residuals, and from their sum of squares."""

from __future__ import annotations

import argparse
import math
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_guarded_agd import GuardedGaussNewton, GuardedQuasiNewton, Report, minimize

GRID = torch.cartesian_prod(*2 * [torch.linspace(-1, 1, 40, dtype=torch.float64)])


def solution(x: Tensor) -> Tensor:
    return (math.pi * x[:, :1]).sin() * (2 * math.pi * x[:, 1:]).sin()


def slopes(values: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0]


def train(
    by_residuals: bool, seed: int, seconds: float
) -> tuple[Tensor, list[tuple[float, float]]]:
    """The error on the grid at the end, and its norm over time."""
    torch.manual_seed(seed)
    layers = nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
    model = nn.Sequential(*layers).double()
    inside, edge = (2 * torch.rand(n, 2, dtype=torch.float64) - 1 for n in (600, 160))
    edge[:80, 0], edge[80:, 1] = edge[:80, 0].sign(), edge[80:, 1].sign()

    def residuals() -> dict[str, Tensor]:
        x = inside.detach().requires_grad_()
        u_x, u_y = slopes(model(x), x).T
        laplacian = slopes(u_x, x)[:, :1] + slopes(u_y, x)[:, 1:]
        return {"pde": laplacian + 5 * math.pi**2 * solution(inside), "edge": 20 * model(edge)}

    def loss() -> Tensor:
        return torch.cat([*residuals().values()]).square().sum()

    history, began = [], time.perf_counter()

    @torch.no_grad()
    def record(report: Report) -> None:
        if report.iterations % 10 == 1 or "gauss_newton" in report.events:
            error = (model(GRID) - solution(GRID)).norm() / solution(GRID).norm()
            history.append((time.perf_counter() - began, error.item()))

    make, closure = (GuardedGaussNewton, residuals) if by_residuals else (GuardedQuasiNewton, loss)
    report = minimize(make(model.parameters()), closure, max_time=seconds, callback=record)
    print(f"{report}\n{make.__name__}: true error {history[-1][1]:.1e}\n")
    return (model(GRID) - solution(GRID)).detach(), history


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15, help="for each optimizer")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, by_residuals in {"GuardedQuasiNewton": False, "GuardedGaussNewton": True}.items():
        error, history = train(by_residuals, args.seed, args.seconds)
        left.semilogy(*zip(*history, strict=True), label=name)
    left.set(title="True error", xlabel="seconds", ylabel="relative L2 error")
    left.legend()
    most = error.abs().max().item()
    image = right.imshow(
        error.view(40, 40).T.numpy(),
        "RdBu",
        vmin=-most,
        vmax=most,
        extent=(-1, 1, -1, 1),
        origin="lower",
    )
    right.set(title="GuardedGaussNewton's error", xlabel="x", ylabel="y")
    figure.colorbar(image)
    figure.savefig(args.out / "pinn_residuals.png", dpi=90)
    print(f"plot saved as {args.out / 'pinn_residuals.png'}")


if __name__ == "__main__":
    main()
