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

_STEPS = 5
"""The verdict rests on so many steps in a row, each on new data."""

_SHARE = 0.05
"""They are wasted if each loses this share of the whole run's fall. With 0.1, some random scripts
ended clearly above torch's class and were not told."""

WARNING = (
    "The data change at each step, and most of what a step gains is lost on the next data. If "
    "these are mini-batches, LBFGS overfits each one: it gets further than torch's class, and a "
    "small lr does not slow it. Put all the data into the closure, with full_batch if they do not "
    "fit into memory, or use Adam."
)


class MiniBatchWatch:
    """Follows the losses at which the steps begin and end."""

    def __init__(self) -> None:
        self._first = self._last = math.nan
        self._steps: deque[tuple[float, float]] = deque(maxlen=_STEPS)

    def is_wasteful(self, first: float, last: float, has_new_data: bool) -> bool:
        """Take in a step."""
        if math.isnan(self._first):
            self._first = self._last = first
        if has_new_data:
            self._steps.append((min(first - self._last, first - last), last))
        else:
            self._steps.clear()
        self._last = last
        if len(self._steps) < _STEPS:
            return False
        lost, level = map(median, zip(*self._steps, strict=True))
        return lost > _SHARE * abs(self._first - level)


def looks_like_a_pinn(returned: Any, params: Sequence[Tensor]) -> bool:
    """Whether the loss has inputs that require grad. It has no whole data set to use instead."""
    loss, _ = loss_and_terms(returned)
    return any(not isinstance(leaf, nn.Parameter) for leaf in outsiders(loss, params))
