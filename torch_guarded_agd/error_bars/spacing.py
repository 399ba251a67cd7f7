"""The spacing of a central difference, for one fit or for rows.

It starts near rounding and grows until the loss rises a little. So it stays near the fit, and does
not depend on the parameters' units.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ..core.formulas import ULPS

TRIES = 16
"""At most this many spacings are tried."""

_NEAR_ENOUGH, _MOST_GROWTH = 10, 1000
"""A spacing is kept if it is within 10 times the wanted one. It grows at most 1,000-fold a try."""


class Spacing(NamedTuple):
    """Along one direction, in multiples of that direction.

    Attributes:
        size: The size of the parameters.
        fallback: What stands for `size` where that is 0.
        level: The loss, or its rise over a standard error if that is more.
    """

    eps: float
    size: Tensor
    fallback: Tensor
    level: Tensor

    def first(self) -> Tensor:
        """The spacing to try first."""
        return self.eps**0.75 * self.size.where(self.size > 0, self.fallback)

    def after(self, h: Tensor, bend: Tensor, most: Tensor) -> Tensor:
        """The next spacing, up to `most`, after h has shown sᵀy = `bend`. It is h if h is good."""
        wanted = h * self.eps ** (1 / 3) * (self.level / bend.abs()).sqrt()
        # If nothing is felt within the parameters' own size, nothing will be beyond it.
        wanted = wanted.where(bend != 0, self.size.maximum(self.fallback)).minimum(h * _MOST_GROWTH)
        wanted = wanted.maximum(ULPS * self.eps * self.size).minimum(most)
        return h.where((wanted / h).log().abs() < math.log(_NEAR_ENOUGH), wanted)


def backed_off(h: Tensor) -> Tensor:
    """The next spacing, and the longest from then on, after the closure has failed at h."""
    return h / 100
