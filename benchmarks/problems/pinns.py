"""Physics-informed networks in float64, written as users write them, that return residuals."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_guarded_agd.problems import Problem
from torch_guarded_agd.problems.networks import tanh_network
from torch_guarded_agd.problems.problem import Draws

from .cole_hopf import burgers_solution


@dataclass(frozen=True)
class Pinn:
    """`error` is the relative L2 error against the exact solution. No solver gets to see it."""

    params: list[Tensor]
    residuals: Callable[[], dict[str, Tensor]]
    error: Callable[[], Tensor]

    def sum_of_squares(self) -> Problem:
        """For the solvers that take a loss."""
        return Problem(
            self.params,
            lambda: torch.stack([r.square().sum() for r in self.residuals().values()]).sum(),
        )


def poisson(seed: int, points: int = 800, device: str = "cpu", width: int = 48) -> Pinn:
    """By default 2-48-48-48-1, for the solution sin πx·sin 2πy on [−1, 1]²."""
    draw = Draws(seed, torch.float64, device)
    return poisson_for(tanh_network([2, width, width, width, 1], draw), draw, points)


def poisson_for(model: nn.Module, draw: Draws, points: int) -> Pinn:
    """The problem of `poisson`, for any model."""
    inside, edge = 2 * draw.uniform(points, 2) - 1, _edge(draw, 160)

    def solution(x: Tensor) -> Tensor:
        return (math.pi * x[:, 0]).sin() * (2 * math.pi * x[:, 1]).sin()

    def residuals() -> dict[str, Tensor]:
        x = inside.detach().requires_grad_()
        pde = _laplacian(slopes_of(model(x), x), x) + 5 * math.pi**2 * solution(inside)
        return {"pde": as_mean(pde), "edge": 10 * as_mean(model(edge))}

    grid = draw.place(_square())
    return Pinn(
        [*model.parameters()], residuals, lambda: relative_error(model(grid)[:, 0], solution(grid))
    )


def small_burgers(
    seed: int, points: int = 2000, hidden: tuple[int, ...] = (20, 20, 20), viscosity: float = 0.02
) -> Pinn:
    """By default 2-20-20-20-1. The form of u meets the initial and edge values."""
    draw = Draws(seed, torch.float64, "cpu")
    net = tanh_network([2, *hidden, 1], draw)
    inside = torch.stack([2 * draw.uniform(points) - 1, draw.uniform(points)], 1)

    def model(p: Tensor) -> Tensor:
        return -(math.pi * p[:, 0]).sin() + p[:, 1] * (1 - p[:, 0] ** 2) * net(p)[:, 0]

    def residuals() -> dict[str, Tensor]:
        p = inside.detach().requires_grad_()
        u_x, u_t = slopes_of(u := model(p), p).T
        return {"pde": as_mean(u_t + u * u_x - viscosity * slopes_of(u_x, p)[:, 0])}

    grid = torch.cartesian_prod(torch.linspace(-1, 1, 100), torch.linspace(0, 1, 25)).double()
    truth = torch.from_numpy(burgers_solution(grid.numpy(), viscosity))
    return Pinn([*net.parameters()], residuals, lambda: relative_error(model(grid), truth))


def kovasznay(seed: int) -> Pinn:
    """2-24-24-24-3 for the three steady Navier-Stokes equations, at a Reynolds number of 20."""
    draw, viscosity = Draws(seed, torch.float64, "cpu"), 1 / 20
    model = tanh_network([2, 24, 24, 24, 3], draw)
    inside, edge = 2 * draw.uniform(400, 2) - 1, _edge(draw, 120)
    rate = 1 / (2 * viscosity) - math.sqrt(1 / (4 * viscosity**2) + 4 * math.pi**2)

    def solution(p: Tensor) -> Tensor:
        decay, angle = (rate * (0.75 * p[:, 0] + 0.25)).exp(), 2 * math.pi * 0.75 * p[:, 1]
        v = rate / (2 * math.pi) * decay * angle.sin()
        return torch.stack([1 - decay * angle.cos(), v, (1 - decay**2) / 2], 1)

    def residuals() -> dict[str, Tensor]:
        x = (0.75 * inside).requires_grad_()
        flow = model(x / 0.75)
        du, dv, dp = (slopes_of(flow[:, i], x) for i in range(3))
        momentum = [
            (flow[:, :2] * d).sum(1) + dp[:, i] - viscosity * _laplacian(d, x)
            for i, d in enumerate((du, dv))
        ]
        equations = torch.stack([*momentum, du[:, 0] + dv[:, 1]], 1)
        return {"pde": as_mean(equations), "edge": as_mean(model(edge) - solution(edge))}

    grid = _square()
    return Pinn(
        [*model.parameters()], residuals, lambda: relative_error(model(grid), solution(grid))
    )


def inverse_diffusion(seed: int) -> Pinn:
    """2-32-32-32-1 finds u and k of u_t = k·u_xx, from the edge and 40 values inside."""
    draw = Draws(seed, torch.float64, "cpu")
    model, log_k = tanh_network([2, 32, 32, 32, 1], draw), nn.Parameter(draw.normal(1) / 10 - 2)
    inside = 2 * draw.uniform(600, 2) - 1
    seen = torch.cat([_edge(draw, 120), 2 * draw.uniform(40, 2) - 1])

    def solution(p: Tensor) -> Tensor:
        x, t = math.pi * p[:, 0], 0.03 * math.pi**2 * (p[:, 1] + 1)
        return x.sin() * (-t).exp() + (2 * x).sin() * (-4 * t).exp() / 2

    def residuals() -> dict[str, Tensor]:
        p = inside.detach().requires_grad_()
        u_x, u_t = slopes_of(model(p), p).T
        pde = u_t - log_k.exp() * slopes_of(u_x, p)[:, 0]
        return {"pde": as_mean(pde), "data": as_mean(model(seen)[:, 0] - solution(seen))}

    params: list[Tensor] = [*model.parameters(), log_k]
    grid = _square()
    return Pinn(params, residuals, lambda: relative_error(model(grid)[:, 0], solution(grid)))


def oscillator(seed: int) -> Pinn:
    """1-32-32-32-1 for u″ + 2u′ + 1600u = 0, which makes six turns."""
    draw = Draws(seed, torch.float64, "cpu")
    model, turn = tanh_network([1, 32, 32, 32, 1], draw), math.sqrt(1599)
    times, grid = (torch.linspace(0, 1, n, dtype=torch.float64)[:, None] for n in (300, 1000))

    def residuals() -> dict[str, Tensor]:
        t = times.detach().requires_grad_()
        speed = slopes_of(u := model(4 * t - 2), t)
        pde = (slopes_of(speed, t) + 2 * speed) / 1600 + u
        return {"pde": 10 * as_mean(pde), "start": torch.cat([u[0] - 1, speed[0] / 40])}

    truth = (-grid).exp() * ((turn * grid).cos() + (turn * grid).sin() / turn)
    return Pinn(
        [*model.parameters()], residuals, lambda: relative_error(model(4 * grid - 2), truth)
    )


def helmholtz(seed: int) -> Pinn:
    """2-32-32-32-1 for Δu + u = f, with the solution sin 4πx·sin 4πy, on 2,000 points.

    A Jacobian is costly here, and the run is still far from where it pays.
    """
    draw = Draws(seed, torch.float64, "cpu")
    model = tanh_network([2, 32, 32, 32, 1], draw)
    inside, edge = 2 * draw.uniform(2000, 2) - 1, _edge(draw, 300)

    def solution(x: Tensor) -> Tensor:
        return (4 * math.pi * x).sin().prod(1)

    def residuals() -> dict[str, Tensor]:
        x = inside.detach().requires_grad_()
        u = model(2 * x)[:, 0]
        pde = _laplacian(slopes_of(u, x), x) + u + (32 * math.pi**2 - 1) * solution(inside)
        return {"pde": as_mean(pde) / 100, "edge": as_mean(model(2 * edge))}

    grid = _square()
    return Pinn(
        [*model.parameters()],
        residuals,
        lambda: relative_error(model(2 * grid)[:, 0], solution(grid)),
    )


PINNS: dict[str, Callable[[int], Pinn]] = {
    "poisson": poisson,
    "small-burgers": small_burgers,
    "kovasznay": kovasznay,
    "inverse-diffusion": inverse_diffusion,
    "oscillator": oscillator,
    "helmholtz": helmholtz,
}


def slopes_of(values: Tensor, points: Tensor) -> Tensor:
    """The gradient of each value at its own point, with its graph."""
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def _laplacian(slopes: Tensor, points: Tensor) -> Tensor:
    return slopes_of(slopes[:, 0], points)[:, 0] + slopes_of(slopes[:, 1], points)[:, 1]


def as_mean(residuals: Tensor) -> Tensor:
    """Scaled so that their sum of squares is the mean over the points."""
    return residuals / math.sqrt(len(residuals))


def _edge(draw: Draws, count: int) -> Tensor:
    edge, half = 2 * draw.uniform(count, 2) - 1, count // 2
    edge[:half, 0], edge[half:, 1] = edge[:half, 0].sign(), edge[half:, 1].sign()
    return edge


def _square() -> Tensor:
    return torch.cartesian_prod(*2 * [torch.linspace(-1, 1, 50, dtype=torch.float64)])


def relative_error(values: Tensor, truth: Tensor) -> Tensor:
    """In the L2 norm."""
    return (values - truth).norm() / truth.norm()
