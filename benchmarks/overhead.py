"""The optimizer's own time and memory, on a float32 quadratic with a cheap closure."""

from __future__ import annotations

import statistics
from dataclasses import dataclass

import torch

from torch_guarded_agd.problems import Problem

from .meter import Meter, in_fresh_processes, peak_bytes
from .solvers import AGD, BASELINE, QUASI_NEWTON, SOLVERS

ENTRANTS = (QUASI_NEWTON, AGD, BASELINE)
_FILL, _TIMED = 300, 200
"""Calls in which every history fills, and calls timed after those."""


@dataclass
class Cost:
    """Mean seconds between closure calls, and peak memory in vectors of the parameters' size."""

    solver: str
    size: int
    seconds: float
    vectors: float


def quadratic(size: int) -> Problem:
    """Conditioned badly enough that no solver finishes while it is measured.

    It is diagonal in Fourier space, where the learned units cannot solve it.
    """
    scales = torch.logspace(0, 3, size // 2 + 1)
    noise = torch.randn(size, generator=torch.Generator().manual_seed(0))
    x = torch.fft.irfft(torch.fft.rfft(noise) / scales, size).requires_grad_()
    return Problem([x], lambda: torch.view_as_real(scales * torch.fft.rfft(x)).square().mean())


def measure(solver: str, size: int) -> Cost:
    """The mean includes the occasional dear iteration, such as one that updates the geometry."""
    Meter(quadratic(300), _FILL).run(SOLVERS[solver])
    problem = quadratic(size)
    problem.closure()
    before = peak_bytes()
    meter = Meter(problem, _FILL + _TIMED).run(SOLVERS[solver])
    seconds = statistics.mean(meter.own_seconds[_FILL:])
    return Cost(solver, size, seconds, (peak_bytes() - before) / (4 * size))


def run(quick: bool) -> list[Cost]:
    """One at a time, so that no two share the memory bus."""
    sizes = (552, 10_000) if quick else (552, 10_000, 500_000)
    tasks = [(solver, size) for size in sizes for solver in ENTRANTS] * (1 if quick else 3)
    return in_fresh_processes(measure, tasks, 1, "own cost")
