"""Many small problems of one kind, in float64."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_guarded_agd import BatchReport, least_squares_batch, minimize_batch
from torch_guarded_agd.problems.problem import Draws

TIMES = torch.linspace(0.005, 0.4, 32, dtype=torch.float64)


@dataclass(frozen=True)
class Batch:
    """With `data`, `solve` takes it for a fit whose `fun` returns residuals."""

    fun: Callable[..., Tensor]
    start: Tensor
    data: tuple[Tensor, ...] = ()
    lower: float | None = None
    upper: float | None = None

    def solve(self, device: str = "cpu", compile: bool = False) -> BatchReport:
        """A fit has the default options. The others stop where L-BFGS-B does."""
        solver: Any = least_squares_batch if self.data else minimize_batch
        args, start = [tensor.to(device) for tensor in self.data], self.start.to(device)
        options = {"lower": self.lower, "upper": self.upper, "tol": None if self.data else 1e-5}
        return solver(self.fun, start, args, progress=False, compile=compile, **options)

    def first(self, rows: int) -> Batch:
        """Only so many rows."""
        return replace(self, start=self.start[:rows], data=tuple(d[:rows] for d in self.data))


def two_decays(x: Any, t: Any, exp: Callable[[Any], Any]) -> Any:
    """For torch, NumPy and JAX alike."""
    return x[..., 0:1] * exp(-t / x[..., 1:2]) + x[..., 2:3] * exp(-t / x[..., 3:4])


def decays(rows: int) -> Batch:
    """Two exponentials at 32 times, with noise of 3."""
    draw = Draws(0, torch.float64, "cpu")
    low, high = TIMES.new_tensor([[200, 0.01, 200, 0.08], [800, 0.03, 800, 0.2]])
    truth, signals = low + (high - low) * draw.uniform(rows, 4), draw.normal(rows, 32).mul_(3)
    for x, signal in zip(truth.split(1000), signals.split(1000), strict=True):
        signal += two_decays(x, TIMES, torch.exp)
    start = TIMES.new_tensor([400, 0.015, 400, 0.12]).expand(rows, 4)
    return Batch(lambda x, y: two_decays(x, TIMES.to(x), torch.exp) - y, start, (signals,))


def spots(rows: int) -> Batch:
    """The Poisson likelihood of a Gaussian spot on a background, in 7 × 7 pixels."""
    draw, axis = Draws(0, torch.float64, "cpu"), torch.arange(-3, 4, dtype=torch.float64)
    X, Y = torch.cartesian_prod(axis, axis).T

    def means(x: Tensor) -> Tensor:
        height, u, v, width, background = x.T[:, :, None]
        return height * (-((X - u) ** 2 + (Y - v) ** 2) / (2 * width**2)).exp() + background

    def fun(x: Tensor, counts: Tensor) -> Tensor:
        expected = means(x)
        return (expected - counts * expected.log()).sum(1)

    low, high = axis.new_tensor([[50, -0.5, -0.5, 1, 5], [200, 0.5, 0.5, 1.5, 15]])
    truth = low + (high - low) * draw.uniform(rows, 5)
    counts = torch.poisson(means(truth), torch.Generator().manual_seed(0))
    return Batch(fun, ((low + high) / 2).expand(rows, 5), (counts,))


def starts(rows: int) -> Batch:
    """Six bumps of random widths in the unit cube of six dimensions, from random points."""
    draw = Draws(0, torch.float64, "cpu")
    centres, sharpness = 1.2 * draw.uniform(6, 6) - 0.1, 10 ** (1.5 * draw.uniform(6, 6) - 0.5)

    def fun(x: Tensor) -> Tensor:
        squares = (x[:, None] - centres.to(x)).square()
        return -(-(squares * sharpness.to(x)).sum(2)).exp().sum(1)

    return Batch(fun, draw.uniform(rows, 6), lower=0.0, upper=1.0)


def clusters(rows: int) -> Batch:
    """The Lennard-Jones energy of 13 atoms, from near random sites of a 3 × 3 × 3 grid."""
    draw, axis = Draws(0, torch.float64, "cpu"), 1.15 * torch.arange(3, dtype=torch.float64)
    sites = torch.cartesian_prod(axis, axis, axis)[draw.uniform(rows, 27).argsort(1)[:, :13]]
    i, j = torch.triu_indices(13, 13, offset=1)
    pairs = torch.eye(13, dtype=torch.float64)[:, i] - torch.eye(13, dtype=torch.float64)[:, j]

    def fun(x: Tensor) -> Tensor:
        inverse_sixth = (x.view(-1, 3, 13) @ pairs.to(x)).square().sum(1).reciprocal().pow(3)
        return 4 * (inverse_sixth.square() - inverse_sixth).sum(1)

    return Batch(fun, (sites + 0.08 * draw.normal(rows, 13, 3)).mT.flatten(1))


BATCHES: dict[str, Callable[[int], Batch]] = {
    "decays": decays,
    "bounded decays": lambda rows: replace(decays(rows), lower=1e-6, upper=2000.0),
    "starts": starts,
    "clusters": clusters,
}
