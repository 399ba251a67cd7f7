"""Small networks and fields on a grid, where a geometry has little to learn."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from torch_guarded_agd.problems import Problem

from .bounded import Bounded, image, obstacle, slopes

_F64 = torch.float64


def _perceptron(seed: int, *widths: int, activation: type[nn.Module] = nn.Tanh) -> nn.Module:
    torch.manual_seed(seed)
    layers = [(nn.Linear(a, b), activation()) for a, b in pairwise(widths)]
    return nn.Sequential(*[module for layer in layers for module in layer][:-1]).double()


def _free(params: Sequence[Tensor], loss: Callable[[], Tensor]) -> Bounded:
    return Problem(list(params), loss), -math.inf, math.inf


def sine(seed: int) -> Bounded:
    """1-16-16-1 on 100 points of sin 2x."""
    model, x = _perceptron(seed, 1, 16, 16, 1), torch.linspace(-3, 3, 100, dtype=_F64)[:, None]
    return _free([*model.parameters()], lambda: mse_loss(model(x), (2 * x).sin()))


def bump(seed: int) -> Bounded:
    """1-40-1 on 100 points of Runge's function."""
    model, x = _perceptron(seed, 1, 40, 1), torch.linspace(-3, 3, 100, dtype=_F64)[:, None]
    return _free([*model.parameters()], lambda: mse_loss(model(x), 1 / (1 + 4 * x**2)))


def surface(seed: int) -> Bounded:
    """3-24-24-1 with SiLU on 400 points of a smooth function."""
    model = _perceptron(seed, 3, 24, 24, 1, activation=nn.SiLU)
    x = 2 * torch.rand(400, 3, dtype=_F64) - 1
    y = (2 * x[:, :1] * x[:, 1:2]).sin() + (-2 * x[:, 2:] ** 2).exp()
    return _free([*model.parameters()], lambda: mse_loss(model(x), y))


def spirals(seed: int) -> Bounded:
    """2-12-12-3 tells three spirals apart, with a penalty on its weights."""
    model, labels = _perceptron(seed, 2, 12, 12, 3), torch.arange(300) % 3
    radius = torch.rand(300, dtype=_F64)
    angle = 5 * radius + 2 * math.pi / 3 * labels + 0.3 * torch.randn(300)
    x, params = torch.view_as_real(torch.polar(radius, angle)), [*model.parameters()]
    return _free(
        params,
        lambda: cross_entropy(model(x), labels) + 1e-4 * sum(p.square().sum() for p in params),
    )


def oscillator(seed: int) -> Bounded:
    """A 1-20-20-1 PINN for u″ + u′/2 + 9u = 0."""
    model = _perceptron(seed, 1, 20, 20, 1)

    def loss() -> Tensor:
        t = torch.linspace(0, 3, 60, dtype=_F64)[:, None].requires_grad_()
        u = model(t)
        (speed,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        (force,) = torch.autograd.grad(speed.sum(), t, create_graph=True)
        start = (u[0, 0] - 1) ** 2 + speed[0, 0] ** 2
        return (force + speed / 2 + 9 * u).square().mean() + 10 * start

    return _free([*model.parameters()], loss)


def membrane(seed: int) -> Bounded:
    """A stiffening membrane under a random load, on a 40 × 40 grid."""
    torch.manual_seed(seed)
    u, load = torch.zeros(40, 40, dtype=_F64, requires_grad=True), torch.randn(40, 40, dtype=_F64)
    return _free([u], lambda: (slopes(u) + slopes(u) ** 2).sum() - (load * u).sum())


def edges(seed: int) -> Bounded:
    """A noisy 48 × 48 picture of squares, cleaned by a smoothed total variation."""
    torch.manual_seed(seed)
    seen = torch.rand(4, 4, dtype=_F64).kron(torch.ones(12, 12)) + 0.1 * torch.randn(48, 48)
    u = seen.clone().requires_grad_()
    return _free([u], lambda: (u - seen).square().sum() + 0.3 * (1e-4 + slopes(u)).sqrt().sum())


def flow(seed: int) -> Bounded:
    """Three coupled fields on a 24 × 24 grid."""
    torch.manual_seed(seed)
    u, v, w = fields = [torch.randn(24, 24, dtype=_F64).div(9).requires_grad_() for _ in range(3)]

    def loss() -> Tensor:
        return (
            sum(map(slopes, fields), u.new_zeros(())).sum() + (u**2 + v**2 + w - 1).square().sum()
        )

    return _free(fields, loss)


SMALL: dict[str, Callable[[int], Bounded]] = {
    make.__name__: make
    for make in (sine, bump, surface, spirals, oscillator, obstacle, membrane, edges, flow, image)
}
