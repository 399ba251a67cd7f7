"""Six problems with noisy data that no default was tuned on. Do not tune on them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import affine_grid, gelu, grid_sample, mse_loss

from .batches import Batch
from .networks import Data, Judged, fitted

_F64 = torch.float64

LOG_DOSES = torch.linspace(-3, 3, 12, dtype=_F64).repeat(2)


@dataclass(frozen=True)
class Fit(Judged):
    """Its loss is the sum of the squares of `residuals`."""

    residuals: Callable[[], Tensor] = field(kw_only=True)


def gaussian_process(seed: int) -> Judged:
    """A Matérn kernel with a length for each of 10 inputs, 4 of which matter; 400 points."""
    torch.manual_seed(seed)
    x, lengths = torch.rand(1400, 10, dtype=_F64), torch.zeros(10, dtype=_F64, requires_grad=True)
    truth = (6 * x[:, 0] * x[:, 1]).sin() + (3 * x[:, 2] - 1).tanh() + x[:, 3] / 2
    y = truth[:400] + 0.1 * torch.randn(400, dtype=_F64)
    size, noise, mean = (torch.zeros((), dtype=_F64, requires_grad=True) for _ in range(3))

    def kernel(points: Tensor) -> Tensor:
        a, b = points / lengths.exp(), x[:400] / lengths.exp()
        squares = a.square().sum(1, keepdim=True) + b.square().sum(1) - 2 * a @ b.T
        r = (5 * squares.clamp(min=1e-20)).sqrt()
        return size.exp() * (1 + r + r * r / 3) * (-r).exp()

    def solved() -> tuple[Tensor, Tensor]:
        root = torch.linalg.cholesky(kernel(x[:400]) + (noise.exp() + 1e-6) * torch.eye(400))
        return root, torch.cholesky_solve((y - mean)[:, None], root)[:, 0]

    def loss() -> Tensor:
        root, weights = solved()
        return (y - mean) @ weights / 2 + root.diagonal().log().sum()

    def error() -> Tensor:
        return (kernel(x[400:]) @ solved()[1] + mean - truth[400:]).norm() / truth[400:].norm()

    return Judged([lengths, size, noise, mean], loss, error=error, validate=loss)


def tomography(seed: int) -> Judged:
    """A 64 × 64 picture of discs from photon counts along 20 angles, with an edge prior."""
    torch.manual_seed(seed)
    axis, angles = torch.linspace(-1, 1, 64), torch.arange(20) * math.pi / 20
    centres, radii = torch.rand(8, 2, 1, 1) - 0.5, 0.1 + 0.25 * torch.rand(8, 1, 1)
    distances = (torch.stack(torch.meshgrid(axis, axis, indexing="ij")) - centres).norm(dim=1)
    truth = ((distances < radii) * torch.rand(8, 1, 1)).sum(0)
    cos, sin, zero = angles.cos(), angles.sin(), 0 * angles
    turns = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(20, 2, 3)
    grid, picture = affine_grid(turns, [20, 1, 64, 64], True), torch.zeros(64, 64)

    def log_counts(density: Tensor) -> Tensor:
        turned = grid_sample(density.expand(20, 1, 64, 64), grid, align_corners=True)
        return math.log(1e4) - turned.sum(2) / 32

    counts = torch.poisson(log_counts(truth).exp())

    def loss() -> Tensor:
        excess = log_counts(picture) - counts.log()
        edges = torch.cat([picture.diff(dim=0).flatten(), picture.diff(dim=1).flatten()])
        return (counts * (excess.expm1() - excess)).sum() + 3 * (edges**2 + 1e-4).sqrt().sum()

    def error() -> Tensor:
        return (picture - truth).norm() / truth.norm()

    return Judged([picture.requires_grad_()], loss, error=error, validate=loss)


def neural_ode(seed: int) -> Judged:
    """2-48-48-2 with softplus learns a damped pendulum from 40 paths of 12 midpoint steps."""
    torch.manual_seed(seed)

    def path(slope: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
        states = [start]
        for _ in range(12):
            states.append(states[-1] + 0.2 * slope(states[-1] + 0.1 * slope(states[-1])))
        return torch.stack(states[1:])

    class Flow(nn.Sequential):
        def forward(self, input: Tensor) -> Tensor:
            return path(super().forward, input)

    def pendulum(z: Tensor) -> Tensor:
        return torch.stack([z[:, 1], -2 * z[:, 0].sin() - 0.3 * z[:, 1]], 1)

    def sample(count: int, noise: float) -> Data:
        start = 4 * torch.rand(count, 2) - 2
        return start, path(pendulum, start) + noise * torch.randn(12, count, 2)

    model = Flow(
        nn.Linear(2, 48), nn.Softplus(), nn.Linear(48, 48), nn.Softplus(), nn.Linear(48, 2)
    )
    return fitted(model, sample(40, 0.02), sample(20, 0.02), sample(300, 0))


def neural_operator(seed: int) -> Judged:
    """Two Fourier layers of width 12 map 100 conductivities on 48 points to their temperatures."""
    torch.manual_seed(seed)
    place = torch.linspace(0, 1, 48)

    class Operator(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.lift, self.head = nn.Linear(2, 12), nn.Linear(12, 1)
            self.local = nn.ModuleList(nn.Linear(12, 12) for _ in range(2))
            self.modes = nn.ParameterList(torch.randn(8, 12, 12, 2) / 144 for _ in range(2))

        def forward(self, given: Tensor) -> Tensor:
            z = self.lift(torch.stack([given, place.expand_as(given)], 2))
            for local, modes in zip(self.local, self.modes, strict=True):
                waves = torch.fft.rfft(z, dim=1)[:, :8]
                mixed = torch.einsum("bki,kio->bko", waves, torch.complex(*modes.unbind(3)))
                z = gelu(local(z) + torch.fft.irfft(mixed, 48, dim=1))
            return self.head(z)[..., 0]

    def sample(count: int, noise: float) -> Data:
        """(k·u′)′ = −8, with u = 0 at both ends, for a random log k."""
        orders = torch.arange(1, 7)
        log_k = (torch.randn(count, 6) / orders) @ (math.pi * orders[:, None] * place).cos()
        resistance = (-log_k).exp() / 48
        peak = (resistance * place).sum(1, keepdim=True) / resistance.sum(1, keepdim=True)
        return log_k, (8 * resistance * (peak - place)).cumsum(1) + noise * torch.randn(count, 48)

    return fitted(Operator(), sample(100, 0.01), sample(40, 0.01), sample(300, 0))


def bundle_adjustment(seed: int) -> Fit:
    """8 cameras and 80 points, from three quarters of their images. It is judged on the others."""
    torch.manual_seed(seed)
    angles, shifts, points = (torch.randn(count, 3, dtype=_F64) for count in (8, 8, 80))
    basis, seen = torch.eye(3, dtype=_F64), torch.rand(8, 80).argsort(0) < 6

    def images(angles: Tensor, shifts: Tensor, points: Tensor) -> Tensor:
        turns = torch.linalg.matrix_exp(torch.linalg.cross(angles[:, None], basis[None]))
        local = points @ turns + shifts[:, None] / 3
        return 500 * local[..., :2] / (8 + local[..., 2:])

    truth = images(angles, shifts, points)
    pixels = truth[seen] + torch.randn_like(truth[seen])
    params = [(p + 0.2 * torch.randn_like(p)).requires_grad_() for p in (angles, shifts, points)]

    def residuals() -> Tensor:
        return images(*params)[seen] - pixels

    def loss() -> Tensor:
        return residuals().square().sum()

    def error() -> Tensor:
        return mse_loss(images(*params)[~seen], truth[~seen]).sqrt() / truth.std()

    return Fit(params, loss, error=error, validate=loss, residuals=residuals)


def hill(x: Any, log_dose: Any, exp: Callable[[Any], Any]) -> Any:
    """A floor, a height, the logarithm of the half dose, and a slope. For torch and NumPy."""
    return x[..., 0:1] + x[..., 1:2] / (1 + exp(x[..., 3:4] * (x[..., 2:3] - log_dose)))


def dose_response(seed: int, rows: int) -> tuple[Batch, Tensor]:
    """Hill curves through 24 noisy readings each, and the true curves."""
    torch.manual_seed(seed)
    low, high = LOG_DOSES.new_tensor([[0, 40, -2, 0.7], [20, 100, 2, 3]])
    curves = hill(low + (high - low) * torch.rand(rows, 4, dtype=_F64), LOG_DOSES, torch.exp)
    readings, start = curves + 3 * torch.randn_like(curves), low.new_tensor([0, 100, 0, 1])
    batch = Batch(
        lambda x, y: hill(x, LOG_DOSES, torch.exp) - y, start.expand(rows, 4), (readings,)
    )
    return batch, curves
