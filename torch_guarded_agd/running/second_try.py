"""Letting the validation error choose how bold a network's geometry is.

No single pace serves all networks. Wide ones with much data need a bold geometry, and with few or
noisy data a timid one finds a better model. The harm is done in the first steps, so going back to
the lowest error does not undo it. A run that has stopped improving thus starts once more.
"""

from __future__ import annotations

from ..core.optim.session import Session
from .validation import Validation


class SecondTry:
    """The same run from its first point, with a timid geometry."""

    def __init__(self, session: Session, validation: Validation) -> None:
        self._session, self._validation = session, validation
        self._began: int | None = None

    def begin(self) -> bool:
        """Returns whether it has. It needs the run's start, and a loss that has not changed."""
        session, first = self._session, self._validation.first
        run, method = session.run, session.driver.method
        is_possible = self._began is None and not (first.iteration or session.changes)
        if not (is_possible and method.follows_geometry and run.geometry.can_be_timid):
            return False
        self._began = run.iterations
        session.start_again(first.point)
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
                f"did {'better' if has_won else 'no better'}."
            )
