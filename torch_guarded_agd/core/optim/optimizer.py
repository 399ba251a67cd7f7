"""The base optimizer: `step`, written once."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..evaluation.closure import Closure, as_step
from ..geometry import Geometry
from ..report import Report
from ..run import Method, Run
from ..vectors.point import Point
from .session import Plan, Session, open_session
from .state import SavedGroups

_LIVE = ("tol", "max_iter", "max_step")
"""The options that can change without a restart of the method."""


class FullBatchOptimizer(SavedGroups):
    """Base of all the optimizers. A subclass names its options and starts its `Method`.

    Args:
        params: Parameters, named parameters or groups. They are optimized as one vector.
        tol: Converge when the gradient's Euclidean norm is at most this; 0 means never. With
            None, run for as long as progress can be measured.
        max_iter: Iterations per `step`. It has no effect on the iterates.
        lr: A first guess at the step size. The groups' "lr" then shows the one in use.
        retry_on: Exceptions of the closure that mean "step too long" rather than "bug".
        process_group: The ranks that share this problem: None for the default group, if
            torch.distributed is initialised, or False to run alone.
    """

    @as_step
    def step(self, closure: Closure) -> Any:
        """Evaluate `closure`, run up to `max_iter` iterations, and return that first loss.

        Afterwards, even after an exception, the parameters hold the best accepted point and
        `.grad` its gradient. A guarded optimizer's first step goes on until it has moved.
        """
        with self._open(closure, math.inf) as session:
            run = session.run
            last = run.iterations + self.param_groups[0]["max_iter"]
            # Or a loop that makes a new optimizer for each step would repeat one failed trial.
            must_move = run.iterations == 0 and session.driver.method.takes_help
            start = weakref.ref(run.best)
            while not self.done and (run.iterations < last or (must_move and run.best is start())):
                session.iterate()
        return session.first_loss

    @property
    def done(self) -> bool:
        """Whether the run has ended, so that another step on the same data would do nothing."""
        return self._keeper.done

    @property
    def report(self) -> Report:
        """Where the run stands, and why it ended if it has."""
        return self._keeper.report

    def loss_changed(self) -> None:
        """Call this from `minimize`'s callback after it has resampled or reweighted the loss."""
        self._keeper.loss_changed()

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        """The method, ready to iterate from `run.best`. This must not evaluate anything."""
        raise NotImplementedError

    def _geometry(self, run: Run, options: Mapping[str, Any], start: Point | None) -> Geometry:
        return Geometry()

    @contextmanager
    def _open(self, closure: Closure, budget: float, validates: bool = False) -> Iterator[Session]:
        options = self._options()
        self._warn_of_scheduler()
        self._take_unsaved_options(self.param_groups)
        plan = Plan(
            self._checked_groups(),
            lambda run: self._start(run, options),
            lambda run, start: self._geometry(run, options, start),
            {key: value for key, value in options.items() if key not in _LIVE},
            options["tol"],
            self._retry_on,
            self._process_group,
            max_step=options.get("max_step"),
            on_show=self._show_step_size,
        )
        try:
            with open_session(self._keeper, plan, closure, budget, validates) as session:
                yield session
        finally:
            self._pack()
