"""Units: one step size for each parameter, or for each block of parameters."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.record import Record

_DECAY = 0.9
"""The weight that a pair keeps with each later one. Curvature changes within tens of steps."""

_RANGE = 3
"""Units stay within eps^±this of the start's step size, which bounds the condition number."""

_BOOST = 10.0
"""How much a unit may grow in one step, only because the steps have left its entry out. Such an
entry has not moved, so the formula alone would keep its unit too small for ever. Without this,
momentum steps can take twice the calls."""

_MOST_CHANGE = 1e6
"""The largest factor by which one pair changes a unit."""


@dataclass(eq=False)
class Units(Record):
    """p = √(Σs² / Σy²), entry by entry, over recent steps s and gradient changes y.

    This p minimises Σ(s²/p + p·y²). It is 1/H if the Hessian H is diagonal, and it follows any
    change of a parameter's unit.

    Attributes:
        steps, changes: Σs² and Σy², with each pair divided by its sᵀy.
        lowest, highest: Bounds on p.
    """

    p: Tensor
    steps: Tensor
    changes: Tensor
    lowest: float
    highest: float

    @classmethod
    def start(cls, p: Tensor, typical: float) -> Units:
        """From `p`, whose entries are near `typical`."""
        limits = torch.finfo(p.dtype)
        least, most = limits.tiny / limits.eps, limits.max * limits.eps
        lowest, highest = (
            min(max(typical * limits.eps**power, least), most) for power in (_RANGE, -_RANGE)
        )
        p = p.clamp(lowest, highest)
        return cls(p, torch.zeros_like(p), torch.zeros_like(p), lowest, highest)

    def learn(
        self,
        steps: Tensor,
        changes: Tensor,
        weight: float,
        least_share: float,
        only: Tensor | None = None,
    ) -> None:
        """Take in one pair as s²/p and p·y², which this overwrites. `weight` is about 1/sᵀy.

        An entry counts as left out if its share of the pairs is below `least_share`. If a mask
        `only` is given, p stays as it is elsewhere.
        """
        p, limits = self.p, torch.finfo(self.p.dtype)
        largest = (1 - _DECAY) / (2 * limits.eps)  # So that neither sum can overflow.
        self.steps.mul_(_DECAY).addcmul_(steps.mul_(weight).clamp_(max=largest), p)
        self.changes.mul_(_DECAY).addcdiv_(changes.mul_(weight).clamp_(max=largest), p)
        moved = torch.div(self.steps, p, out=steps)
        felt = torch.mul(self.changes, p, out=changes)
        unknown = felt == 0  # Where the loss has been a straight line, nothing shows a unit.
        felt.add_(limits.tiny)
        boosted = felt.reciprocal().mul_(least_share**2).clamp_(min=moved)
        boosted.clamp_(max=moved.mul_(_BOOST**2))
        ratio = boosted.add_(limits.tiny).div_(felt).sqrt_().clamp_(1 / _MOST_CHANGE, _MOST_CHANGE)
        ratio.masked_fill_(unknown if only is None else unknown | ~only, 1.0)
        p.mul_(ratio.nan_to_num_(1.0)).clamp_(self.lowest, self.highest)
