"""`weight_decay="auto"`: choosing the penalty by the validation error, within one run.

The run starts with no penalty, and keeps to that for as long as the error falls. Then it goes on in
stages. The first has a strong penalty, and each later one changes it by a factor. That factor turns
round and shrinks whenever a stage is worse than the one before.

A first stage that does not beat the point at which it began may have wrecked the model. So it is
undone, and tried again with less.
"""

from __future__ import annotations

import math
from dataclasses import replace

from ..core.evaluation.penalty import WeightDecay
from ..core.optim.session import Session
from .validation import PLATEAU, Seen, Validation

_STAGE = 40
"""Iterations in a stage. A network needs about so many to follow a change of the penalty."""

_SHARE = 0.15
"""In a long run, the first wait and each stage last this share of the iterations so far."""

_STRONG = 30.0
"""The first penalty over the one that would just have stopped the run. Weights shrink quickly under
a strong penalty, and very slowly under the right one."""

_WEAKER = 8.0
"""A first stage that is undone has its penalty divided by this."""

_TRIES = 4
"""After this many first stages have been undone, the run goes on with no penalty."""

_FIRST_FACTOR = 0.25
"""The penalty's change from the first stage to the second. Halving it is too slow for data with no
noise, which need almost none."""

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
        self._origin: Seen | None = None
        self._tries, self.is_over = 0, False

    def advance(self) -> None:
        """Look at the iteration that has just been validated."""
        session, validation = self._session, self._validation
        run, ended = session.run, session.driver.done
        decay = run.findings["weight_decay"]
        long = _SHARE * (run.iterations - validation.first.iteration)
        if not decay:
            if ended or run.iterations - validation.lowest.iteration >= max(PLATEAU, long):
                self._origin = validation.latest
                self._begin_stage(self._first_decay())
            return
        done = (run.iterations - self._began) / max(_STAGE, long)
        if ended or done > 0.5:  # Single points scatter, so a stage counts by its second half.
            self._error = min(self._error, validation.latest.error)
        if ended or done >= 1:
            error, self._error = self._error, math.inf
            self._begin_stage(self._next_decay(decay, error))

    def _next_decay(self, decay: float, error: float) -> float:
        """After a stage that had this penalty and this error."""
        if self._origin and not error < self._origin.error:
            self._session.go_back(self._origin.point, self._origin.penalties)
            self._tries += 1
            return decay / _WEAKER if self._tries < _TRIES else 0.0
        if not error < self._last_error:
            self._factor **= _TURN
        self._origin, self._last_error = None, error
        return decay * self._factor

    def _first_decay(self) -> float:
        """From the λ whose pull λ‖x‖ equals the mean slope of the loss since the lowest error."""
        best, seen = self._session.run.best, self._validation
        for earlier in (seen.lowest.point, seen.first.point):
            fall, distance = earlier.f - best.f, self._session.run.space.norm(best.x - earlier.x)
            if fall > 0 and distance * best.norm > 0:
                return _STRONG * fall / distance / best.norm
        # The run began at a minimum, so only the curvature gives a scale.
        return 1 / self._session.driver.method.step_size

    def _begin_stage(self, decay: float) -> None:
        self.is_over = abs(math.log(self._factor)) < math.log(_FINEST) or not 0 < decay < math.inf
        if not self.is_over:
            self._began = self._session.run.iterations
            old = self._session.run.oracle.penalties
            new = [replace(p, chosen=decay) if isinstance(p, WeightDecay) else p for p in old]
            self._session.penalise(new)
