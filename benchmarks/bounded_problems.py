"""Problems of thousands of unknowns, whose solutions lie largely on their bounds."""

from __future__ import annotations

from collections.abc import Callable

import torch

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


LARGE: dict[str, Callable[[int], Bounded]] = {
    "least-squares": least_squares,
    "factorisation": factorisation,
    "image": image,
}
