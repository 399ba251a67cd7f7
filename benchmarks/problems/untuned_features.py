"""Five more problems that no default was tuned on, each for one feature. Do not tune on them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_guarded_agd import Constrained
from torch_guarded_agd.problems.networks import tanh_network
from torch_guarded_agd.problems.problem import Draws

from .constrained import Design
from .pinns import as_mean, relative_error, slopes_of
from .untuned import Fit

_F64 = torch.float64

CHANNELS = torch.linspace(-1, 1, 24, dtype=_F64)


def _fit(params: list[Tensor], residuals: Callable[[], Tensor], error: Callable[[], Tensor]) -> Fit:
    def loss() -> Tensor:
        return residuals().square().sum()

    return Fit(params, loss, error=error, validate=loss, residuals=residuals)


def _on_square(
    seed: int,
    widths: list[int],
    points: int,
    solution: Callable[[Tensor], Tensor],
    equation: Callable[[Tensor, Tensor], Tensor],
) -> Fit:
    """A PINN for x and t in [0, 1], with the solution given on three sides."""
    draw = Draws(seed, _F64, "cpu")
    model, inside = tanh_network(widths, draw), draw.uniform(points, 2)
    edge = draw.uniform(300, 2)
    edge[:100, 0], edge[100:200, 0], edge[200:, 1] = 0, 1, 0

    def u(p: Tensor) -> Tensor:
        return model(2 * p - 1)[:, 0]

    def residuals() -> Tensor:
        p = inside.detach().requires_grad_()
        return torch.cat([as_mean(equation(u(p), p)), 10 * as_mean(u(edge) - solution(edge))])

    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 50, dtype=_F64)] * 2)
    return _fit([*model.parameters()], residuals, lambda: relative_error(u(grid), solution(grid)))


def soliton(seed: int) -> Fit:
    """2-64-64-64-1 on 5,000 points, for a soliton of u_t + 6u·u_x + 0.002·u_xxx = 0 (KdV)."""
    speed, dispersion = 0.4, 0.002

    def solution(p: Tensor) -> Tensor:
        phase = math.sqrt(speed / dispersion) / 2 * (p[:, 0] - 0.3 - speed * p[:, 1])
        return speed / 2 / phase.cosh().square()

    def equation(u: Tensor, p: Tensor) -> Tensor:
        u_x, u_t = slopes_of(u, p).T
        u_xxx = slopes_of(slopes_of(u_x, p)[:, 0], p)[:, 0]
        return u_t + 6 * u * u_x + dispersion * u_xxx

    return _on_square(seed, [2, 64, 64, 64, 1], 5000, solution, equation)


def fisher_wave(seed: int) -> Fit:
    """2-24-24-24-1 on 600 points, for a front of u_t = 0.01·u_xx + 6u(1 − u)."""

    def solution(p: Tensor) -> Tensor:
        return (1 + (10 * (p[:, 0] - 0.2) - 5 * p[:, 1]).exp()) ** -2

    def equation(u: Tensor, p: Tensor) -> Tensor:
        u_x, u_t = slopes_of(u, p).T
        return u_t - 0.01 * slopes_of(u_x, p)[:, 0] - 6 * u * (1 - u)

    return _on_square(seed, [2, 24, 24, 24, 1], 600, solution, equation)


def sensor_network(seed: int, count: int = 3000) -> tuple[Fit, csr_array]:
    """Places in a plane, from noisy ranges to ten neighbours each, and the Jacobian's pattern.

    One sensor in fifty knows its place. The start is a coarse survey.
    """
    draw, spacing = Draws(seed, _F64, "cpu"), count**-0.5
    truth = draw.uniform(count, 2)
    i = torch.arange(count, device="cpu").repeat_interleave(10)
    j = torch.cdist(truth, truth).topk(11, largest=False).indices[:, 1:].flatten()
    ranges = (truth[i] - truth[j]).norm(dim=1) + 0.01 * spacing * draw.normal(len(i))
    places = (truth + 0.2 * spacing * draw.normal(count, 2)).requires_grad_()

    def residuals() -> Tensor:
        known = places[::50] - truth[::50]
        return torch.cat([(places[i] - places[j]).norm(dim=1) - ranges, known.flatten()])

    entries = torch.arange(2 * count).view(count, 2)
    columns = torch.cat([torch.cat([entries[i], entries[j]], 1).flatten(), entries[::50].flatten()])
    rows = torch.arange(len(i) + entries[::50].numel())
    rows = torch.cat([rows[: len(i)].repeat_interleave(4), rows[len(i) :]])
    pattern = csr_array((torch.ones(len(rows)).numpy(), (rows.numpy(), columns.numpy())))
    return _fit([places], residuals, lambda: (places - truth).norm(dim=1).mean()), pattern


def cantilever(seed: int, segments: int = 100) -> Design:
    """The lightest stepped beam that bears a load at its tip, after Vanderplaats. In N and cm."""
    load, length, modulus = 5e4 * (1 + 0.2 * seed), 500.0, 2e7
    arms = torch.linspace(length, 0, segments + 1, dtype=_F64)

    def function(z: Tensor) -> Constrained:
        width, height = z.unbind(1)
        inertia = width * height**3 / 12
        sag = (load * -arms.pow(3).diff() / (3 * modulus * inertia)).sum()
        limits = {
            "stress": 14_000 - load * arms[:-1] * height / (2 * inertia),
            "shape": 20 * width - height,
            "sag": 2.5 - sag,
        }
        return Constrained((width * height).mean() * length, nonnegative=limits)

    start, least = (arms.new_tensor(own).expand(segments, 2) for own in ([5, 40], [1, 5]))
    return Design(function, start, least, 0 * start + 100)


class Calibration(NamedTuple):
    """Peaks whose height, centre and width are known, seen through unknown gains."""

    truth: Tensor
    readings: Tensor
    log_gains: Tensor
    start: Tensor


def peak(x: Any, channels: Any, exp: Callable[[Any], Any]) -> Any:
    """For torch and JAX alike."""
    return x[..., :1] * exp(-(((channels - x[..., 1:2]) / x[..., 2:]) ** 2))


def calibration(seed: int, rows: int = 500) -> Calibration:
    """The gains are to be learned, so that the fits of the readings give the known peaks."""
    draw = Draws(seed, _F64, "cpu")
    low, high = CHANNELS.new_tensor([[1, -0.7, 0.2], [2, 0.7, 0.4]])
    truth, log_gains = low + (high - low) * draw.uniform(rows, 3), 0.15 * draw.normal(24)
    readings = peak(truth, CHANNELS, torch.exp) * log_gains.exp() + 0.01 * draw.normal(rows, 24)
    height, place = readings.max(1)
    start = torch.stack([height, CHANNELS[place], 0 * height + 0.3], 1)
    return Calibration(truth, readings, log_gains, start)
