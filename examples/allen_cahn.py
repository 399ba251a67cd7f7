"""A PINN as papers build it, for the Allen-Cahn equation u_t = u_xx/100 + 5(u − u³).

It has random Fourier features, gated layers and factorised weights, with 21,000 parameters. Its
whole Jacobian is too dear, so `GuardedGaussNewton` takes steps for random sums of the residuals.
"""

from __future__ import annotations

import argparse
import math
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_guarded_agd import GuardedGaussNewton, GuardedQuasiNewton, Report, minimize

DIFFUSION, WIDTH = 0.01, 64


class Factorised(nn.Module):
    """A linear layer whose weight is eˢ·V (Wang, Wang, Seidman and Perdikaris, 2022)."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.s = nn.Parameter(0.5 + torch.randn(outputs, 1) / 10)
        weight = nn.init.xavier_normal_(torch.empty(outputs, WIDTH))
        self.V = nn.Parameter(weight / self.s.detach().exp())
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, h: Tensor) -> Tensor:
        return nn.functional.linear(h, self.s.exp() * self.V, self.bias)


class Gated(nn.Module):
    """It is periodic in x, and right at t = 0, whatever its weights are."""

    def __init__(self) -> None:
        super().__init__()
        self.waves = torch.randn(3, WIDTH // 2, dtype=torch.float64)
        self.layers = nn.ModuleList(Factorised(outputs) for outputs in [WIDTH] * 5 + [1]).double()

    def forward(self, points: Tensor) -> Tensor:
        (x, t), (first, second, *hidden, last) = points.T, self.layers
        angles = torch.stack([(math.pi * x).cos(), (math.pi * x).sin(), t], 1) @ self.waves
        h = torch.cat([angles.cos(), angles.sin()], 1)
        U, V = first(h).tanh(), second(h).tanh()
        for layer in hidden:
            h = V + layer(h).tanh() * (U - V)
        return start(x) + t * last(h)[:, 0]


def start(x: Tensor) -> Tensor:
    return (math.pi * x).cos() * (1 - (math.pi * x).cos()) / 2


def slopes(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def solution() -> tuple[Tensor, Tensor]:
    """A grid, and u on it: by Fourier modes in x, and by Runge-Kutta steps in t."""
    x, dt = torch.arange(256).double() / 128 - 1, 1e-3
    decay = DIFFUSION * (math.pi * torch.arange(129).double()).square()

    def change(u: Tensor) -> Tensor:
        return 5 * (u - u**3) - torch.fft.irfft(decay * torch.fft.rfft(u))

    path = [u := start(x)]
    for _ in range(1000):
        b = change(u + dt / 2 * (a := change(u)))
        d = change(u + dt * (c := change(u + dt / 2 * b)))
        path.append(u := u + dt / 6 * (a + 2 * b + 2 * c + d))
    grid = torch.cartesian_prod(x[::2], torch.arange(41).double() / 40)
    return grid, torch.stack(path[::25], 1)[::2]


def train(by_residuals: bool, args: argparse.Namespace) -> tuple[Tensor, list[tuple[float, float]]]:
    """The model on the grid at the end, and its true error over time."""
    torch.manual_seed(args.seed)
    model, (grid, truth) = Gated(), solution()
    # Random points leave gaps. A network can hide a jump in one, and end at a wrong solution.
    inside = torch.quasirandom.SobolEngine(2).draw(args.points, dtype=torch.float64)
    inside[:, 0] = 2 * inside[:, 0] - 1

    def residuals() -> Tensor:
        points = inside.detach().requires_grad_()
        u_x, u_t = slopes(u := model(points), points).T
        return u_t - DIFFUSION * slopes(u_x, points)[:, 0] - 5 * (u - u**3)

    def loss() -> Tensor:
        return residuals().square().sum()

    history, began = [], time.perf_counter()

    @torch.no_grad()
    def record(report: Report) -> None:
        if report.iterations % 10 == 1 or "gauss_newton" in report.events:
            error = (model(grid) - truth.flatten()).norm() / truth.norm()
            history.append((time.perf_counter() - began, error.item()))

    make, closure = (GuardedGaussNewton, residuals) if by_residuals else (GuardedQuasiNewton, loss)
    report = minimize(make(model.parameters()), closure, max_time=args.seconds, callback=record)
    print(f"{report}\n{make.__name__}: true error {history[-1][1]:.1e}\n")
    return model(grid).detach().view_as(truth), history


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=90, help="for each optimizer")
    parser.add_argument("--points", type=int, default=2048)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    figure = Figure(figsize=(13, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    for name, by_residuals in {"GuardedQuasiNewton": False, "GuardedGaussNewton": True}.items():
        u, history = train(by_residuals, args)
        left.semilogy(*zip(*history, strict=True), label=name)
    left.set(title="True error", xlabel="seconds", ylabel="relative L2 error")
    left.legend()
    for axes, title, values in ((middle, "u", u), (right, "Its error", u - solution()[1])):
        most = values.abs().max().item()
        image = axes.imshow(
            values.numpy(), "RdBu", vmin=-most, vmax=most, extent=(0, 1, -1, 1), origin="lower"
        )
        axes.set(title=title, xlabel="t", ylabel="x", aspect="auto")
        figure.colorbar(image)
    figure.savefig(args.out / "allen_cahn.png", dpi=80)
    print(f"plot saved as {args.out / 'allen_cahn.png'}")


if __name__ == "__main__":
    main()
