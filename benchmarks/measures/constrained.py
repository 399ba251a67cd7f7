"""Designs and rows with constraints, by CPU time beside SciPy's SLSQP."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn

from torch_guarded_agd import Constrained, GuardedQuasiNewton, Report, minimize, minimize_batch

from ..harness.meter import in_fresh_processes
from ..harness.tables import table
from ..problems import constrained as problems
from ..problems.constrained import Design, by_slsqp

_DESIGNS: dict[str, Callable[[], Design]] = {
    "cart-pole, 40 intervals": partial(problems.cart_pole, 40),
    "portfolio": partial(problems.portfolio, 200),
    "cart-pole, 400 intervals": partial(problems.cart_pole, 400),
}
_ROWS: dict[str, Any] = {
    "mixtures": (problems.mixtures, problems.mixture_data),
    "arms": (problems.arms, problems.arm_data),
}
_PATIENCE = 120.0
"""SLSQP is stopped after so many seconds."""

_LOOPED = 200
"""SLSQP's loop runs on so many of the rows, and its time is scaled up."""


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began, result = time.process_time(), work()
    return time.process_time() - began, result


def _ours(design: Design) -> Report:
    x = design.start.clone().requires_grad_()
    optimizer = GuardedQuasiNewton([x], lower=design.lower, upper=design.upper)
    return minimize(optimizer, lambda: design.function(x), progress=False)


def _design(name: str) -> list[str]:
    """The two take turns, five times or for ten seconds."""
    design, times = _DESIGNS[name](), list[tuple[float, float]]()
    _ours(problems.cart_pole(5))
    while len(times) < 5 and sum(map(sum, times)) < 10:
        a, report = _timed(partial(_ours, design))
        b, theirs = _timed(partial(by_slsqp, design, _PATIENCE))
        times.append((a, b))
    ours_s, theirs_s = (median(own) for own in zip(*times, strict=True))
    ending = "success" if theirs.success else "stopped" if b > _PATIENCE else "failure"
    return [
        name,
        f"{report.status.name}, {report.loss:.7g}",
        f"{ending}, {theirs.fun:.7g}",
        *(f"{x:.3g}" for x in (ours_s, theirs_s, median(a / b for a, b in times))),
    ]


def designs(quick: bool, workers: int) -> str:
    """Whole runs, each to its own end."""
    names = [(name,) for name in _DESIGNS][: 1 if quick else None]
    head = ["", "Our ending and loss", "SLSQP's", "Our seconds", "SLSQP's", "Ratio"]
    return table(head, in_fresh_processes(_design, names, 1, "designs"))


def _rows(name: str, count: int) -> list[str]:
    function, (start, *args) = _ROWS[name][0], _ROWS[name][1](count)
    minimize_batch(function, start[:2], [own[:2] for own in args], progress=False)
    seconds, report = _timed(lambda: minimize_batch(function, start, args, progress=False))

    def alone(row: int) -> Any:
        def single(x: Tensor) -> Constrained:
            own = function(x[None], *(arg[row, None] for arg in args))
            return Constrained(own.loss[0], zero=own.zero, nonnegative=own.nonnegative)

        return by_slsqp(Design(single, start[row], start[row] - math.inf, start[row] + math.inf))

    looped = min(_LOOPED, count)
    loop_seconds, theirs = _timed(lambda: [*map(alone, range(looped))])
    ours = report.loss.where(report.converged, math.inf)[:looped]
    losses = ours.new_tensor([own.fun if own.success else math.inf for own in theirs])
    shares = [report.converged, losses.isfinite(), ours < losses - 1e-6, losses < ours - 1e-6]
    percents = [f"{own.double().mean():.1%}" for own in shares]
    return [name, *percents, f"{seconds:.2f}", f"{loop_seconds * count / looped / seconds:.0f}"]


def rows(quick: bool, workers: int) -> str:
    """A batch of 2,000 rows, beside a loop."""
    tasks = [(name, 10 if quick else 2000) for name in _ROWS]
    head = ["", "Converged", "SLSQP's successes", "Ours lower", "SLSQP's lower", "Our seconds"]
    return table([*head, "Times faster"], in_fresh_processes(_rows, tasks, 1, "rows"))


def _network(seed: int, calls: int, is_constrained: bool) -> list[float]:
    torch.manual_seed(seed)
    x, grid = 2 * torch.rand(60, 1).double() - 1, torch.linspace(-1, 1, 500).double()[:, None]
    y = (8 * x).tanh() + 0.2 * torch.randn_like(x)
    layers = nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
    net = nn.Sequential(*layers).double()

    def closure() -> Any:
        loss, curve = (net(x) - y).square().mean(), net(grid)[:, 0]
        rules = {"rises": curve.diff(), "within": 1 - curve.abs()}
        return Constrained(loss, nonnegative=rules) if is_constrained else loss

    optimizer = GuardedQuasiNewton(net.parameters())
    seconds, report = _timed(lambda: minimize(optimizer, closure, max_evals=calls, progress=False))
    with torch.no_grad():
        curve = net(grid)[:, 0]
    worst = torch.cat([-curve.diff(), curve.abs() - 1]).max().clamp(min=0).item()
    error = (curve - (8 * grid[:, 0]).tanh()).square().mean().sqrt().item()
    return [report.loss, worst, error, 1e3 * seconds / report.evaluations]


def network(quick: bool, workers: int) -> str:
    """A noisy fit that must rise, and stay within ±1, on 500 points. Medians of three seeds."""
    lines = []
    for name, is_constrained in (("With 999 constraints", True), ("Without", False)):
        tasks = [(seed, 30 if quick else 3000, is_constrained) for seed in range(1 if quick else 3)]
        found = in_fresh_processes(_network, tasks, workers, "network")
        lines.append([name, *(f"{median(own):.2g}" for own in zip(*found, strict=True))])
    return table(["", "Loss", "Largest violation", "True error", "ms a call"], lines)
