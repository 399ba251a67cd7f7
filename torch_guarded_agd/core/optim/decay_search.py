"""`weight_decay="auto"`: choosing the penalty by the validation error, within one run.

The run starts with no penalty, and keeps to that for as long as the error falls. Then it goes on in
stages. The first has a strong penalty, and each later one changes it by a factor. That factor turns
round and shrinks whenever a stage is worse than the one before.
"""

from __future__ import annotations

import math

from .session import Session
from .validation import Validation

_FIRST_WAIT = 20
"""The penalty begins when the error has not improved for this many iterations."""

_STAGE = 40
"""Iterations in a stage. A network needs about so many to follow a change of the penalty."""

_SHARE = 0.15
"""In a long run, both last this share of it."""

_STRONG = 30.0
"""The first penalty over the one that would just have stopped the run. Weights shrink quickly under
a strong penalty, and very slowly under the right one."""

_FIRST_FACTOR = 0.5
"""The penalty's change from the first stage to the second."""

_TURN = -0.7
"""The factor is raised to this power after a worse stage."""

_FINEST = 1.15
"""The search ends when the factor is closer to 1 than this."""


class DecaySearch:
    """Sets the session's weight decay. A run that has chosen one before goes on from that."""

    def __init__(self, session: Session, validation: Validation) -> None:
        self._session, self._validation = session, validation
        self._began, self._factor = session.run.iterations, _FIRST_FACTOR
        self._error = self._last_error = math.inf
        self.is_over = False

    def advance(self) -> None:
        """Look at the iteration that has just been validated."""
        session, validation = self._session, self._validation
        run, ended = session.run, session.driver.done
        long = _SHARE * (run.iterations - validation.first.iteration)
        if not run.decay:
            if ended or run.iterations - validation.lowest.iteration >= max(_FIRST_WAIT, long):
                self._begin_stage(_STRONG * self._balancing_decay())
            return
        done = (run.iterations - self._began) / max(_STAGE, long)
        if ended or done > 0.5:  # Single points scatter, so a stage counts by its second half.
            self._error = min(self._error, validation.latest.error)
        if ended or done >= 1:
            if not self._error < self._last_error:
                self._factor **= _TURN
            self._error, self._last_error = math.inf, self._error
            self._begin_stage(run.decay * self._factor)

    def _balancing_decay(self) -> float:
        """The λ whose pull λ‖x‖ equals the mean slope of the loss since the lowest error."""
        run, seen = self._session.run, self._validation
        for earlier in (seen.lowest.point, seen.first.point):
            fall, distance = earlier.f - run.best.f, run.space.norm(run.best.x - earlier.x)
            if fall > 0 and distance * run.best.norm > 0:
                return fall / distance / run.best.norm
        # The run began at a minimum, so only the curvature gives a scale.
        return 1 / (_STRONG * self._session.driver.method.step_size)

    def _begin_stage(self, decay: float) -> None:
        self.is_over = abs(math.log(self._factor)) < math.log(_FINEST) or not 0 < decay < math.inf
        if not self.is_over:
            self._began = self._session.run.iterations
            self._session.choose_decay(decay)
