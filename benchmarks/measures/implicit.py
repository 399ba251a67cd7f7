"""Gradients through a solve: their digits, their cost beside the solve, and Optimistix's."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_guarded_agd import (
    GuardedGaussNewton,
    GuardedQuasiNewton,
    differentiable,
    least_squares_batch,
    minimize,
)

from ..harness.jax_peer import fitted, loaded_jax
from ..harness.meter import in_fresh_processes, peak_bytes
from ..harness.tables import table
from ..problems.batches import TIMES, decays, two_decays
from ..problems.sparse import FILES, from_file

_REPEATS = 5
_MISFITS = {"Noise alone": 0.0, "Large residuals": 30.0}
"""The height of a wave in the data, which the two decays cannot fit."""


def _data(rows: int, misfit: float) -> tuple[Tensor, Tensor]:
    batch = decays(rows)
    return batch.start, batch.data[0] + misfit * (300 * TIMES).sin()


def _residuals(x: Tensor, y: Tensor) -> Tensor:
    return two_decays(x, TIMES, torch.exp) - y


def _outer(x: Any) -> Any:
    """What is differentiated: the area under the first decay, in each row."""
    return (x[..., 0] * x[..., 1]).sum()


def _ours_in_rows(start: Tensor, y: Tensor) -> Tensor:
    report = least_squares_batch(
        _residuals, start, y := y.clone().requires_grad_(), differentiable=True, progress=False
    )
    return torch.autograd.grad(_outer(report.x), y)[0]


def _ours_alone(start: Tensor, y: Tensor) -> Tensor:
    x, y = start.clone().requires_grad_(), y.clone().requires_grad_()
    minimize(GuardedGaussNewton([x]), lambda: _residuals(x, y), progress=False)
    return torch.autograd.grad(_outer(differentiable([x], lambda: _residuals(x, y))[0]), y)[0]


def _optimistix() -> tuple[Callable[[Tensor, Tensor], Tensor], ...]:
    """Its solve, and its solve with the gradient, each under `vmap` and `jit`."""
    jax = loaded_jax()
    t = jax.numpy.asarray(TIMES.numpy())

    def one(x: Any, y: Any) -> Any:
        return _outer(fitted(lambda p, y: two_decays(p, t, jax.numpy.exp) - y, x, y))

    def in_torch(function: Any) -> Callable[[Tensor, Tensor], Tensor]:
        many = jax.jit(jax.vmap(function))
        return lambda x, y: torch.tensor(np.array(many(x.numpy(), y.numpy())))

    return in_torch(one), in_torch(jax.grad(one, 1))


def _exact(x: Tensor, y: Tensor) -> Tensor:
    """Newton's method in complex numbers, on a gradient that is written out by hand.

    A datum with a tiny imaginary part gives the answer's derivative, with no cancellation.
    """

    def gradient(x: Tensor, y: Tensor) -> Tensor:
        a, s, b, u = x.split(1, -1)
        first, second = (-TIMES / s).exp(), (-TIMES / u).exp()
        columns = [first, a * first * TIMES / s**2, second, b * second * TIMES / u**2]
        return (torch.stack(columns, -2) * (a * first + b * second - y)[..., None, :]).sum(-1)

    tiny = 1e-30
    H = gradient(x + 1j * tiny * torch.eye(4), y).imag / tiny
    z, data = x.expand(len(y), 4) + 0j, y + 1j * tiny * torch.eye(len(y))
    for _ in range(8):
        z = z - torch.linalg.solve(H + 0j, gradient(z, data).T).T
    return (z[:, 0] * z[:, 1]).imag / tiny


def _digits(misfit: float, rows: int) -> list[float]:
    """The median and the least, for each solver."""
    start, y = _data(rows, misfit)
    answers = least_squares_batch(_residuals, start, y, progress=False).x
    exact = torch.stack([*map(_exact, answers, y)])
    alone = torch.stack([*map(_ours_alone, start, y)])
    found = []
    for own in (alone, _ours_in_rows(start, y), _optimistix()[1](start, y)):
        digits = -((own - exact).norm(dim=1) / exact.norm(dim=1)).log10()
        found += [digits.median().item(), digits.min().item()]
    return found


def _seconds(*works: Callable[[], Any]) -> list[float]:
    """They take turns, after one turn that warms up."""

    def timed(work: Callable[[], Any]) -> float:
        began, _ = time.process_time(), work()
        return time.process_time() - began

    turns = [[*map(timed, works)] for _ in range(_REPEATS + 1)]
    return [median(own) for own in zip(*turns[1:], strict=True)]


def _cost_of_rows(rows: int, is_ours: bool) -> list[float]:
    """The seconds of the solve, and those that the gradient adds."""
    start, y = _data(rows, 0.0)
    solve, both = (_plain, _ours_in_rows) if is_ours else _optimistix()
    plain, whole = _seconds(lambda: solve(start, y), lambda: both(start, y))
    return [plain, whole - plain]


def _plain(start: Tensor, y: Tensor) -> Tensor:
    return least_squares_batch(_residuals, start, y, progress=False).x


def _cost_of_graph(path: Path) -> list[float]:
    """The gradient is that of the last pose, by a weight for each edge."""
    problem = from_file(path)
    (poses,), start = problem.params, problem.params[0].detach().clone()
    weights = torch.ones_like(dict(problem.residuals())["edges"][:, :1]).requires_grad_()

    def closure() -> list[Tensor]:
        own = dict(problem.residuals())
        return [own["edges"] * weights, own["anchor"]]

    def solve() -> None:
        poses.detach().copy_(start)
        minimize(GuardedGaussNewton([poses]), closure, progress=False)

    return _seconds(solve, lambda: differentiable([poses], closure)[0][-1].sum().backward())


def _memory(smoothness: float, size: int) -> list[float]:
    """The iterations of a denoiser's solve, and the peak MiB of the process with its gradient."""
    noisy = torch.randn(size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x, weight = noisy.clone().requires_grad_(), noisy.new_tensor(smoothness).requires_grad_()

    def closure() -> Tensor:
        return (x - noisy).square().sum() + weight * x.diff().square().sum()

    optimizer = GuardedQuasiNewton([x], history_size=4, precondition=False)
    report = minimize(optimizer, closure, progress=False)
    differentiable([x], closure)[0].square().sum().backward()
    return [report.iterations, peak_bytes() / 2**20]


def run(folder: Path | None, quick: bool, workers: int) -> str:
    """With no `folder`, the pose graph is left out."""
    rows, name = (2, "intel") if quick else (50, "M3500")
    tasks = [(misfit, rows) for misfit in _MISFITS.values()]
    digits = [
        [kind, *(f"{own[i]:.1f}; {own[i + 1]:.1f}" for i in (0, 2, 4))]
        for kind, own in zip(
            _MISFITS, in_fresh_processes(_digits, tasks, workers, "digits"), strict=True
        )
    ]
    count = 200 if quick else 20_000
    names = [f"{count:,} rows", "The same by Optimistix"]
    costs = in_fresh_processes(_cost_of_rows, [(count, True), (count, False)], 1, "rows")
    if folder:
        names.append(name)
        costs += in_fresh_processes(_cost_of_graph, [(folder / FILES[name],)], 1, "graph")
    times = [
        [own, f"{solve:.2f}", f"{more:.2f}", f"{more / (solve or math.nan):.2f}"]
        for own, (solve, more) in zip(names, costs, strict=True)
    ]
    sizes = [(smoothness, 1000 if quick else 200_000) for smoothness in (0.1, 10.0)]
    (few, low), (many, high) = in_fresh_processes(_memory, sizes, 1, "memory")
    return "\n\n".join(
        [
            table(["Right digits: median; least", "Single fits", "Rows", "Optimistix"], digits),
            table(["", "Seconds to solve", "Seconds for the gradient", "Ratio"], times),
            f"A process that solves in {many:,} iterations and takes the gradient has "
            f"{high / low:.2f} times the peak memory of one that solves in {few:,}.",
        ]
    )
