"""Noticing gradient accumulation, under which a closure sees only the last micro-batch."""

from __future__ import annotations

from torch import Tensor

from ..internals import changes_in_place
from ..report import warn
from ..vectors.flat import FlatView
from ..vectors.space import Space


class AccumulationWatch:
    """Warns once if `.grad` was filled between steps from data that the closure leaves out."""

    def __init__(self) -> None:
        self._left: list[tuple[int, int]] = []
        self._warned = False

    def leave(self, flat: FlatView) -> None:
        """Note the gradients that a step leaves behind."""
        self._left = _marks(flat)

    def foreign_gradient(self, flat: FlatView) -> Tensor | None:
        """What is in `.grad` as a step begins, unless that is nothing or the last step's own."""
        marks = _marks(flat)
        touched = marks and self._left and marks != self._left
        return flat.gather(flat.grads()) if touched and not self._warned else None

    def check(self, space: Space, foreign: Tensor | None, g: Tensor) -> None:
        """Warn if `foreign` is not the closure's gradient `g`, at an unchanged point and loss."""
        if self._warned or not space.ranks.any(foreign is not None, space.device):
            return
        foreign = g if foreign is None else foreign
        overlap, square, own = space.dots((foreign, g), (foreign, foreign), (g, g))
        if square and overlap < 0.99 * square**0.5 * own**0.5:
            self._warned = True
            warn(
                "Before step(closure), .grad held a gradient that is not the closure's, and it is "
                "discarded. Gradient accumulation cannot work, since the closure must cover all "
                "the data at every trial point. Build it with full_batch."
            )


def _marks(flat: FlatView) -> list[tuple[int, int]]:
    return [(id(grad), changes_in_place(grad)) for grad in flat.grads() if grad is not None]
