"""What the guarded optimizers share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from ..core.geometry import Geometry
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.run import Run
from ..core.vectors.point import Point
from ..geometry.learned import LearnedGeometry


class GuardedOptimizer(FullBatchOptimizer):
    """An optimizer with bounds and, if it has `precondition`, a learned geometry."""

    _TAKES_BOUNDS: ClassVar[bool] = True

    def _geometry(self, run: Run, options: Mapping[str, Any], start: Point | None) -> Geometry:
        return geometry_for(run, options, start)


def geometry_for(run: Run, options: Mapping[str, Any], start: Point | None) -> Geometry:
    """The geometry that `options` ask for. `start` is the point of a method that starts anew."""
    if not options.get("precondition"):
        return Geometry()
    return LearnedGeometry.start(run.space, run.first_step(options.get("lr")), start)
