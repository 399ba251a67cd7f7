"""Following the error on held-out data, and ending at its lowest value."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from ..core.evaluation.penalty import Penalty
from ..core.evaluation.returned import as_number, describe
from ..core.optim.session import Session
from ..core.report import Status
from ..core.vectors.point import Point
from .buffers import Buffers

PLATEAU = 100
"""A network's error can stay level for about this many iterations, and then fall again. So a run
waits at least that long before it stops, or sets a penalty."""


class Seen(NamedTuple):
    """A validated point, with the iteration and the penalties at that time.

    Attributes:
        changes: `Session.changes` at that time.
        buffers: Their values, if this was the lowest error so far.
    """

    error: float
    point: Point
    iteration: int
    penalties: Sequence[Penalty]
    changes: int
    buffers: Sequence[Tensor] = ()


class Validation:
    """Calls `validate` at each new best point, starting where the parameters stand."""

    def __init__(
        self, session: Session, validate: Callable[[], object], patience: int | None
    ) -> None:
        self._session, self._validate, self._patience = session, validate, patience
        self._buffers = Buffers()
        with self._buffers.finding():
            self.first = self.latest = self._look()
        self.lowest = self.first._replace(buffers=self._buffers.copies())
        self._began = self._record = self.first
        self._not_numbers = 0
        if math.isnan(self.first.error):
            raise ValueError(
                "validate returned nan where the parameters stand. Check the held-out data. The "
                "parameters are untouched."
            )
        session.run.findings["validation_error"] = self.first.error

    def observe(self) -> None:
        """Validate the best point, if it has moved."""
        run = self._session.run
        if run.best.x is self.latest.point.x:
            return
        self.latest = self._look()
        self._not_numbers += math.isnan(self.latest.error)
        if self.latest.error < self._record.error:
            self._record = self.latest
        # Of equals, the later has the lower loss, unless the run has started again in between.
        is_later = self._began is self.first or self.lowest.iteration > self._began.iteration
        error, lowest = self.latest.error, self.lowest.error
        if error < lowest or (error == lowest and is_later):
            self.lowest = self.latest._replace(buffers=self._buffers.copies())
            run.findings["validation_error"] = self.latest.error

    def wait_anew(self) -> None:
        """The run is back at its first point. Patience counts from the errors that follow."""
        now = self._session.run.iterations
        self.latest = self._began = self._record = self.first._replace(iteration=now)

    def verdict(self) -> str:
        """Why to stop, if patience has run out."""
        waited = self._session.run.iterations - self._record.iteration
        default = max(PLATEAU, self._record.iteration - self._began.iteration)
        if waited < (self._patience or default):
            return ""
        return f"The validation error has not improved for {waited} iterations."

    def finish(self, may_call: bool) -> None:
        """Move the run to the lowest validation error, and say so in its message.

        If the loss has changed since then, that point is evaluated again if it `may_call`.
        """
        driver, run, lowest = self._session.driver, self._session.run, self.lowest
        status, message = Status[run.status], run.message
        if lowest.point.x is not run.best.x or lowest.penalties != run.oracle.penalties:
            if driver.done:  # That ending is not true of the point that the parameters will hold.
                message = f"Training ended as {status.name}, but not at the best model."
                status = Status.STOPPED
            self._session.go_back(lowest.point, lowest.penalties)
            run.is_stale = lowest.changes < self._session.changes
            if may_call and run.oracle.calls_left > 0:
                self._session.refresh()
        self._buffers.restore(lowest.buffers)
        message += (
            f" The parameters are those of iteration {lowest.iteration}, with the lowest "
            f"validation error, {lowest.error:.4g}."
        )
        if self._not_numbers:
            message += f" At {self._not_numbers} points validate returned nan."
        driver.set_status(status, message.strip())

    def _look(self) -> Seen:
        run = self._session.run
        returned = self._session.users_turn(self._validate)
        if (error := as_number(returned)) is None:
            raise TypeError(
                f"validate returned {describe(returned)}; it must return one real number, the "
                "error on held-out data."
            )
        (mean,) = run.space.dots(means=[error])
        return Seen(mean, run.best, run.iterations, run.oracle.penalties, self._session.changes)
