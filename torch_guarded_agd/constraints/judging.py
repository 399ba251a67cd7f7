"""What follows a round of the plain method: another round, or the run's ending."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..core.report import Status
from ..core.run import Run
from ..core.stopping.endings import Ending
from . import endings
from .returned import violations
from .rounds import Gauge, PenaltyRounds, Standing
from .sqp.assessment import tolerance


class NextRound(NamedTuple):
    """It begins at `x`. If it `restarts`, the method forgets its curvature."""

    rounds: PenaltyRounds
    x: Tensor
    restarts: bool = True


class Judge(NamedTuple):
    """Decides after each round. If the round's method has come to an ending, `gauge` is complete.

    Attributes:
        eps: The rounding of the loss and the constraints.
        infeasible: Makes that ending, from masks of the conflicting and the constant constraints.
    """

    run: Run
    rounds: PenaltyRounds
    gauge: Gauge
    eps: float
    is_random: bool
    infeasible: Callable[[Tensor, Tensor], Ending]

    def after(self, inner: Ending | None) -> NextRound | Ending:
        """`inner` is the method's ending for the penalised loss."""
        run, rounds = self.run, self.rounds
        if not rounds.growth:
            return NextRound(rounds.first(run, self.gauge), run.best.x)
        standing = rounds.standing(self.gauge.c)
        if inner and (outcome := self._if_met(inner, standing) or self._if_failed(inner, standing)):
            return outcome
        ahead = rounds.after(run, standing, has_ended=inner is not None)
        peak = max(rounds.peak, self.gauge.worst(standing.gaps) if inner else 0.0)
        return NextRound(replace(ahead, peak=peak), run.best.x, restarts=False)

    def _if_met(self, inner: Ending, standing: Standing) -> NextRound | Ending | None:
        """Where the constraints are met, the method's ending is the run's."""
        run, rounds, gauge = self.run, self.rounds, self.gauge
        share, rounding = tolerance(self.eps)
        if inner.status == Status.UNBOUNDED.name:
            if gauge.worst(violations(gauge.c, rounds.equalities)) <= share:
                return inner
            return None if rounds.is_spent else NextRound(rounds.retreated(), rounds.start)
        # Beside a large offset, a gap can be a small share of the sizes, and never have shrunk.
        if not gauge.worst(standing.gaps) <= min(share, rounding + share**0.5 * rounds.peak):
            return None
        is_sure = run.tol is not None or gauge.is_stationary(rounds.slope(run))
        is_free = bool(((gauge.c > share * gauge.changes) & (standing.multipliers == 0)).all())
        return endings.met(run, inner, is_sure or is_free)

    def _if_failed(self, inner: Ending, standing: Standing) -> NextRound | Ending | None:
        """A conflict must show twice, the second time from a point nearby."""
        run, rounds, gauge = self.run, self.rounds, self.gauge
        is_close = bool((standing.gaps <= self.eps ** (1 / 3) * gauge.changes).all())
        if not is_close and rounds.is_blocked(run, gauge, standing):
            if not rounds.has_jumped:
                return NextRound(*rounds.jumped(run))
            pulls = standing.multipliers.abs() * (gauge.changes + standing.gaps)
            return self.infeasible(pulls > self.eps**0.25 * pulls.max(), gauge.changes == 0)
        if self.is_random or (rounds.is_spent and rounds.stalls):
            return endings.not_met(run, is_close and not self.is_random, inner)
        return None
