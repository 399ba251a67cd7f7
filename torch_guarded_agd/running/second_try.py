"""Letting the validation error choose how bold a network's geometry is.

No single pace serves all networks. Wide ones with much data need a bold geometry, and with few or
noisy data a timid one finds a better model. The harm is done in the first steps, so going back to
the lowest error does not undo it. A run whose model has got worse thus starts once more.
"""

from __future__ import annotations

import math

from ..core.optim.session import Session
from .validation import Validation


class SecondTry:
    """The same run from its first point, with a timid geometry."""

    def __init__(self, session: Session, validation: Validation) -> None:
        self._session, self._validation = session, validation
        self._began: int | None = None

    def begin(self) -> bool:
        """The first try is over. Returns whether the second has begun."""
        if self._began is not None or not (self._is_possible() and self._could_help()):
            return False
        session, run = self._session, self._session.run
        self._began = run.iterations
        session.start_again(self._validation.first.point)
        run.geometry.set_timid(True)
        self._validation.wait_anew()
        return True

    def finish(self) -> None:
        """Keep the pace that has won, in case the run goes on. Say what has happened."""
        if self._began is not None:
            run, has_won = self._session.run, self._validation.lowest.iteration > self._began
            run.geometry.set_timid(has_won)
            run.message += (
                f" At iteration {self._began} the run started again with a timid geometry, which "
                f"did {'better' if has_won else 'no better'} in {run.iterations - self._began} "
                "iterations."
            )

    def _is_possible(self) -> bool:
        """It needs the run's start, a loss that has not changed, and no limit on a jump."""
        session, is_fresh = self._session, self._validation.first.iteration == 0
        return is_fresh and not session.changes and session.run.oracle.max_step == math.inf

    def _could_help(self) -> bool:
        """The model has got worse while the loss fell, under steps that the geometry shaped."""
        run, method = self._session.run, self._session.driver.method
        has_overfitted = self._validation.lowest.error < self._validation.latest.error
        return has_overfitted and method.follows_geometry and run.geometry.can_be_timid
