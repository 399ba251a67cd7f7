"""Problems of thousands of unknowns, whose solutions lie largely on their bounds."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch.nn.functional import pad

from torch_guarded_agd.problems import Problem

Bounded = tuple[Problem, torch.Tensor | float, torch.Tensor | float]
"""A problem, with its lower and upper bounds."""

_F64 = torch.float64


def least_squares(seed: int) -> Bounded:
    """2,000 non-negative weights from 1,000 noisy measurements. A fifth of them are not 0."""
    torch.manual_seed(seed)
    A = torch.randn(1000, 2000, dtype=_F64) / 1000**0.5
    truth = torch.rand(2000, dtype=_F64) * (torch.rand(2000) < 0.2)
    b = A @ truth + 0.01 * torch.randn(1000, dtype=_F64)
    x = torch.zeros(2000, dtype=_F64, requires_grad=True)
    return Problem([x], lambda: ((A @ x - b).square().sum() + 1e-3 * x @ x) / 2), 0.0, torch.inf


def factorisation(seed: int) -> Bounded:
    """A noisy 200 × 150 matrix as a product of non-negative factors of rank 10."""
    torch.manual_seed(seed)
    shapes = (200, 10), (10, 150)
    left, right = (torch.randn(shape, dtype=_F64).relu() for shape in shapes)
    target = left @ right + 0.05 * torch.randn(200, 150, dtype=_F64)
    W, H = (torch.rand(shape, dtype=_F64, requires_grad=True) for shape in shapes)
    return Problem([W, H], lambda: (W @ H - target).square().mean()), 0.0, torch.inf


def image(seed: int) -> Bounded:
    """A 96 × 96 picture of white and grey discs on black, from a blurred and noisy copy."""
    torch.manual_seed(seed)
    axis = torch.arange(96, dtype=_F64)
    truth = torch.zeros(96, 96, dtype=_F64)
    for row, column, size, shade in torch.rand(14, 4).tolist():
        disc = (axis[:, None] - 96 * row).hypot(axis - 96 * column) < 4 + 10 * size
        truth[disc] = min(0.5 + shade, 1.0)
    blur = (-(axis[:, None] - axis).square() / 8).softmax(1)
    seen = blur @ truth @ blur.T + 0.01 * torch.randn(96, 96, dtype=_F64)
    x = torch.full((96, 96), 0.5, dtype=_F64, requires_grad=True)

    def loss() -> torch.Tensor:
        roughness = x.diff(dim=0).square().sum() + x.diff(dim=1).square().sum()
        return (blur @ x @ blur.T - seen).square().sum() + 1e-3 * roughness

    return Problem([x], loss), 0.0, 1.0


def slopes(field: torch.Tensor) -> torch.Tensor:
    """The squared differences of a field with a border of 0."""
    u = pad(field, (1, 1, 1, 1))
    return u.diff(dim=0)[:, :-1].square() + u.diff(dim=1)[:-1].square()


def obstacle(seed: int, side: int = 32, weight: float = 200) -> Bounded:
    """A minimal surface under a load, above a block. Each seed has a finer grid."""
    side += 4 * seed
    u, lower = torch.ones(side, side, dtype=_F64, requires_grad=True), torch.zeros(side, side)
    lower[10:16, 8:24] = 0.8
    problem = Problem([u], lambda: (1 + weight * slopes(u)).sqrt().sum() + 2 * u.sum())
    return problem, lower, torch.inf


def torsion(seed: int) -> Bounded:
    """A twisted bar that yields. The bounds are the distance to the border of its 64 × 64 grid."""
    ticks = torch.arange(1, 65, dtype=_F64) / 65
    edge = ticks.minimum(1 - ticks)
    limit, twist = edge.minimum(edge[:, None]).flatten(), 5.0 * (1 + seed) / 65**2
    u = torch.zeros(64 * 64, dtype=_F64, requires_grad=True)
    return Problem([u], lambda: slopes(u.view(64, 64)).sum() / 2 - twist * u.sum()), -limit, limit


LARGE: dict[str, Callable[[int], Bounded]] = {
    "least-squares": least_squares,
    "factorisation": factorisation,
    "image": image,
    "obstacle": obstacle,
    "stiff obstacle": partial(obstacle, side=56, weight=2000),
    "torsion": torsion,
}
