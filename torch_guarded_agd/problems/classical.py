"""Five non-convex problems with no network in them."""

from __future__ import annotations

import torch
from torch import Tensor

from .problem import Device, Draws, Problem


def biweight(
    seed: int = 0, *, dtype: torch.dtype = torch.float64, device: Device = "cpu"
) -> Problem:
    """The paper's robust regression (supplement E.2): 60 equations in 30 unknowns, from 0.

    Example:
        >>> [tuple(tensor.shape) for tensor in biweight().data]
        [(60, 30), (60,)]
    """
    draw = Draws(seed, dtype, device)
    A, truth = draw.normal(60, 30), 2 * draw.normal(30)
    b = A @ truth + 3 * draw.normal(60) + (draw.uniform(60) < 0.3)
    x = torch.zeros_like(truth, requires_grad=True)

    def loss() -> Tensor:
        squares = (A @ x - b).square()
        return (squares / (1 + squares)).mean()

    return Problem([x], loss, tol=1e-4, data=(A, b))


def phase(seed: int = 0, *, dtype: torch.dtype = torch.float64, device: Device = "cpu") -> Problem:
    """Real phase retrieval: a unit vector of 200 entries from 1,600 squared projections.

    Example:
        >>> phase().params[0].shape
        torch.Size([200])
    """
    draw = Draws(seed, dtype, device)
    A, truth = draw.normal(1600, 200), draw.normal(200)
    observed = (A @ (truth / truth.norm())).square()
    x = (draw.normal(200) / 200**0.5).requires_grad_()
    return Problem([x], lambda: ((A @ x).square() - observed).square().mean(), tol=1e-6)


def completion(
    seed: int = 0, *, dtype: torch.dtype = torch.float64, device: Device = "cpu"
) -> Problem:
    """An ill-conditioned 150 × 150 matrix of rank 5 from a quarter of its entries, from near 0.

    Example:
        >>> [tuple(factor.shape) for factor in completion().params]
        [(150, 5), (150, 5)]
    """
    draw = Draws(seed, dtype, device)
    scales = draw.place(torch.logspace(0, -2, 5, dtype=torch.float64))
    truth = (draw.normal(150, 5) * scales) @ draw.normal(5, 150)
    seen = draw.subset(150 * 150 // 4, of=150 * 150)
    observed = truth.flatten()[seen]
    U, V = ((1e-3 * draw.normal(150, 5)).requires_grad_() for _ in range(2))
    return Problem([U, V], lambda: ((U @ V.T).flatten()[seen] - observed).square().mean(), tol=1e-7)


def rosenbrock(
    seed: int = 0, *, dtype: torch.dtype = torch.float64, device: Device = "cpu"
) -> Problem:
    """The chained Rosenbrock function of 100 variables, from a standard normal point.

    Example:
        >>> rosenbrock(dtype=torch.float32).loss().dtype
        torch.float32
    """
    x = Draws(seed, dtype, device).normal(100).requires_grad_()

    def loss() -> Tensor:
        return (100 * (x[1:] - x[:-1].square()).square() + (1 - x[:-1]).square()).sum()

    return Problem([x], loss, tol=1e-5)


def lennard_jones(
    seed: int = 0, *, dtype: torch.dtype = torch.float64, device: Device = "cpu"
) -> Problem:
    """The energy of 38 atoms, started near random sites of a 4 × 4 × 4 grid.

    Example:
        >>> lennard_jones().params[0].shape
        torch.Size([38, 3])
    """
    draw = Draws(seed, dtype, device)
    axis = 1.15 * torch.arange(4, dtype=torch.float64)
    sites = draw.place(torch.cartesian_prod(axis, axis, axis))
    x = (sites[draw.subset(38, of=64)] + 0.08 * draw.normal(38, 3)).requires_grad_()
    i, j = torch.triu_indices(38, 38, offset=1).to(device)

    def loss() -> Tensor:
        inverse_sixth = (x[i] - x[j]).square().sum(dim=1).pow(-3)
        return 4 * (inverse_sixth.square() - inverse_sixth).sum()

    return Problem([x], loss, tol=1e-5)
