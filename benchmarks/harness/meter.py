"""Measuring a solver from outside, through the closure that it is given."""

from __future__ import annotations

import gc
import hashlib
import math
import multiprocessing
import pickle
import resource
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_guarded_agd import Report
from torch_guarded_agd.problems import Problem

Result = TypeVar("Result")

_kept: Path | None = None


class Finished(BaseException):
    """Ends a solver's run from inside its closure. No solver catches a BaseException."""


@dataclass
class Meter:
    """A problem's closure that keeps a trace, and stops the run at a goal or a budget.

    The goal counts as reached at the first call that meets it, whether or not the solver would
    have accepted that point. The meter's own time is left out of both clocks.

    Attributes:
        least_gradient: The solver sees a multiple of the loss, whose first gradient is this large.
    """

    problem: Problem
    budget: int
    goal_loss: float = -math.inf
    goal_grad: float = -math.inf
    losses: list[float] = field(default_factory=list)
    grad_norms: list[float] = field(default_factory=list)
    closure_seconds: list[float] = field(default_factory=list)
    own_seconds: list[float] = field(default_factory=list)
    reached: bool = False
    report: Report | None = None
    least_gradient: float = 0.0

    def run(self, solver: Callable[[Any], object]) -> Meter:
        """Let `solver` work on the problem until it, the goal or the budget ends the run."""
        self._left = self._clock()
        with suppress(Finished):
            solver(self)
        return self

    def __call__(self) -> Tensor:
        entered = self._clock()
        loss = self.problem.closure()
        self.closure_seconds.append(self._clock() - entered)
        self.own_seconds.append(entered - self._left)
        self.losses.append(loss.item())
        self.grad_norms.append(self.gradient_norm())
        self.reached = self.losses[-1] <= self.goal_loss or (
            self.grad_norms[-1] <= self.goal_grad and math.isfinite(self.losses[-1])
        )
        if self.reached or self.calls >= self.budget:
            raise Finished
        if 0 < self.grad_norms[0] < self.least_gradient:
            scale = 2.0 ** math.ceil(math.log2(self.least_gradient / self.grad_norms[0]))
            loss = loss.detach() * scale
            for param in self.problem.params:
                param.grad = None if param.grad is None else param.grad * scale
        self._left = self._clock()
        return loss

    def gradient_norm(self) -> float:
        """That of the call just made."""
        norms = [param.grad.norm() for param in self.problem.params if param.grad is not None]
        return torch.stack(norms).norm().item()

    @property
    def calls(self) -> int:
        """Closure calls so far."""
        return len(self.losses)

    @property
    def seconds(self) -> float:
        """The time spent in the solver and the closure."""
        return sum(self.own_seconds) + sum(self.closure_seconds)

    @property
    def lowest(self) -> float:
        """The lowest loss seen."""
        return lowest(self.losses)

    def _clock(self) -> float:
        if self.problem.params[0].is_cuda:
            torch.cuda.synchronize(self.problem.params[0].device)
        return time.perf_counter()


def lowest(losses: Iterable[float]) -> float:
    """The least of those that are numbers."""
    return min(loss for loss in losses if not math.isnan(loss))


def peak_bytes() -> int:
    """The most resident memory that this process has had."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def keep_results(folder: Path) -> None:
    """From now on, keep each task's result, so that the same code does not run it again."""
    global _kept
    root, code = Path(__file__).parents[2], hashlib.sha256(torch.__version__.encode())
    for path in sorted([*root.glob("benchmarks/**/*.py"), *root.glob("torch_guarded_agd/**/*.py")]):
        code.update(path.read_bytes())
    _kept = folder / code.hexdigest()[:12]
    _kept.mkdir(parents=True, exist_ok=True)


def in_fresh_processes(
    function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], workers: int, label: str
) -> list[Result]:
    """`function(*task)` for each task, on one thread of a process that has run nothing else."""
    from tqdm.auto import tqdm  # The benchmark for devices must run without it.

    context = multiprocessing.get_context("forkserver")
    slow_imports = ["torch._dynamo", "scipy.optimize", "optiprofiler"] if _kept else []
    context.set_forkserver_preload([*slow_imports, "benchmarks.harness.solvers"])
    with context.Pool(workers, torch.set_num_threads, (1,), maxtasksperchild=1) as pool:
        pending = []
        for index, task in enumerate(tasks):
            name = hashlib.sha256(pickle.dumps((function, index, task))).hexdigest()[:20]
            pending.append(pool.apply_async(_once, (function, task, _kept and _kept / name)))
        return [pickle.loads(result.get()) for result in tqdm(pending, label, disable=None)]


def _once(function: Callable[..., Any], task: tuple[Any, ...], file: Path | None) -> bytes:
    """The result, pickled. The pool would send a tensor as a handle, which dies with the worker."""
    if file is not None and file.exists():
        return file.read_bytes()
    gc.freeze()  # One collection of the imported modules takes longer than a short run: 0.4 s.
    result = pickle.dumps(function(*task))
    if file is not None:
        (partial := file.with_suffix(".part")).write_bytes(result)
        partial.replace(file)
    return result
