"""What the guarded optimizers share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from ..compiling.evaluator import evaluator_for
from ..constraints.steering import ConstraintSteering
from ..core.evaluation.evaluator import Evaluator
from ..core.geometry import Geometry
from ..core.optim.driver import Steering
from ..core.optim.groups import PER_GROUP, params_of
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.run import Run
from ..core.vectors.point import Point
from ..geometry.learned import LearnedGeometry
from ..geometry.trust import QUASI_NEWTON_PACE, momentum_pace

_PERIOD = 4
"""Quasi-Newton steps have their pairs, so their geometry measures only one step in so many.
Momentum steps have nothing else, and would need a fifth more calls on networks."""


class GuardedOptimizer(FullBatchOptimizer):
    """An optimizer with bounds, weight decay and, if it has `precondition`, a learned geometry."""

    _PER_GROUP: ClassVar[tuple[str, ...]] = PER_GROUP

    def _geometry(self, run: Run, options: Mapping[str, Any], start: Point | None) -> Geometry:
        return geometry_for(run, options, start)

    def _evaluator(self, options: Mapping[str, Any]) -> type[Evaluator]:
        return evaluator_for(options["compile"])

    def _steering(self, validates: bool) -> Steering:
        return ConstraintSteering(self._keeper, params_of(self.param_groups), validates)


def geometry_for(
    run: Run, options: Mapping[str, Any], start: Point | None, for_momentum: bool = False
) -> Geometry:
    """The geometry that `options` ask for. `start` is the point of a method that starts anew."""
    if not options.get("precondition"):
        return Geometry()
    space, step_size = run.space, run.first_step(options.get("lr"))
    if for_momentum:
        return LearnedGeometry.start(space, step_size, start, momentum_pace(space.dimension))
    return LearnedGeometry.start(space, step_size, start, QUASI_NEWTON_PACE, _PERIOD)
