"""Noticing mini-batches: each step gains much on its data, and the next data take that back."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import Any

from torch import Tensor, nn

from ..core.evaluation.outsiders import outsiders
from ..core.evaluation.returned import loss_and_terms
from ..core.optim.keeper import Keeper
from ..core.optim.session import Session

_STEPS = 5
"""The verdict rests on so many steps in a row, each on new data."""

_SHARE = 0.05
"""Steps are wasted if each loses this share of the whole run's fall on the next data. With 0.1,
some random scripts ended clearly above torch's class and got no warning."""

_WARNING = (
    "The data change at each step, and most of what a step gains is lost on the next data. If "
    "these are mini-batches, LBFGS overfits each one: it gets further than torch's class, and a "
    "small lr does not slow it. Put all the data into the closure, with full_batch if they do not "
    "fit into memory, or use Adam."
)


class WatchfulKeeper(Keeper):
    """It also follows the losses at which the steps begin and end."""

    def __init__(self, name: str, warned: frozenset[str] = frozenset()) -> None:
        super().__init__(name, warned)
        self._first = self._last = math.nan
        self._steps: deque[tuple[float, float]] = deque(maxlen=_STEPS)

    @property
    def counts(self) -> tuple[int, int]:
        """The iterations and the closure calls so far."""
        return self.driver.run.iterations if self.driver else 0, self.tally.calls

    def watch_step(self, session: Session, first: float, params: Sequence[Tensor]) -> None:
        """Take in a step that began at the loss `first`, and warn if the steps are wasted."""
        last = session.run.best.f
        if math.isnan(self._first):
            self._first = self._last = first
        if session.has_new_data:
            self._steps.append((min(first - self._last, first - last), last))
        else:
            self._steps.clear()
        self._last = last
        if len(self._steps) < _STEPS or "mini-batches" in self.warned:
            return
        lost, level = map(median, zip(*self._steps, strict=True))
        is_wasteful = lost > _SHARE * abs(self._first - level)
        if is_wasteful and not _looks_like_a_pinn(session.first_loss, params):
            self.warn_once("mini-batches", _WARNING)


def _looks_like_a_pinn(returned: Any, params: Sequence[Tensor]) -> bool:
    """Whether the loss has inputs that require grad. It has no whole data set to use instead."""
    loss, _ = loss_and_terms(returned)
    return any(not isinstance(leaf, nn.Parameter) for leaf in outsiders(loss, params))
