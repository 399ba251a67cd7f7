"""Running an optimizer to the end."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol, runtime_checkable

import torch
from torch.optim import Optimizer

from .. import options
from ..evaluation.closure import Closure
from ..evaluation.oracle import OutOfBudget
from ..report import Report, Status
from ..run import Run
from .session import Session

_CALLBACK = options.Rule("a function of the report", callable).or_none()


def minimize(
    optimizer: Optimizer,
    closure: Closure,
    *,
    max_evals: int = 10_000,
    callback: Callable[[Report], object] | None = None,
    progress: bool | None = None,
) -> Report:
    """Iterate until the run ends or the budget is spent, and return the report.

    The iterates are those of a `step` loop, without its repeated evaluation at each step's start.
    After `BUDGET` or `STOPPED`, another call goes on exactly where this one left off.

    Args:
        optimizer: An optimizer of this package, bare or wrapped by Accelerate or Lightning.
        closure: Returns the full-batch loss. Calling `backward` in it is optional.
        max_evals: The most closure calls to make now. The first is where the parameters stand.
        callback: Gets the report after each iteration, while the parameters hold its point.
            Returning a true value, or raising StopIteration, stops the run.
        progress: Whether to draw a bar. None draws one on a terminal or in a notebook.

    Example:
        >>> from torch_guarded_agd import GuardedAGD
        >>> x = torch.zeros(2, requires_grad=True)
        >>> minimize(GuardedAGD([x]), lambda: (x - 3).cosh().sum()).status.name
        'CONVERGED'
    """
    max_evals = options.at_least(1).check("max_evals", max_evals)
    _CALLBACK.check("callback", callback)
    options.FLAG.or_none().check("progress", progress)
    owner = _unwrap(optimizer)
    grad_enabled, spent = torch.is_grad_enabled(), owner.report.evaluations
    with owner._open(closure, max_evals) as session:
        driver, run = session.driver, session.run
        bar = _bar(run, max_evals, progress)
        try:
            while not driver.done:
                session.iterate()
                if bar is not None:
                    _draw(bar, run, spent)
                if callback is not None:
                    session.show()
                    with run.oracle.outside(), torch.set_grad_enabled(grad_enabled):
                        stop = _asks_to_stop(callback, owner.report)
                    if stop and not driver.done:
                        driver.set_status(Status.STOPPED, "The callback asked to stop.")
                        break
        except OutOfBudget:
            driver.set_status(Status.BUDGET, driver.monitor.budget_message(run, max_evals))
        finally:
            if bar is not None:
                _draw(bar, run, spent)
                bar.close()
    return owner.report


def _asks_to_stop(callback: Callable[[Report], object], report: Report) -> bool:
    try:
        return bool(callback(report))
    except StopIteration:  # SciPy's convention.
        return True


@runtime_checkable
class _Owner(Protocol):
    """What `minimize` needs of an optimizer."""

    @property
    def report(self) -> Report: ...

    def _open(self, closure: Closure, budget: float) -> AbstractContextManager[Session]: ...


def _unwrap(optimizer: Optimizer) -> _Owner:
    inner = optimizer
    while hasattr(inner, "optimizer"):
        inner = inner.optimizer
    if not isinstance(inner, _Owner):
        raise TypeError(
            f"minimize needs an optimizer of torch_guarded_agd, not {type(inner).__name__}. "
            "Try GuardedQuasiNewton(params)."
        )
    return inner


def _bar(run: Run, total: int, progress: bool | None) -> Any:
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not progress or run.space.ranks.rank != 0:
        return None
    from tqdm.auto import tqdm  # In a notebook this loads widgets, so only when it is wanted.

    return tqdm(total=total, unit="call")


def _draw(bar: Any, run: Run, spent: int) -> None:
    best = run.best
    bar.set_postfix_str(f"loss={best.f:.6g} |g|={best.grad_norm:.2g}", refresh=False)
    bar.update(run.tally.calls - spent - bar.n)
