"""The optimizer's own time and memory, where the closure is cheap."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from statistics import mean, median
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from torch_guarded_agd import GuardedQuasiNewton
from torch_guarded_agd.problems import Problem

from ..harness.meter import Meter, in_fresh_processes, peak_bytes
from ..harness.solvers import AGD, BASELINE, QUASI_NEWTON, SHORT_BASELINE, SOLVERS
from ..harness.tables import table


class Case(NamedTuple):
    """A problem by its seed. Each of `seeds` runs has `calls`, the first `untimed` to fill up."""

    make: Callable[[int], Problem]
    seeds: int
    untimed: int
    calls: int


def valley(seed: int) -> Problem:
    """The chained Rosenbrock function of 8 unknowns."""
    torch.manual_seed(seed)
    x = (torch.randn(8, dtype=torch.float64) - 1).requires_grad_()

    def loss() -> Tensor:
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    return Problem([x], loss, tol=1e-6)


def layers(count: int, seed: int) -> Problem:
    """A float32 network whose layers all differ in shape, with sides from 8 to 48."""
    torch.manual_seed(seed)
    widths = [8 + index * (7 + 3 * (index // 41)) % 41 for index in range(count + 1)]
    stack = [nn.Linear(a, b) for a, b in pairwise(widths)]
    x, y = torch.randn(64, widths[0]), torch.randn(64, widths[-1])

    def loss() -> Tensor:
        z = x
        for layer in stack:
            z = nn.functional.layer_norm(layer(z).tanh(), layer.bias.shape)
        return mse_loss(z, y)

    return Problem([param for layer in stack for param in layer.parameters()], loss)


def quadratic(size: int, seed: int) -> Problem:
    """Conditioned badly enough that no solver finishes while it is measured.

    It is diagonal in Fourier space, where the learned units cannot solve it.
    """
    scales = torch.logspace(0, 3, size // 2 + 1)
    noise = torch.randn(size, generator=torch.Generator().manual_seed(seed))
    x = torch.fft.irfft(torch.fft.rfft(noise) / scales, size).requires_grad_()
    return Problem([x], lambda: torch.view_as_real(scales * torch.fft.rfft(x)).square().mean())


def _in_single_steps(meter: Meter) -> None:
    optimizer = GuardedQuasiNewton(meter.problem.params, tol=0, max_iter=1)
    while not optimizer.done:
        optimizer.step(meter)


CASES = {
    "8 unknowns": Case(valley, 30, 1, 200),
    "13 layers": Case(partial(layers, 13), 1, 30, 300),
    "400 layers": Case(partial(layers, 400), 1, 30, 60),
    **{f"d = {d:,}": Case(partial(quadratic, d), 1, 300, 500) for d in (552, 10_000, 500_000)},
}
ENTRANTS = {
    QUASI_NEWTON: SOLVERS[QUASI_NEWTON],
    "The same, by step(max_iter=1)": _in_single_steps,
    **{name: SOLVERS[name] for name in (AGD, SHORT_BASELINE, BASELINE)},
}


def measure(name: str, solver: str) -> tuple[float, float]:
    """Mean seconds between closure calls, and peak memory in vectors of the parameters' size.

    The mean includes the occasional dear iteration, such as one that updates the geometry.
    """
    case = CASES[name]
    Meter(quadratic(300, 0), 300).run(ENTRANTS[solver])
    case.make(0).closure()
    before, seconds = peak_bytes(), []
    for problem in map(case.make, range(case.seeds)):
        meter = Meter(problem, case.calls, goal_grad=problem.tol or -1).run(ENTRANTS[solver])
        seconds += meter.own_seconds[case.untimed :]
    return mean(seconds), (peak_bytes() - before) / sum(p.nbytes for p in problem.params)


def run(quick: bool, workers: int) -> str:
    """The table. Runs go one at a time, so that no two share the memory bus."""
    names = list(CASES)[: 2 if quick else None]
    tasks = [(name, solver) for name in names for solver in ENTRANTS] * (1 if quick else 3)
    results = list(zip(tasks, in_fresh_processes(measure, tasks, 1, "own cost"), strict=True))

    def typical(name: str, solver: str, index: int = 0) -> float:
        return median(result[index] for task, result in results if task == (name, solver))

    def over(top: str, bottom: str) -> list[str]:
        return [f"{typical(name, top) / typical(name, bottom):.2f}" for name in names]

    rows = [
        [s, *(f"{1e3 * typical(name, s):.3g}" for name in names), f"{typical(names[-1], s, 1):.0f}"]
        for s in ENTRANTS
    ]
    rows.append([f"{QUASI_NEWTON} over history 10", *over(QUASI_NEWTON, SHORT_BASELINE), ""])
    rows.append([f"History 100 over {QUASI_NEWTON}", *over(BASELINE, QUASI_NEWTON), ""])
    return table(["Milliseconds a call", *names, f"Peak vectors, {names[-1]}"], rows)
