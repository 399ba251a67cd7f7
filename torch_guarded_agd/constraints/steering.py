"""Where constraints join a step: around its closure, and in the choice of its driver."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import fields
from functools import wraps
from typing import Any

from torch import Tensor

from ..core.evaluation.evaluator import Closure, Evaluation
from ..core.evaluation.returned import as_number
from ..core.optim.driver import Driver, Start, Steering
from ..core.optim.keeper import Keeper
from ..core.vectors.ranks import mesh_device
from .driver import ConstrainedDriver
from .merit import LOSS, Latest, Merit
from .returned import Constrained


class ConstraintSteering(Steering):
    """For one step. A closure with no constraints passes through."""

    def __init__(self, keeper: Keeper, params: Sequence[Tensor], validates: bool) -> None:
        self._keeper, self._params, self._validates = keeper, params, validates
        self._merit, self._is_open = Merit(params), False

    def wrapped(self, closure: Closure) -> Closure:
        @wraps(closure)
        def steered() -> Any:
            self._merit.latest, driver = None, self._keeper.driver
            if isinstance(returned := closure(), Constrained):
                return self._penalised(returned, driver)
            if not (self._is_open and isinstance(driver, ConstrainedDriver)) or _refuses(returned):
                return returned
            return self._penalised(Constrained(returned), driver)

        return steered

    def before(self, driver: Driver | None, start: Start, rank: int) -> None:
        if isinstance(driver, ConstrainedDriver):
            driver.lend(self._merit, start, rank)

    def after(self, driver: Driver, start: Start, call: Evaluation) -> tuple[Driver, Any]:
        latest, self._is_open = self._merit.latest, True
        if bool(latest) != isinstance(driver, ConstrainedDriver):
            common = {own.name: getattr(driver, own.name) for own in fields(Driver)}
            if latest:
                driver = ConstrainedDriver(
                    **common, names=latest.names, counts=[0], multipliers=latest.c[:0].detach()
                )
                driver.lend(self._merit, start, driver.run.space.ranks.rank)
                driver.begin_anew()
            else:
                driver = Driver(**common)
            if driver.run.iterations or driver.done:
                driver.start_over(driver.run.best, start)
        return driver, call.terms[LOSS] if latest else call.returned

    def _penalised(self, returned: Constrained, driver: Driver | None) -> Any:
        if self._validates or mesh_device(self._params) is not None:
            raise ValueError(_VALIDATES if self._validates else _SHARDED)
        if _refuses(returned.loss):
            return returned.loss
        names, c = returned.flattened()
        latest, own = Latest(None, c, names), None
        if isinstance(driver, ConstrainedDriver) and driver.knows(latest):
            own = driver
        elif self._is_open and not (isinstance(driver, ConstrainedDriver) and driver.run.is_stale):
            raise ValueError(_CHANGED)
        assert self._keeper.evaluator
        ranks, keeps_graph = self._keeper.evaluator.ranks, own is None or own.steps is not None
        return self._merit.of(returned, latest, ranks, own is not None, keeps_graph)


def _refuses(returned: Any) -> bool:
    """A closure refuses a point with a plain number that is not finite."""
    if isinstance(returned, Tensor) and returned.requires_grad:
        return False
    number = as_number(returned)
    return number is not None and not math.isfinite(number)


_CHANGED = (
    "The closure's constraints have changed their names or shapes within a step. Return the same "
    "ones in every call, and switch one off with torch.where. Change them between steps."
)
_VALIDATES = (
    "validate cannot be used with Constrained, since the point with the lowest validation error "
    "may be infeasible. Watch the error from a callback instead."
)
_SHARDED = (
    "Constrained cannot be used with parameters that FSDP2 has sharded. Use "
    "DistributedDataParallel."
)
