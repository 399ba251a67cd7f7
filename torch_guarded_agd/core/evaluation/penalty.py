"""Weight decay: the term λ/2·‖x‖² that the oracle adds to the closure's loss."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..options import AUTO
from ..vectors.space import Space


@dataclass
class Penalty:
    """λ for each parameter.

    Attributes:
        rates: A number or "auto" for each. Empty stands for no penalty.
        chosen: What "auto" stands for at present.
    """

    rates: Sequence[float | str] = ()
    chosen: float = 0.0

    def weights(self, space: Space, reached: Sequence[bool]) -> Tensor | float:
        """λ for each entry, or one number for all. As in torch, an unused parameter has none."""
        rates = [
            used * (self.chosen if rate == AUTO else float(rate))
            for rate, used in zip(self.rates, reached, strict=False)
        ]
        if len(set(rates)) < 2:
            return max(rates, default=0.0)
        each = space.upload(torch.tensor(rates, dtype=space.dtype, device="cpu"))
        return torch.cat([rate.expand(size) for rate, size in zip(each, space.sizes, strict=True)])
