"""The cheap steps of `GuardedQuasiNewton`: self-scaled quasi-Newton with a Wolfe line search."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ..core.evaluation.measuring import Gauges
from ..core.evaluation.oracle import Stuck
from ..core.geometry import FACTORS, PLAIN
from ..core.run import Run
from ..core.vectors.point import Secant
from ..guarded.guard import CheapSteps
from ..search.wolfe import WolfeSearch
from .dense import Dense
from .memory import BOUNDED_ROWS, empty_pairs, has_few_bounds, pairs_before_dense
from .pairs import Pairs
from .scaling import SelfScaling

_FLATNESS = 0.9
"""Wolfe's curvature constant. Anything tighter costs more calls than it saves iterations."""

_CORRECTION = 1.5
"""The most by which the loss's values may correct a secant's curvature, in either direction."""

_LONG_RUN = 4
"""After this many updates for each parameter, H would be exact if the curvature stood still."""

_EARNED = 30
"""With the plain geometry, self-scaling begins after this many pairs. Earlier it costs calls on
small problems, and it blows up the noise near a saddle, where low-rank fits start."""

_GLANCE = 5
"""A full matrix does not use the geometry, which then learns from one step in so many. It is kept
up to date for a restart."""


@dataclass(eq=False)
class QuasiNewton(CheapSteps):
    """H starts as `pairs` over the geometry. If a full matrix fits, it later becomes `dense`.

    Attributes:
        scaled: Whether a step has given H its scale.
        failed: Whether the last line search found no step.
        fall: The last step's decrease in loss, unless a bound cut it short.
        plain_step: The scale of H, as a step size along the raw gradient.
        longest: The longest first trial. It is short if new data came while a search was backing
            off, so that steps of very few calls still get somewhere.
        few_bounds: `has_few_bounds`, when the memory was laid out.
    """

    pairs: Pairs
    plain_step: float
    dense: Dense | None = None
    scaling: SelfScaling = field(default_factory=SelfScaling)
    scaled: bool = False
    failed: bool = False
    fall: float = math.inf
    search: WolfeSearch | None = None
    longest: float = 1.0
    few_bounds: bool = True

    @classmethod
    def start(cls, run: Run, history_size: int | None, step: float) -> QuasiNewton:
        """With no curvature yet, and a first step size of `step`."""
        pairs = empty_pairs(run, history_size, run.geometry.first_step(step))
        return cls(pairs, step, few_bounds=has_few_bounds(run))

    def resumed(self, run: Run) -> QuasiNewton:
        if self.few_bounds and not has_few_bounds(run):
            return self.start(run, min(len(self.pairs.rows), BOUNDED_ROWS), self.plain_step)
        self.longest = min(self.search.t, 1.0) if self.search else self.longest
        self._metric.knows_gradient, self.fall, self.search = False, math.inf, None
        return self

    @property
    def step_size(self) -> float:
        return self.plain_step

    @property
    def has_failed(self) -> bool:
        return self.failed

    @property
    def follows_geometry(self) -> bool:
        return self.dense is None

    @property
    def _metric(self) -> Pairs | Dense:
        return self.dense or self.pairs

    def step(self, run: Run) -> Secant | None:
        if self.failed and self.scaled:
            self._forget(run)
        if self.search is None:
            self._metric.look(run, run.best)
        search = self.search = self.search or self._new_search(run)
        watched = self.dense is None or self.pairs.count % _GLANCE == 0
        # A network's curvature changes too quickly for two pairs to fit one quadratic.
        earlier = None if self.dense or run.geometry.kind == FACTORS else self.pairs.latest()
        gauges = Gauges(run.geometry if watched else None, earlier)
        step = search.search(run, gauges) if search else None
        self.search, self.longest = None, 1.0
        if search is None or step is None or not run.offer(step):
            self.failed = True
            if not self.scaled:  # H holds nothing that could be to blame.
                raise Stuck
            return None
        if self.dense is None:
            self._update_pairs(run, step, search.t)
            if not step.bend > 0 and search.is_cut_short(run):  # It was about to go further.
                self.pairs.gamma *= 2
        else:
            self._update_dense(run, self.dense, step, search)
            if watched:
                run.geometry.learn(run.space, step)
        self.fall, self.failed = math.inf if step.clipped else -step.rise, False
        return step

    def _new_search(self, run: Run) -> WolfeSearch | None:
        direction, slope = self._metric.direction(run, run.best)
        if not slope < 0:
            return None
        # The first trial expects the last step's decrease again, which absorbs an overgrown H.
        t = min(self.longest, 2.02 * self.fall / -slope)
        return WolfeSearch(run.best, direction, t, _FLATNESS, strong=False)

    def _update_pairs(self, run: Run, step: Secant, t: float) -> None:
        pairs, geometry, kind = self.pairs, run.geometry, run.geometry.kind
        geometry.learn(run.space, step)
        y, same_kind = geometry.lengths(step)[1], geometry.kind == kind
        if not (step.bend > 0 and 0 < y < math.inf):
            pairs.knows_gradient = False
            if not same_kind:
                pairs.gamma = geometry.first_step(self.plain_step)
            elif not self.scaled:  # No curvature yet: all that is known is the length that worked.
                pairs.gamma *= t
            return
        correction, tau, growth = _correction(step), 1.0, 1.0
        # Where P leaps, or bounds change which entries move, a short step says nothing about H.
        is_steady = self.scaled and same_kind and geometry.is_steady and not step.clipped
        if is_steady and (kind != PLAIN or self.pairs.count >= _EARNED):
            tau = self.scaling.bfgs(-t * step.start_slope / (correction * step.bend))
            growth = self.scaling.carried(tau)
        pairs.gamma = growth * step.bend / y / y / correction
        pairs.update(run, step, correction, tau)
        self.scaled = True
        self.plain_step = geometry.plain_step(step, pairs.gamma) or self.plain_step
        due = pairs_before_dense(run, len(pairs.rows))
        if min(pairs.count, geometry.settled_steps) >= due:
            self.dense = Dense.over(pairs.rows, pairs.root(run))
            self.scaling.bold = geometry.kind == FACTORS

    def _update_dense(self, run: Run, dense: Dense, step: Secant, search: WolfeSearch) -> None:
        self.pairs.count += 1
        # The update needs s = t·d. A bound of the user's can spoil that only past t = 1.
        if not step.bend > 0 or (step.clipped and (search.t > 1 or not run.bounds.count)):
            dense.knows_gradient = False
            return
        self.scaling.bold |= self.pairs.count > _LONG_RUN * run.space.dimension
        dense.update(run, step, search.direction, search.t, _correction(step), self.scaling)
        self.plain_step = step.bend / step.grad_change / step.grad_change

    def _forget(self, run: Run) -> None:
        """H has led to no step, so it starts afresh."""
        self.plain_step = run.first_step(None)
        self.pairs.clear(run.geometry.first_step(self.plain_step))
        self.dense, self.scaling, self.scaled, self.fall = None, SelfScaling(), False, math.inf
        run.note("restart")


def _correction(step: Secant) -> float:
    """The curvature at the step's end, where the next one starts, over the mean curvature sᵀy.

    It comes from the cubic through both values and slopes (Zhang, Deng and Chen).
    """
    correction = 1 + 6 * (step.trapezoid - step.rise) / step.bend
    return min(max(correction, 1 / _CORRECTION), _CORRECTION)
