"""Running an optimizer to the end."""

from __future__ import annotations

import time
from collections.abc import Callable

from torch.optim import Optimizer

from ..core import options
from ..core.evaluation.evaluator import Closure
from ..core.evaluation.oracle import OutOfBudget
from ..core.optim.owner import RunOwner
from ..core.report import Report, Status
from .callback import asks_to_stop
from .decay_search import DecaySearch
from .progress import progress_bar
from .second_try import SecondTry
from .validation import Validation

_VALIDATE = options.Rule("a function that returns the error on held-out data", callable).or_none()
_CALLBACK = options.Rule("a function of the report", callable).or_none()


def minimize(
    optimizer: Optimizer,
    closure: Closure,
    *,
    max_evals: int = 10_000,
    callback: Callable[[Report], object] | None = None,
    progress: bool | None = None,
    validate: Callable[[], object] | None = None,
    patience: int | None = None,
    max_time: float | None = None,
) -> Report:
    """Iterate until the run ends or the budget is spent, and return the report.

    The iterates are those of a `step` loop, without its repeated evaluation at each step's start.
    After `BUDGET` or `STOPPED`, another call goes on exactly where this one left off, unless
    `validate` has moved the parameters back.

    Args:
        optimizer: An optimizer of this package, bare or wrapped by Accelerate or Lightning.
        closure: Returns the full-batch loss. Calling `backward` in it is optional.
        max_evals: The most closure calls to make now. The first is where the parameters stand.
        callback: Gets the report after each iteration, while the parameters hold its point.
            Returning a true value, or raising StopIteration, stops the run. If it changes the
            loss, it should call `optimizer.loss_changed()`.
        progress: Whether to draw a bar. None draws one on a terminal or in a notebook.
        validate: Returns the error on held-out data. It is called at each new point, and the
            parameters end at its lowest value.
        patience: Stop after this many iterations without a lower validation error. None waits for
            100, or for as many as it took to reach the lowest, and then gives a network a second
            try with a timid geometry. It does not cut short the search of weight_decay="auto".
        max_time: Stop at the end of the iteration in which this many seconds have passed.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import GuardedAGD
        >>> x = torch.zeros(2, requires_grad=True)
        >>> minimize(GuardedAGD([x]), lambda: (x - 3).cosh().sum()).status.name
        'CONVERGED'
    """
    max_evals = options.at_least(1).check("max_evals", max_evals)
    _CALLBACK.check("callback", callback)
    options.FLAG.or_none().check("progress", progress)
    _VALIDATE.check("validate", validate)
    patience = options.at_least(1).or_none().check("patience", patience)
    max_time = options.POSITIVE.or_none().check("max_time", max_time)
    if patience is not None and validate is None:
        raise ValueError(f"patience={patience} needs validate, whose error it waits for.")
    owner, began = _unwrap(optimizer), time.monotonic()
    spent = owner.report.evaluations

    with owner._open(closure, max_evals, validate is not None) as session:
        driver, run = session.driver, session.run
        validation = Validation(session, validate, patience) if validate else None
        is_auto = run.findings["weight_decay"] is not None
        search = DecaySearch(session, validation) if validation and is_auto else None
        second = SecondTry(session, validation) if validation and not (search or patience) else None

        def reason_to_stop() -> tuple[Status, str] | None:
            if callback is not None and session.users_turn(asks_to_stop, callback, owner):
                return Status.STOPPED, "The callback asked to stop."
            if search and not search.is_over:
                search.advance()
            elif validation and (verdict := validation.verdict()):
                goes_on = second is not None and second.begin()
                if not goes_on:
                    return Status.STOPPED, verdict
            if max_time and run.space.ranks.any(time.monotonic() - began > max_time, device):
                return Status.BUDGET, driver.budget_message(seconds)
            return None

        def finish(may_call: bool) -> None:
            if validation:
                validation.finish(may_call)
            if second:
                second.finish()

        device, seconds = run.space.device, f"max_time={max_time} seconds"
        with progress_bar(driver, spent, max_evals, progress) as draw:
            try:
                if search:
                    search.advance()
                while not driver.done or (second and second.begin()):
                    session.iterate()
                    if validation:
                        validation.observe()
                    draw()
                    if reason := reason_to_stop():
                        session.refresh()
                        if not driver.done:
                            driver.set_status(*reason)
                        break
            except OutOfBudget:
                calls = f"max_evals={max_evals} closure calls"
                driver.set_status(Status.BUDGET, driver.budget_message(calls))
            except BaseException:
                finish(may_call=False)
                raise
            finish(may_call=True)
    return owner.report


def _unwrap(optimizer: Optimizer) -> RunOwner:
    inner = optimizer
    while hasattr(inner, "optimizer"):
        inner = inner.optimizer
    if not isinstance(inner, RunOwner):
        raise TypeError(
            f"minimize needs an optimizer of torch_guarded_agd, not {type(inner).__name__}. "
            "Try GuardedQuasiNewton(params)."
        )
    return inner
