"""Networks, each with the error that its user cares about.

The first six are tanh perceptrons, with Glorot-uniform weights and zero biases.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from torch_guarded_agd import problems
from torch_guarded_agd.problems import Problem
from torch_guarded_agd.problems.digits import read_digits
from torch_guarded_agd.problems.networks import tanh_network
from torch_guarded_agd.problems.problem import Draws

from .cole_hopf import burgers_solution

MNIST_DIR = "MNIST_DIR"
"""The variable that names the folder of the MNIST files. They are downloaded if it has none."""

_DIGITS, _GRID = 2000, 48

Data = tuple[Tensor, Tensor]
Field = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Judged(Problem):
    """A problem whose answer can be judged.

    Attributes:
        error: On unseen data, or against the exact solution. No solver gets to see it.
        validate: The loss on held-out data, as noisy as the training data. A user would have this.
    """

    error: Callable[[], Tensor] = field(kw_only=True)
    validate: Callable[[], Tensor] = field(kw_only=True)


def pixel_autoencoder(seed: int) -> Judged:
    """196-100-16-100-196 on 2,000 MNIST digits, pooled to 14 × 14; float32."""
    train, test, held = _digits().flatten(1).split(_DIGITS)
    model = tanh_network([196, 100, 16, 100, 196], _draws(seed))
    return fitted(model, (train, train), (held[:500], held[:500]), (test, test))


def image_fit(seed: int) -> Judged:
    """2-96-96-96-3 from a 48 × 48 grid on [−4, 4]² to a photograph's colours; float32."""
    from sklearn.datasets import load_sample_image

    photograph = torch.tensor(load_sample_image("china.jpg"))

    def pixels(offset: float, stride: int = 1) -> Data:
        def axis(first: float, last: float) -> Tensor:
            ticks = torch.linspace(first, last, _GRID)
            return ticks[:-1].lerp(ticks[1:], offset)[::stride] if offset else ticks

        rows, columns = (axis(0, side - 1).long() for side in photograph.shape[:2])
        colours = photograph[rows][:, columns].flatten(0, 1) / 255
        return torch.cartesian_prod(axis(-4, 4), axis(-4, 4)), colours

    model = tanh_network([2, 96, 96, 96, 3], _draws(seed))
    return fitted(model, pixels(0), pixels(0.3, 2), pixels(0.5))


def noisy_regression(seed: int) -> Judged:
    """4-64-64-1 on 500 points of sin(3x₀)·x₁ + x₂², with noise of 0.1; float32."""
    draw = _draws(seed)
    model = tanh_network([4, 64, 64, 1], draw)

    def sample(count: int, noise: float) -> Data:
        x = 2 * draw.uniform(count, 4) - 1
        y = (3 * x[:, 0]).sin() * x[:, 1] + x[:, 2] ** 2 + noise * draw.normal(count)
        return x, y[:, None]

    return fitted(model, sample(500, 0.1), sample(250, 0.1), sample(2000, 0))


def poisson(seed: int, points: int = 500) -> Judged:
    """A 2-48-48-48-1 PINN for the solution sin πx·sin 2πy on [−1, 1]²; float64."""
    draw = _draws(seed, torch.float64)
    model = tanh_network([2, 48, 48, 48, 1], draw)

    def solution(x: Tensor) -> Tensor:
        return (math.pi * x[:, :1]).sin() * (2 * math.pi * x[:, 1:]).sin()

    def sample(count: int) -> Callable[[], Tensor]:
        inside, edge = 2 * draw.uniform(count, 2) - 1, 2 * draw.uniform(160, 2) - 1
        edge[:80, 0], edge[80:, 1] = edge[:80, 0].sign(), edge[80:, 1].sign()

        @torch.enable_grad()
        def loss() -> Tensor:
            x = inside.detach().requires_grad_()
            slope = _derivatives(model(x), x)
            laplacian = sum(_derivatives(slope[:, i], x)[:, i, None] for i in range(2))
            residual = laplacian + 5 * math.pi**2 * solution(inside)
            return residual.square().mean() + 100 * model(edge).square().mean()

        return loss

    grid = torch.cartesian_prod(*2 * [torch.linspace(-1, 1, 50, dtype=torch.float64)])
    error = _relative_error(model, grid, solution(grid))
    return Judged([*model.parameters()], sample(points), error=error, validate=sample(250))


def wide_burgers(seed: int) -> Judged:
    """A 2-64-64-64-64-1 PINN on 1,000 points, with a sharper shock than `burgers`; float64."""
    viscosity = 0.02
    problem = problems.burgers(seed, hidden=(64, 64, 64, 64), points=1000, viscosity=viscosity)
    model = problem.model
    assert model is not None

    def against_solution(points: Tensor) -> Callable[[], Tensor]:
        truth = torch.from_numpy(burgers_solution(points.numpy(), viscosity))
        return _relative_error(lambda p: model(*p.T), points, truth)

    grid = torch.cartesian_prod(torch.linspace(-1, 1, 100), torch.linspace(0, 1, 25)).double()
    held = _draws(seed, torch.float64).uniform(250, 2) * grid.new_tensor([2, 1])
    held[:, 0] -= 1
    error, validate = against_solution(grid), against_solution(held)
    return Judged(problem.params, problem.loss, error=error, validate=validate)


def mnist(seed: int) -> Judged:
    """The paper's classifier, judged by its loss on one half of the test digits; float32."""
    problem, (features, labels) = problems.mnist(seed), problems.mnist_features()[1]
    model = problem.model
    assert model is not None

    def loss_on(half: int) -> Callable[[], Tensor]:
        return lambda: cross_entropy(model(features[half::2].float()), labels[half::2])

    return Judged(problem.params, problem.loss, error=loss_on(0), validate=loss_on(1))


def denoiser(seed: int) -> Judged:
    """Three convolutions of 12 channels. Inputs and targets are 60 digits with noise; float32."""
    torch.manual_seed(seed)
    first, second, last = (nn.Conv2d(a, b, 3, padding=1) for a, b in [(1, 12), (12, 12), (12, 1)])

    def sample(digits: Tensor, noise: float) -> Data:
        return digits + 0.2 * torch.randn_like(digits), digits + noise * torch.randn_like(digits)

    train, held, test = _digits()[:420, None].split([60, 60, 300])
    model = nn.Sequential(first, nn.SiLU(), second, nn.SiLU(), last)
    return fitted(model, sample(train, 0.2), sample(held, 0.2), sample(test, 0))


def recurrent(seed: int) -> Judged:
    """A GRU of 24 units learns a non-linear filter from 60 noisy sequences of 16; float32."""
    torch.manual_seed(seed)

    class Filter(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.gru, self.head = nn.GRU(1, 24), nn.Linear(24, 1)

        def forward(self, inputs: Tensor) -> Tensor:
            return self.head(self.gru(inputs)[0])

    def sample(count: int, noise: float) -> Data:
        inputs, states = torch.randn(16, count, 1), 2 * [torch.zeros(count, 1)]
        for drive in inputs:
            states.append(0.9 * states[-1].sin() - 0.4 * states[-2] + drive * states[-1].cos())
        return inputs, torch.stack(states[2:]) + noise * torch.randn_like(inputs)

    return fitted(Filter(), sample(60, 0.1), sample(30, 0.1), sample(300, 0))


def layer_norm(seed: int) -> Judged:
    """8-48-48-1 with GELU and LayerNorm on Friedman's function with noise, after Adam; float32."""
    torch.manual_seed(seed)
    hidden = [[nn.Linear(a, 48), nn.LayerNorm(48), nn.GELU()] for a in (8, 48)]
    model = nn.Sequential(*hidden[0], *hidden[1], nn.Linear(48, 1))

    def sample(count: int, noise: float) -> Data:
        x = torch.rand(count, 8)
        y = (
            2 * (math.pi * x[:, 0] * x[:, 1]).sin()
            + 4 * (x[:, 2] - 0.5) ** 2
            + 2 * x[:, 3]
            + x[:, 4]
        )
        return 2 * x - 1, (y - 3 + noise * torch.randn(count))[:, None]

    return _after_adam(fitted(model, sample(1000, 0.1), sample(300, 0.1), sample(2000, 0)), 100)


def inverse_heat(seed: int) -> Judged:
    """A 2-32-32-32-1 PINN finds u and k of u_t = k·u_xx from 100 noisy values, after Adam."""
    draw = _draws(seed, torch.float64)
    model, log_k = tanh_network([2, 32, 32, 32, 1], draw), nn.Parameter(draw.normal(1) / 10 - 1)

    def sample(count: int, noise: float) -> Data:
        points = draw.uniform(count, 2)
        x, t = math.pi * points[:, :1], 0.1 * math.pi**2 * points[:, 1:]
        u = x.sin() * (-t).exp() + (3 * x).sin() * (-9 * t).exp() / 2
        return points, u + noise * draw.normal(count, 1)

    fit = fitted(model, sample(100, 0.02), sample(50, 0.02), sample(2000, 0))
    inside, _ = sample(400, 0)

    def loss() -> Tensor:
        points = inside.detach().requires_grad_()
        u_x, u_t = _derivatives(model(points), points).T
        return fit.loss() + (u_t - log_k.exp() * _derivatives(u_x, points)[:, 0]).square().mean()

    judged = Judged([*fit.params, log_k], loss, error=fit.error, validate=fit.validate)
    return _after_adam(judged, 300)


def _draws(seed: int, dtype: torch.dtype = torch.float32) -> Draws:
    return Draws(seed, dtype, "cpu")


def fitted(model: nn.Module, train: Data, held: Data, test: Data) -> Judged:
    """The mean squared error on `train`, judged on `test`."""
    return Judged(
        list(model.parameters()),
        lambda: mse_loss(model(train[0]), train[1]),
        model=model,
        error=_relative_error(model, *test),
        validate=lambda: mse_loss(model(held[0]), held[1]),
    )


def _relative_error(model: Field, inputs: Tensor, truth: Tensor) -> Callable[[], Tensor]:
    """In the L2 norm."""
    return lambda: (model(inputs) - truth).norm() / truth.norm()


def _derivatives(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def _after_adam(problem: Judged, steps: int) -> Judged:
    optimizer = torch.optim.Adam(problem.params, lr=1e-3)
    for _ in range(steps):
        problem.closure()
        optimizer.step()
    return problem


@cache
def _digits() -> Tensor:
    (pixels, _), _ = read_digits(Path(os.environ.get(MNIST_DIR, "out/mnist")).expanduser())
    return nn.functional.avg_pool2d(pixels[: 3 * _DIGITS] / 255, 2)
