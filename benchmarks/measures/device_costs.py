"""How the optimizers' own work on a device grows with the tensors and with the parameters."""

from __future__ import annotations

import statistics
from itertools import pairwise

import torch
from torch import Tensor

from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, minimize
from torch_guarded_agd.problems import Problem

from ..harness.meter import Meter, in_fresh_processes, peak_bytes
from ..harness.solvers import AGD, QUASI_NEWTON, SOLVERS
from ..harness.tables import table

_OURS = {QUASI_NEWTON: GuardedQuasiNewton, AGD: GuardedAGD}
_CALLS, _WIDTH, _LARGE_WIDTH = 30, 12, 500
_MODELS = {
    "Launches a call, 8 tensors": (8, False),
    "200 tensors": (200, False),
    "20 of ten shapes": (20, True),
    "200 of 23 shapes": (200, True),
}


def _layers(count: int, width: int, device: torch.device | str, differ: bool = False) -> Problem:
    """Weights and biases, under a quadratic that couples neighbours."""
    torch.manual_seed(0)
    widths = [width + differ * (index * 7 % 23) for index in range(count // 2 + 1)]
    shapes = [shape for a, b in pairwise(widths) for shape in ((b, a), (b,))]
    params = [torch.randn(shape).to(device).requires_grad_() for shape in shapes]

    def loss() -> Tensor:
        return torch.stack([p.cumsum(-1).square().sum() for p in params]).sum()

    return Problem(params, loss)


def _simulated(solver: str) -> list[float]:
    """Waits a call without and with bounds, and launches a call for each of `_MODELS`."""
    from tests.devices import simulator

    device, logs = simulator.install(), (simulator.reads, simulator.uploads, simulator.launches)

    def per_call(tensors: int, differ: bool, lower: float | None = None) -> tuple[float, float]:
        problem = _layers(tensors, _WIDTH, device, differ)
        optimizer = _OURS[solver](problem.params, lower=lower)

        def closure() -> Tensor:
            lengths, loss = [len(log) for log in logs], problem.closure()
            for log, length in zip(logs, lengths, strict=True):
                del log[length:]
            return loss

        for log in logs:
            log.clear()
        calls = minimize(optimizer, closure, max_evals=2 * _CALLS, progress=False).evaluations
        return (len(logs[0]) + len(logs[1])) / calls, len(logs[2]) / calls

    waits = [per_call(8, False, lower)[0] for lower in (None, -5.0)]
    return waits + [per_call(*model)[1] for model in _MODELS.values()]


def _on_cpu(solver: str, tensors: int) -> tuple[float, float]:
    """Own seconds a call, and peak bytes."""
    Meter(_layers(8, _WIDTH, "cpu"), _CALLS).run(SOLVERS[solver])
    before = peak_bytes()
    meter = Meter(_layers(tensors, _LARGE_WIDTH, "cpu"), _CALLS).run(SOLVERS[solver])
    return statistics.mean(meter.own_seconds[_CALLS // 2 :]), peak_bytes() - before


def run(quick: bool, workers: int) -> str:
    """The table."""
    counts, rows = in_fresh_processes(_simulated, [(s,) for s in _OURS], workers, "simulated"), []
    sizes = [(solver, tensors) for solver in _OURS for tensors in ((2, 4) if quick else (8, 80))]
    costs = iter(in_fresh_processes(_on_cpu, sizes, 1, "large"))
    for solver, (waits, bounded, *launches) in zip(_OURS, counts, strict=True):
        growth = [
            f"{large / small:.1f}" for small, large in zip(next(costs), next(costs), strict=True)
        ]
        own = [f"{waits:.2f}", f"{bounded:.2f}", *(f"{count:.0f}" for count in launches)]
        rows.append([solver, *own, *growth])
    header = ["", "Waits a call", "With bounds", *_MODELS]
    return table([*header, "Own time, 10⁷ over 10⁶ parameters", "Memory, likewise"], rows)
