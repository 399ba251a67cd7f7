"""The rows of `cuda.py`. A row fails if our answer is wrong, and not if it is slow."""

from __future__ import annotations

import io
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_guarded_agd import (
    GuardedAGD,
    GuardedGaussNewton,
    GuardedQuasiNewton,
    least_squares_batch,
    minimize,
    problems,
)
from torch_guarded_agd.problems import Problem

from ..harness.meter import Finished, Meter
from ..harness.solvers import FOREVER, torch_lbfgs
from ..harness.supervisor import Unavailable
from ..problems import batches as batch_problems
from ..problems import pinns
from ..problems import sparse as sparse_problems

_WARM_UP, _LOOK_EVERY = 3, 10
"""A short run first loads the kernels. The true error is measured once in this many calls."""

_SAME_FIT, _JUDGED_ROWS = 1e-4, 2000
"""A row is solved within this share of the loss that the CPU finds. This many rows are judged."""


class Limits(NamedTuple):
    """Of one solver in one race."""

    calls: int
    seconds: float


class Entry(NamedTuple):
    """A problem, its residuals if it has any, and the true error at its parameters.

    `way` is how its Jacobian must be formed.
    """

    problem: Problem
    error: Callable[[], float]
    residuals: Callable[[], Any] | None = None
    way: str = "graph"


class Clock:
    """It waits for the device, and leaves out the time in which it is paused."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._began = self._now()

    @property
    def seconds(self) -> float:
        """Since it was made."""
        return self._now() - self._began

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For the judge's work."""
        before = self.seconds
        yield
        self._began = self._now() - before

    def _now(self) -> float:
        if self._device.type == "cuda":
            torch.cuda.synchronize(self._device)
        return time.perf_counter()


@dataclass
class Race:
    """One solver's run, until the true error is within `goal` or a limit is reached."""

    entry: Entry
    goal: float
    limits: Limits
    calls: int = 0
    error: float = math.inf
    seconds: float = 0.0

    def run(self, solver: Callable[[Race], object]) -> Race:
        """The error is the lowest that was seen."""
        self._clock = Clock(self.entry.problem.params[0].device)
        with suppress(Finished):
            solver(self)
            self._look()
        return self

    def counted(self, closure: Callable[[], Any]) -> Any:
        """Call `closure`, unless the race is over."""
        if self.calls % _LOOK_EVERY == 0 or self.calls >= self.limits.calls:
            self._look()
        self.calls += 1
        return closure()

    def __str__(self) -> str:
        missed = f"missed, at {self.error:.2g} after " * (self.error > self.goal)
        return f"{missed}{self.seconds:.2f} s and {self.calls:,} calls"

    def _look(self) -> None:
        self.seconds = self._clock.seconds
        with self._clock.paused(), torch.no_grad():
            self.error = min(self.error, self.entry.error())
        is_over = self.calls >= self.limits.calls or self.seconds > self.limits.seconds
        if self.error <= self.goal or is_over:
            raise Finished


def _ours(make: Any, race: Race) -> None:
    closure = race.entry.residuals if make is GuardedGaussNewton else race.entry.problem.loss
    assert closure is not None
    optimizer = make(race.entry.problem.params, tol=0)
    try:
        minimize(optimizer, partial(race.counted, closure), max_evals=FOREVER, progress=False)
    finally:
        report = optimizer.report
        assert not report.jacobians or report.jacobian_way == race.entry.way, report.jacobian_note


def _torch(race: Race) -> None:
    """`Meter` scales the loss, as the baseline needs. Its reads are left out of the time."""
    problem = race.entry.problem
    meter = Meter(Problem(problem.params, partial(race.counted, problem.loss)), FOREVER)
    try:
        meter.run(torch_lbfgs)
    finally:
        race.seconds = min(race.seconds, meter.seconds) if meter.calls else race.seconds
    raise Finished


def _compared(build: Callable[[], Entry], goal: float, limits: Limits, *makes: Any) -> str:
    """The first of `makes` fails if it misses the goal, and the baseline gets nearer."""
    solvers = {make.__name__: partial(_ours, make) for make in makes} | {"torch L-BFGS": _torch}
    for solver in solvers.values():
        Race(build(), -math.inf, Limits(_WARM_UP, limits.seconds)).run(solver)
    ours, *_, theirs = races = [Race(build(), goal, limits).run(s) for s in solvers.values()]
    text = "; ".join(f"{name}: {race}" for name, race in zip(solvers, races, strict=True))
    if max(ours.error, theirs.error) <= goal and ours.seconds:
        text += f". torch's time over ours: {theirs.seconds / ours.seconds:.1f}"
    text = f"To {goal:g}. {text}."
    assert ours.error <= max(goal, theirs.error), text
    if ours.error > goal:
        raise Unavailable(f"No solver has got there. {text}")
    return text


def mnist(limits: Limits, count: int, goal: float, device: torch.device) -> str:
    """The paper's network in float32. The judge is the same loss, on the CPU in float64."""
    features, labels = problems.mnist_features()[0]
    data = features[:count], labels[:count]
    judge = problems.mnist(dtype=torch.float64, data=data)

    def build() -> Entry:
        problem = problems.mnist(device=device, data=data)

        def error() -> float:
            if (loss := problem.loss().item()) > goal:
                return loss
            for exact, own in zip(judge.params, problem.params, strict=True):
                exact.copy_(own.cpu())
            return judge.loss().item()

        return Entry(problem, error)

    return _compared(build, goal, limits, GuardedQuasiNewton, GuardedAGD)


def _poisson(width: int, points: int, device: torch.device) -> Entry:
    pinn = pinns.poisson(0, points, str(device), width)
    return Entry(pinn.sum_of_squares(), lambda: pinn.error().item(), pinn.residuals)


def wide_pinn(limits: Limits, width: int, points: int, goal: float, device: torch.device) -> str:
    """Poisson's equation in float64, judged by its exact solution."""
    return _compared(partial(_poisson, width, points, device), goal, limits, GuardedQuasiNewton)


def compiled_pinn(limits: Limits, width: int, points: int, device: torch.device) -> str:
    """The time of a call in a run with and without `compile=True`, and that of compiling."""
    if device.type not in ("cpu", "cuda"):
        raise Unavailable("Inductor has no code for this device.")

    def seconds(compile: bool, calls: int) -> float:
        problem, clock = _poisson(width, points, device).problem, Clock(device)
        optimizer, first = (
            GuardedQuasiNewton(problem.params, compile=compile),
            problem.loss().item(),
        )
        report = minimize(optimizer, problem.loss, max_evals=calls, progress=False)
        assert not report.compile_note, report.compile_note
        assert (
            math.isclose(report.loss, problem.loss().item(), rel_tol=1e-6) and report.loss < first
        )
        return clock.seconds

    calls, (_, compiling) = min(limits.calls, 300), (seconds(own, 20) for own in (False, True))
    plain, compiled = (1e3 * seconds(own, calls) / calls for own in (False, True))
    return f"{plain:.2f} ms a call; {compiled:.2f} ms after {compiling:.0f} s of compiling."


def gauss_newton(limits: Limits, width: int, points: int, goal: float, device: torch.device) -> str:
    """The same from its residuals."""
    return _compared(partial(_poisson, width, points, device), goal, limits, GuardedGaussNewton)


def bundle(limits: Limits, observations: int, device: torch.device) -> str:
    """A sparse fit. The error is the loss's share above what the pixels' noise explains."""

    def entry() -> Entry:
        made = sparse_problems.made_bundle(observations, device)
        spare = 2 * observations - sum(param.numel() for param in made.params)
        problem = Problem(made.params, made.loss)
        return Entry(
            problem, lambda: made.loss().item() / spare - 1, made.residuals, "sparse passes"
        )

    return _compared(entry, 0.1, limits, GuardedGaussNewton)


def rows(limits: Limits, count: int, device: torch.device) -> str:
    """Fits of two decays. torch's L-BFGS gets the sum of their losses, in the starts' units."""
    batch = batch_problems.decays(count)
    judged = slice(0, count, max(count // _JUDGED_ROWS, 1))
    y, start = batch.data[0].to(device), batch.start.to(device)
    least = least_squares_batch(batch.fun, batch.start[judged], batch.data[0][judged]).loss

    def unsolved(x: Tensor) -> float:
        loss = batch.fun(x[judged].cpu(), batch.data[0][judged]).square().sum(1)
        return 1 - (loss <= least * (1 + _SAME_FIT)).double().mean().item()

    least_squares_batch(batch.fun, start[:10], y[:10], progress=False)
    clock = Clock(device)
    report = least_squares_batch(batch.fun, start, y, max_time=3 * limits.seconds, progress=False)
    text = f"{count:,} rows. least_squares_batch: {clock.seconds:.2f} s"
    share = torch.ones_like(start).requires_grad_()
    summed = Problem([share], lambda: batch.fun(share * start, y).square().sum())
    theirs = Race(Entry(summed, lambda: unsolved(share * start)), 1e-3, limits).run(_torch)
    text += f", {unsolved(report.x):.1%} unsolved; torch L-BFGS, to 0.1% unsolved: {theirs}."
    assert unsolved(report.x) <= 1e-3, text
    return text


def memory(size: int, device: torch.device) -> str:
    """The paper's method, regenerating and storing: the peak on a GPU, or the state's size."""
    curvatures = torch.logspace(-4, 0, size).to(device)

    def run(kind: str) -> tuple[float, Tensor]:
        x, most = torch.ones_like(curvatures).requires_grad_(), 0
        optimizer = GuardedAGD.theory([x], L1=1.5, L2=1e-6, tol=1e-6, memory=kind)

        def look(_: object) -> None:
            nonlocal most
            if device.type != "cuda":
                torch.save(optimizer.state_dict(), file := io.BytesIO())
                most = max(most, file.tell())

        if on_gpu := device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device) if on_gpu else 0
        minimize(optimizer, lambda: curvatures @ x.square() / 2, max_evals=300, callback=look)
        most = torch.cuda.max_memory_allocated(device) - before if on_gpu else most
        return most / x.nbytes, x.detach().cpu()

    (few, x), (many, twin) = run("regenerate"), run("store")
    text = f"{size:,} parameters, 300 calls: {few:.0f} vectors regenerating, {many:.0f} storing."
    assert torch.allclose(x, twin, atol=1e-4) and x[-1].abs() < 1e-3 and few < many, text
    return text
