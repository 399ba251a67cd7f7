"""What the guarded optimizers share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from ..core.geometry import Geometry
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.optim.per_group import PER_GROUP
from ..core.run import Run
from ..core.vectors.point import Point
from ..geometry.learned import LearnedGeometry
from ..geometry.trust import QUASI_NEWTON_PACE, momentum_pace


class GuardedOptimizer(FullBatchOptimizer):
    """An optimizer with bounds, weight decay and, if it has `precondition`, a learned geometry."""

    _PER_GROUP: ClassVar[tuple[str, ...]] = PER_GROUP

    def _geometry(self, run: Run, options: Mapping[str, Any], start: Point | None) -> Geometry:
        return geometry_for(run, options, start)


def geometry_for(
    run: Run, options: Mapping[str, Any], start: Point | None, for_momentum: bool = False
) -> Geometry:
    """The geometry that `options` ask for. `start` is the point of a method that starts anew."""
    if not options.get("precondition"):
        return Geometry()
    pace = momentum_pace(run.space.dimension) if for_momentum else QUASI_NEWTON_PACE
    return LearnedGeometry.start(run.space, run.first_step(options.get("lr")), start, pace)
